//! Functions that change nothing. They take no lock but a reader's, and work on a standby.

pub mod analyze;
pub mod check;
pub mod diagram;
pub mod explain;
pub mod export;
pub mod graph;
pub mod query;
pub mod stats;
pub mod waiting;
pub mod why;

use crate::catalog::table::Table;
use crate::catalog::{self, Catalog};
use crate::format::printer::Printer;
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Result, shorten};
use crate::pg::nested::{self, EnumHash};
use crate::pg::rights::Right;
use crate::pg::{datum, object, snapshot};
use crate::run::with_engine;
use crate::store::{Engine, only_on_shards};
use chase_engine::{Atom, Constants, NullId};
use std::rc::Rc;

/// Runs a question under one snapshot of its own, as volatile functions do, taken after the catalog.
pub fn enter(call: &Call, body: fn(&Call, &Catalog) -> Result<Reply>) -> Result<Reply> {
    catalog::with_current(|catalog| snapshot::fresh(|| body(call, catalog)))
}

/// Runs `work` with an engine whose changes are never written.
fn read<T>(catalog: &Catalog, work: impl FnOnce(&mut Engine, Printer) -> Result<T>) -> Result<T> {
    let constants = Constants::default();
    with_engine(catalog, &constants, None, |engine| work(engine, Printer::new(catalog, &constants)))
}

/// Locks the tables, for reading them whole.
fn reach<'c>(catalog: &Catalog, tables: impl Iterator<Item = &'c Rc<Table>>) -> Result<Vec<&'c Rc<Table>>> {
    tables.map(|table| catalog.reach(table, Right::Select).map(|()| table)).collect()
}

fn block(engine: &mut Engine, label: &str) -> Result<Vec<Atom>> {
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
    Ok(call.any(0).map_or(Reply::Null, |value| Reply::Int(nested::hash(value, EnumHash::ByOid) as i64)))
}

/// The seed is there for the same reason.
pub fn key(call: &Call) -> Result<Reply> {
    Ok(call.raw_text(0).map_or(Reply::Null, |text| Reply::Datum(datum::text_key(text))))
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
