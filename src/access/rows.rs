//! Single rows of a registered table, by their values.
//!
//! These reads are for the extension's own decisions and show the caller nothing, so they run as
//! the table's owner.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::rc::Rc;

use chase_engine::{Atom, Constants};
use smallvec::SmallVec;

use super::stream::Stream;
use crate::catalog::description::Attribute;
use crate::catalog::indexes::TableQuery;
use crate::catalog::table::{Table, Values};
use crate::pg::cursor::Cursor;
use crate::pg::error::{Result, serialization_failure};
use crate::pg::object::quote;
use crate::pg::owned::Owned;
use crate::pg::spi::{Address, Plan, QueryMode, Row};
use crate::pg::{acting, memory, snapshot, types};

/// The atom's values in these columns, unless one is SQL NULL.
pub fn values_of(
    table: &Table,
    atom: &Atom,
    columns: impl IntoIterator<Item = usize>,
    constants: &Constants,
) -> Result<Option<Values>> {
    let value = |at: usize| {
        Ok(table.columns[at].owned(atom.terms[at], constants)?.map(|value| (table.columns[at].name.clone(), value)))
    };
    columns.into_iter().map(value).collect()
}

/// The rows that have these values under the active snapshot.
pub fn find(table: &Table, values: &Values, constants: &Constants) -> Result<Vec<(Atom, Address)>> {
    let mut found = Vec::new();
    let mut take = |row: Row| {
        found.push((table.atom(&row, constants)?, row.address(table.columns.len())?));
        Ok(())
    };
    let column = |name: &String| table.description.attribute(name).ok_or_else(|| table.unknown_column(name));
    let columns = values.keys().map(column).collect::<Result<SmallVec<[_; 2]>>>()?;
    let prepare = || {
        let mut tests = Vec::new();
        for (number, column) in (1..).zip(&columns) {
            let equals = types::equality(column.base).ok_or_else(|| table.unknown_column(&column.name))?;
            tests.push(format!("{}::{} {equals} ${number}", quote(&column.name), column.base_name));
        }
        let sql = format!(
            "SELECT {}, tableoid, ctid FROM {} WHERE {}",
            table.column_list(),
            table.sql(),
            tests.join(" AND ")
        );
        Plan::new(&sql, &Vec::from_iter(columns.iter().map(|column| column.base)), QueryMode::Probe)
    };
    acting::as_owner(table.oid, || {
        memory::scratch(|| {
            let arguments = values.values().zip(&columns).map(|(value, column)| value.cast(column.base).map(Some));
            let plan = table.plan(TableQuery::Rows(columns.iter().map(|column| column.number).collect()), prepare)?;
            plan.run(&arguments.collect::<Result<Vec<_>>>()?, 0, &mut take)
        })
    })?;
    Ok(found)
}

/// Shows `visit` each row with a label under the active snapshot, and the texts of its values in these other columns.
pub fn each_labelled(
    table: &Table,
    others: &[&Attribute],
    mut visit: impl FnMut(&Atom, &Constants, BTreeMap<String, String>) -> Result<()>,
) -> Result<()> {
    let Some(condition) = Stream::labelled(table) else { return Ok(()) };
    let names: String = others.iter().map(|column| format!(", {}", quote(&column.name))).collect();
    let sql = format!("SELECT {}{names} FROM {} t WHERE {condition}", table.column_list(), table.sql());
    let mut cursor = acting::as_owner(table.oid, || Cursor::open(&sql))?;
    let (mut more, mut found) = (true, Vec::new());
    while more {
        let constants = Constants::default();
        more = cursor.fetch(1, &mut |row: Row| {
            let text = |(at, column): (usize, &&Attribute)| Some((column.name.clone(), types::to_text(row.typed(at)?)));
            let texts = (table.columns.len()..).zip(others).filter_map(text).collect();
            found.push((table.atom(&row, &constants)?, texts));
            Ok(())
        })?;
        found.drain(..).try_for_each(|(atom, texts)| visit(&atom, &constants, texts))?;
    }
    cursor.close();
    Ok(())
}

/// The plan that finds the rows with given values in these columns, and gives nothing of them. In `QueryMode::Lock` it
/// locks them as a foreign key's check does.
pub fn lookup(table: &Table, places: &[usize], mode: QueryMode) -> Result<Rc<Plan>> {
    table.plan(TableQuery::ByColumns(places.into(), mode), || {
        let columns = || places.iter().map(|at| &table.columns[*at]);
        let mut sql = format!("SELECT FROM {} t WHERE true", table.sql());
        for (number, column) in (1..).zip(columns()) {
            _ = write!(sql, " AND {} {} ${number}", column.sql("t"), column.equals);
        }
        sql += if mode == QueryMode::Lock { " FOR KEY SHARE" } else { "" };
        Plan::new(&sql, &Vec::from_iter(columns().map(|column| column.type_.carrier())), mode)
    })
}

/// As [`find`], of the rows as they are now. A transaction whose snapshot has others cannot go on.
pub fn latest(table: &Table, values: &Values, constants: &Constants) -> Result<Vec<(Atom, Address)>> {
    let found = snapshot::latest(|| find(table, values, constants))?;
    if snapshot::is_behind() && snapshot::of_transaction(|| find(table, values, constants))?.len() != found.len() {
        return Err(serialization_failure(format_args!("table {}", table.name())));
    }
    Ok(found)
}

/// Locks the row, and gives its values; `None` if it changed during the wait.
pub fn lock(table: &Table, row: Address) -> Result<Option<BTreeMap<String, Option<Owned>>>> {
    let columns = || table.description.attributes.iter();
    let prepare = || {
        let names = Vec::from_iter(columns().map(|column| quote(&column.name))).join(", ");
        let sql = format!("SELECT {names} FROM {} WHERE tableoid = $1 AND ctid = $2 FOR UPDATE", table.sql());
        Plan::new(&sql, &Address::TYPES, QueryMode::WriteByAddress)
    };
    let mut found = None;
    acting::as_owner(table.oid, || {
        table.plan(TableQuery::LockRow, prepare)?.run(&row.values(), 0, &mut |row| {
            let value = |(at, column): (usize, &Attribute)| {
                Ok((
                    column.name.clone(),
                    row.of_type(at, column.type_oid)?.map(|value| Owned::of(value.of_base_type())),
                ))
            };
            found = Some(columns().enumerate().map(value).collect::<Result<_>>()?);
            Ok(())
        })
    })?;
    Ok(found)
}
