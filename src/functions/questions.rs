//! What all questions share, and the small ones. A question changes nothing, takes only `AccessShareLock`, and works on a standby.

use std::rc::Rc;

use chase_engine::{Atom, Constants, NullId};

use crate::access::{Engine, only_on_shards};
use crate::catalog;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::executor::engine::with_engine;
use crate::format::printer::Printer;
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Result, shorten};
use crate::pg::nested::EnumHash;
use crate::pg::owned::Owned;
use crate::pg::{nested, object, snapshot};

/// Runs a question under one snapshot of its own, as volatile functions do, taken after the catalog.
pub fn enter(call: &Call, body: fn(&Call, &Catalog) -> Result<Reply>) -> Result<Reply> {
    catalog::with_current(|catalog| snapshot::of_transaction(|| body(call, catalog)))
}

/// The same for a question about all relations.
pub fn enter_with_all(call: &Call, body: fn(&Call, &Catalog) -> Result<Reply>) -> Result<Reply> {
    catalog::open_all()?;
    enter(call, body)
}

/// Runs `work` with an engine whose changes are never written.
pub(super) fn read<T>(catalog: &Catalog, work: impl FnOnce(&mut Engine, Printer) -> Result<T>) -> Result<T> {
    let constants = Constants::default();
    with_engine(catalog, &constants, None, |engine| work(engine, Printer::new(catalog, &constants)))
}

/// Locks the tables, for reading them whole.
pub(super) fn lock_for_reading<'c>(
    catalog: &Catalog,
    tables: impl Iterator<Item = &'c Rc<Table>>,
) -> Result<Vec<&'c Rc<Table>>> {
    tables.map(|table| catalog.check_privileges_for_question(table).map(|()| table)).collect()
}

pub(super) fn block(engine: &mut Engine, label: &str) -> Result<Vec<Atom>> {
    let not_label = || {
        Code::BadRequest
            .error(format!("{} is not a label", object::literal(&shorten(label))))
            .hint("A label is _: and a number, as in _:17.")
    };
    let block = engine.linked_nulls(NullId::parse(label.trim().as_bytes()).ok_or_else(not_label)?)?;
    let elsewhere = engine.store().catalog.distributed().next().filter(|_| block.is_empty());
    elsewhere.map_or(Ok(block), |table| Err(only_on_shards(table)))
}

pub fn is_null(call: &Call) -> Result<Reply> {
    Ok(call.text(0).map_or(Reply::Null, |text| Reply::Bool(NullId::parse(text.as_bytes()).is_some())))
}

/// The seed only keeps one of our indexes from looking to the planner like another.
pub fn hash(call: &Call) -> Result<Reply> {
    Ok(call.any(0).map_or(Reply::Null, |value| Reply::Int(nested::hash(value.of_base_type(), EnumHash::ByOid) as i64)))
}

/// The seed is there for the same reason.
pub fn key(call: &Call) -> Result<Reply> {
    Ok(call.any(0).map_or(Reply::Null, |text| Reply::Value(Owned::text_key(text))))
}

pub fn linked_nulls(call: &Call, catalog: &Catalog) -> Result<Reply> {
    let (label, mut rows) = (Call::required(call.text(0), "label")?, call.rows());
    read(catalog, |engine, printer| {
        let row =
            |atom: &Atom| [Reply::Table(printer.catalog.table(atom.relation).oid), Reply::Json(printer.json_row(atom))];
        block(engine, &label)?.iter().try_for_each(|atom| rows.push(&row(atom)))
    })?;
    Ok(Reply::Nothing)
}
