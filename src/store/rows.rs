//! Single rows of a registered table, by their values.
//!
//! These reads are for the extension's own decisions and show the caller nothing, so they run as
//! the table's owner.

use crate::catalog::description::Attribute;
use crate::catalog::table::Table;
use crate::pg::acting;
use crate::pg::cursor::Cursor;
use crate::pg::datum::Typed;
use crate::pg::error::{Result, serialization_failure};
use crate::pg::object::quote;
use crate::pg::owned::Owned;
use crate::pg::spi::{Address, Mode, Plan, Row};
use crate::pg::{memory, snapshot, types};
use chase_engine::{Atom, Constants};
use std::collections::BTreeMap;
use std::fmt::Write;
use std::rc::Rc;

/// By column. Each is of its column's base type.
pub type Values = BTreeMap<String, Owned>;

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
        let terms = table.columns.iter().enumerate().map(|(at, column)| column.read(&row, at, constants));
        found.push((
            Atom { relation: table.id, terms: terms.collect::<Result<_>>()? },
            row.address(table.columns.len())?,
        ));
        Ok(())
    };
    acting::as_owner(table.oid, || {
        memory::scratch(|| {
            let (mut tests, mut bases, mut arguments) = (Vec::new(), Vec::new(), Vec::new());
            for (name, value) in values {
                let column = table.description.attribute(name).ok_or_else(|| table.unknown_column(name))?;
                let equals = types::equality(column.base).ok_or_else(|| table.unknown_column(name))?;
                arguments.push(Some(value.cast(column.base)?.typed().datum));
                bases.push(column.base);
                tests.push(format!("{}::{} {equals} ${}", quote(name), column.base_name, arguments.len()));
            }
            let sql = format!(
                "SELECT {}, tableoid, ctid FROM {} WHERE {}",
                table.column_list(),
                table.sql(),
                tests.join(" AND ")
            );
            Plan::shared(sql, bases, Mode::Probe)?.run(&arguments, 0, &mut take)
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
    let labels = table.columns.iter().filter(|column| column.holds_labels());
    let tests: String = labels.map(|column| format!(" OR {}", column.sifts_labels("t"))).collect();
    let names: String = others.iter().map(|column| format!(", {}", quote(&column.name))).collect();
    let sql = format!("SELECT {}{names} FROM {} t WHERE false{tests}", table.column_list(), table.sql());
    let mut cursor = acting::as_owner(table.oid, || Cursor::open(&sql))?;
    let (mut more, mut found) = (true, Vec::new());
    while more {
        let constants = Constants::default();
        more = cursor.fetch(1, &mut |row: Row| {
            let terms = table.columns.iter().enumerate().map(|(at, column)| column.read(&row, at, &constants));
            let text = |(at, column): (usize, &&Attribute)| Some((column.name.clone(), types::to_text(row.typed(at)?)));
            let texts = (table.columns.len()..).zip(others).filter_map(text).collect();
            found.push((Atom { relation: table.id, terms: terms.collect::<Result<_>>()? }, texts));
            Ok(())
        })?;
        found.drain(..).try_for_each(|(atom, texts)| visit(&atom, &constants, texts))?;
    }
    cursor.close();
    Ok(())
}

/// The plan that finds the rows with given values in these columns, and gives nothing of them. In `Mode::Lock` it
/// locks them as a foreign key's check does.
pub fn lookup(table: &Table, places: &[usize], mode: Mode) -> Result<Rc<Plan>> {
    if let Some((.., plan)) = table.lookups.borrow().iter().find(|(known, how, _)| (&known[..], *how) == (places, mode))
    {
        return Ok(plan.clone());
    }
    let columns = || places.iter().map(|at| &table.columns[*at]);
    let mut sql = format!("SELECT FROM {} t WHERE true", table.sql());
    for (number, column) in (1..).zip(columns()) {
        _ = write!(sql, " AND {} {} ${number}", column.sql("t"), column.equals);
    }
    sql += if mode == Mode::Lock { " FOR KEY SHARE" } else { "" };
    let plan = Plan::shared(sql, columns().map(|column| column.type_.carrier()).collect(), mode)?;
    table.lookups.borrow_mut().push((places.into(), mode, plan.clone()));
    Ok(plan)
}

/// As [`find`], of the rows as they are now. A transaction whose snapshot has others cannot go on.
pub fn latest(table: &Table, values: &Values, constants: &Constants) -> Result<Vec<(Atom, Address)>> {
    let found = snapshot::latest(|| find(table, values, constants))?;
    if snapshot::is_behind() && snapshot::fresh(|| find(table, values, constants))?.len() != found.len() {
        return Err(serialization_failure(format_args!("table {}", table.name())));
    }
    Ok(found)
}

/// Locks the row, and gives its values; `None` if it changed during the wait.
pub fn lock(table: &Table, row: Address) -> Result<Option<BTreeMap<String, Option<Owned>>>> {
    let columns = || table.description.attributes.iter();
    let names: Vec<String> = columns().map(|column| quote(&column.name)).collect();
    let sql = format!("SELECT {} FROM {} WHERE tableoid = $1 AND ctid = $2 FOR UPDATE", names.join(", "), table.sql());
    let mut found = None;
    acting::as_owner(table.oid, || {
        Plan::shared(sql, Address::TYPES.into(), Mode::WriteByAddress)?.run(&row.datums(), 0, &mut |row| {
            columns().enumerate().try_for_each(|(at, column)| row.of_type(at, column.type_oid).map(drop))?;
            found = Some(
                columns()
                    .enumerate()
                    .map(|(at, column)| {
                        (
                            column.name.clone(),
                            row.get(at).map(|datum| Owned::of(Typed { type_oid: column.base, datum })),
                        )
                    })
                    .collect(),
            );
            Ok(())
        })
    })?;
    Ok(found)
}
