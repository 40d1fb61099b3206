//! Writes to a table in which only our own triggers would notice them. They need no statement.

use crate::catalog::table::Table;
use crate::pg::direct::Stored;
use crate::pg::error::Result;
use crate::pg::inserter::Inserter;
use crate::pg::progress;
use crate::pg::rights::{self, Right};
use crate::store::Tables;
use crate::store::edit::Edit;
use crate::store::making::{Fill, Row};
use crate::store::records::Records;
use crate::store::statement::Verb;
use chase_engine::{Atom, Constants};

/// Whether the statement would do nothing but store or delete its rows, and the caller may run it.
pub fn allows(table: &Table, verb: Verb) -> bool {
    let description = &table.description;
    // Nothing is left to a default, a domain or a type's modifier.
    let is_whole = || {
        description.attributes.len() == table.columns.len()
            && table.columns.iter().all(|column| column.cast.is_none() && column.typmod < 0)
    };
    let right = match verb {
        Verb::Insert if description.references.is_empty() && !description.has_deferrable_key && is_whole() => {
            Right::Insert
        }
        Verb::Delete if description.referenced.is_empty() => Right::Delete,
        _ => return false,
    };
    let is_granted = || {
        rights::may(rights::current_user(), right, table.oid, std::iter::empty())
            && rights::may_use_schema_of(table.oid)
    };
    !description.partitioned && !description.has_triggers && table.permits.granted[right as usize].or_find(is_granted)
}

/// Whether a row that a constraint made is no more than its atom. What else is written, only the triggers can tell.
pub fn allows_row(row: &Row) -> bool {
    row.values().all(|fill| matches!(fill, Fill::Known(_) | Fill::Null))
}

/// Makes edits that are all deletions or all insertions, of rows that constraints made if `are_made`.
pub fn write(tables: &Tables, table: &Table, edits: &[Edit], are_made: bool) -> Result<()> {
    // A deleted row's record goes with it, and a record that outlived its row must not claim a user's.
    if !are_made && Records::may_be_in(tables.catalog, table)? {
        Records::with(tables.catalog, |records| {
            let mut atoms = edits.iter().filter_map(|edit| edit.old.or(edit.new));
            atoms.try_for_each(|atom| records.forget_atom(atom, tables.constants))
        })?;
    }
    progress::count_rows(0, edits.len());
    if edits.iter().all(|edit| edit.new.is_none()) {
        let rows: Vec<_> = edits.iter().filter_map(|edit| edit.address).collect();
        return Stored::with(|stored| stored.delete(&rows));
    }
    let inserter = Inserter::open(table.oid, tables.catalog.extension.key_function);
    insert(inserter, table, &mut edits.iter().filter_map(|edit| edit.new), tables.constants)
}

pub fn insert(
    inserter: Inserter,
    table: &Table,
    atoms: &mut dyn Iterator<Item = &Atom>,
    constants: &Constants,
) -> Result<()> {
    let mut values = Vec::new();
    for atom in atoms {
        progress::tick()?;
        let start = values.len();
        values.resize(start + inserter.width(), None);
        for (column, term) in table.columns.iter().zip(&atom.terms) {
            values[start + column.number as usize - 1] = column.store(*term, constants)?;
        }
    }
    inserter.insert(&values)
}
