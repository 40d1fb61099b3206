//! The locks that writing an outcome takes: on tables, on values and on rows.

use super::locks::{self, Sides, Step, Topic};
use super::records::Records;
use super::{Addresses, Engine, Tables};
use crate::catalog::table::Table;
use crate::pg::direct::{RowLock, Stored};
use crate::pg::error::{Error, Result, serialization_failure};
use crate::pg::lock::wait_for;
use crate::pg::rights::Right;
use crate::pg::{progress, snapshot};
use chase_engine::{Atom, Change, Outcome};
use std::collections::BTreeSet;

/// Locks the tables that the outcome writes. It must come before any write, since it can start the update again.
pub fn reach(tables: &mut Tables, outcome: &Outcome) -> Result<()> {
    let relations: BTreeSet<_> = outcome.relations().collect();
    relations.into_iter().try_for_each(|relation| {
        let table = tables.catalog.table(relation);
        tables.catalog.reach(table, Right::Write)?;
        let is_read = table.description.has_triggers || outcome.removed.iter().any(|atom| atom.relation == relation);
        if is_read && table.may(Right::Select) { tables.readable(relation).map(drop) } else { Ok(()) }
    })
}

/// Whether it is left to the table's unique index to find that another writer adds the same row, as
/// no number of locks could. Users' triggers would fire twice for such a row.
pub fn yields_to_twins(table: &Table, atom: &Atom, tables: &Tables) -> bool {
    !table.description.has_triggers
        && !table.description.has_deferrable_key
        && tables.catalog.program.is_definite(atom)
        && tables.catalog.program.access(table.id).keys_of(&atom.terms).next().is_some()
}

/// Notes the rows that a plain statement has written, or is about to.
pub fn note_written(tables: &Tables, change: &Change) {
    let Some(needs) = tables.needs() else { return };
    change.inserted.iter().for_each(|atom| needs.addition(atom));
    change.deleted.iter().chain(&change.replaced).for_each(|atom| note_lost(tables, atom));
}

/// The same for a row of an atom that may have others.
pub fn note_lost(tables: &Tables, atom: &Atom) {
    tables.needs().inspect(|needs| needs.row(Topic::Removed, Sides::WRITE, atom.relation, &atom.terms));
}

/// Notes an atom that is about to be written.
pub fn note_added(tables: &Tables, atom: &Atom, is_asked: bool) {
    let (catalog, Some(needs)) = (tables.catalog, tables.needs()) else { return };
    let table = catalog.table(atom.relation);
    needs.addition(atom);
    needs.parents(atom);
    // Where constraints make no rows, only a label's value can bring a key that nobody asked for.
    let is_entering = is_asked || !catalog.makes_placeholders(table);
    if is_entering && !table.relation.keys.is_empty() {
        needs.keys(Topic::Entering, Sides::BOTH, atom);
    }
    if catalog.makes_placeholders(table) {
        needs.keys(Topic::Made, if is_entering { Sides::READ } else { Sides::BOTH }, atom);
    }
    if is_asked && catalog.program.is_definite(atom) && !yields_to_twins(table, atom, tables) {
        needs.row(Topic::Asked, Sides::BOTH, atom.relation, &atom.terms);
        needs.keys(Topic::Asked, Sides::BOTH, atom);
    }
}

/// Notes the values that the outcome writes. `rekeyed` are the stored atoms whose keys in the null index change.
pub fn note(engine: &mut Engine, outcome: &Outcome, rekeyed: &[Atom]) -> Result<()> {
    let (catalog, Some(needs)) = (engine.store().catalog, engine.store().needs()) else { return Ok(()) };
    // An atom that a placeholder cannot fold onto takes its place as it is written.
    for atom in outcome
        .added
        .iter()
        .filter(|atom| outcome.has_rivals && catalog.makes_placeholders(catalog.table(atom.relation)))
    {
        engine.rivals(atom)?.iter().for_each(|rival| needs.keys(Topic::Kept, Sides::BOTH, rival));
    }
    let tables = engine.store();
    for atoms in outcome.added.chunk_by(|one, next| one.relation == next.relation) {
        // Their values would be hashed only to find them too many.
        if let Some(step) = tables.step.filter(|_| atoms.len() > locks::largest_budget()) {
            step.needs.all(Topic::Added, Sides::WRITE, catalog.table(atoms[0].relation));
        }
    }
    for (atom, is_asked) in outcome.added.iter().zip(&outcome.asked) {
        progress::tick()?;
        note_added(tables, atom, *is_asked);
    }
    for atom in outcome.removed.iter().chain(rekeyed) {
        progress::tick()?;
        needs.row(Topic::Removed, Sides::BOTH, atom.relation, &atom.terms);
    }
    outcome.removed.iter().for_each(|atom| needs.keys(Topic::Kept, Sides::WRITE, atom));
    for atom in outcome.confirmed.iter().filter(|atom| catalog.makes_placeholders(catalog.table(atom.relation))) {
        if Records::with(catalog, |records| records.placeholder(atom, tables.constants))?.is_some() {
            needs.keys(Topic::Kept, Sides::BOTH, atom);
        }
    }
    Ok(())
}

/// Locks the rows that the outcome removes, which a plain statement can change under no lock of ours.
/// If one has changed, the step starts again.
pub fn lock_rows(tables: &mut Tables, outcome: &Outcome) -> Result<()> {
    tables.is_locked = true;
    if outcome.removed.is_empty() {
        return Ok(());
    }
    let is_behind = snapshot::is_behind();
    // Triggers and the actions of foreign keys can move a row between one write and the next.
    let moves_rows = |relation| {
        let table = tables.catalog.table(relation);
        table.description.has_triggers || table.relation.referenced || table.relation.checked
    };
    let stay_put = !outcome.relations().any(moves_rows);
    let mut all = Vec::new();
    for atom in &outcome.removed {
        progress::tick()?;
        let rows = match tables.located.get(atom).filter(|_| !is_behind) {
            Some(rows) => rows.clone(),
            None => {
                let rows = Addresses::from(tables.addresses(atom)?);
                tables.located.extend(stay_put.then(|| (atom.clone(), rows.clone())));
                rows
            }
        };
        if is_behind && snapshot::fresh(|| tables.addresses(atom))? != rows[..] {
            return Err(serialization_failure(format_args!("table {}", tables.catalog.table(atom.relation).name())));
        }
        all.extend_from_slice(&rows);
    }
    if !stay_put {
        tables.located.clear();
    }
    // A row's holder may need one of the step's locks before it can end. Those on rows cannot be given back.
    let retreat = || tables.step.into_iter().for_each(Step::retreat);
    Stored::with(|stored| {
        for row in all.iter().skip(1) {
            progress::tick()?;
            if let Some(writer) = stored.writer(*row)? {
                retreat();
                wait_for(writer);
                return Err(Error::Stale);
            }
        }
        all.iter().try_for_each(|row| match stored.lock(*row, false)? {
            RowLock::Taken => progress::tick(),
            RowLock::Changed => Err(Error::Stale),
            RowLock::Busy => {
                retreat();
                stored.lock(*row, true).and(Err(Error::Stale))
            }
        })
    })
}
