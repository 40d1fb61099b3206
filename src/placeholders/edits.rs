//! What a statement's rows mean for the records of its table.

use std::rc::Rc;

use chase_engine::{Atom, Constants, Selector};
use rustc_hash::FxHashMap;

use super::records::record::{Record, State};
use super::records::{Records, minds_sql_nulls};
use crate::access::Tables;
use crate::access::write::statement;
use crate::access::write::statement::{TableWrite, Verb};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::locks;
use crate::locks::gate;
use crate::pg::direct::{RowLock, StoredRows};
use crate::pg::error::{Error, Result};
use crate::pg::snapshot;
use crate::pg::spi::Address;
use crate::pg::trigger::{Operation, Trigger};
use crate::triggers::changed_rows::{ChangedRows, RowBatch};
use crate::triggers::event::Event;
use crate::triggers::journal;
use crate::triggers::journal::Open;

/// After an UPDATE: a row that has taken another key is in the way of a placeholder with that key.
pub fn lock_new_keys(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let keys = ChangedRows::of(trigger, table).only(|column| table.has_in_key(column));
    keys.for_each_batch(|RowBatch { old, new, constants }| {
        if old != new {
            gate::pass(&catalog.extension);
            let moved = new.iter().enumerate().filter(|(at, atom)| old.get(*at) != Some(atom));
            locks::lock_before_reading(|locks| {
                moved.for_each(|(_, atom)| locks.rules(catalog, &constants).takes_keys(atom))
            });
        }
        Ok(())
    })
}

/// After an UPDATE or DELETE: its rows are the extension's own no more, unless a foreign key's action
/// updated them. Returns what would bring back the placeholders that it deleted.
pub fn forget_changed(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>, open: &Open) -> Result<Vec<Selector>> {
    let (is_captured, is_deferred, shared) =
        journal::with_top(|journal| (journal.is_captured, journal.is_deferred, journal.constants.clone()));
    let notes_edits = is_captured && trigger.operation() == Operation::Update && catalog.records_rows_of(table);
    if !notes_edits && !Records::may_be_in(catalog, table)? {
        return Ok(Vec::new());
    }
    let rows = ChangedRows::of(trigger, table);
    let is_paired = rows.are_paired();
    let (mut barred, mut forgotten, mut kept) = (Vec::new(), Vec::new(), Vec::new());
    Records::with(catalog, |records| {
        let mut follow = |old: &Atom, new: Option<&Atom>, constants: &Constants| {
            let new_hash = new.map(|new| constants.fingerprint(&new.terms));
            if notes_edits {
                journal::with_top(|journal| journal.edited.extend(new_hash.map(|hash| (table.id, hash))));
            }
            let Some(record) = records.take(old, constants)? else { return Ok(()) };
            if let Some(new) = new.filter(|_| is_paired) {
                let is_carried = open.is_cascade && !open.is_our_write;
                kept.extend(new_hash.zip(after_update(records, table, record, (old, new), is_carried, constants)?));
            } else if new.is_none() && record.state.is_waiting() && !catalog.program.is_unconstrained(table.id) {
                let old = shared.copy_of(old, constants);
                barred.push(record.selector(table, &old));
                if is_deferred {
                    forgotten.push((old, record));
                }
            }
            Ok(())
        };
        rows.for_each_batch(|RowBatch { old, new, constants }| {
            old.iter().enumerate().try_for_each(|(at, old)| follow(old, new.get(at), &constants))
        })?;
        // Only now, since one row's new atom may be the next one's old atom.
        kept.iter().try_for_each(|(hash, record)| records.put_by_hash(table.id, *hash, record))
    })?;
    if !forgotten.is_empty() {
        let event = Event { forgotten, ..Event::new(table.id, Operation::Delete, &open.actor) };
        journal::with_top(|journal| journal.push(event));
    }
    Ok(barred)
}

/// What is left of a row's record once the row is updated. A foreign key's action only `is_carried` along with its parent.
fn after_update(
    records: &Records,
    table: &Table,
    record: Record,
    (old, new): (&Atom, &Atom),
    is_carried: bool,
    constants: &Constants,
) -> Result<Option<Record>> {
    let is_unchanged = old == new && !table.relation.partial;
    // An unknown member keeps its guard against deletion.
    if record.state.is_waiting() && (is_carried || (record.member && is_unchanged)) {
        return record.moved_to(table, new, constants);
    }
    let state =
        if record.state != State::Edited && (is_carried || is_unchanged) { State::Unedited } else { State::Edited };
    records.plain(new, constants, state, record.defaults)
}

/// After an INSERT of our own: records its rows as they are stored, with the defaults that they got.
pub fn record_inserted(trigger: &Trigger, catalog: &Catalog, table: &Table) -> Result<()> {
    let filled_in = Vec::from_iter(table.filled_in().map(|column| column.name.as_str()));
    if catalog.program.is_unconstrained(table.id)
        || (filled_in.is_empty() && catalog.program.access(table.id).is_pinned)
    {
        return Ok(());
    }
    Records::with(catalog, |records| {
        let record = |atom: &Atom, constants: &Constants, defaults| records.put_made(atom, constants, defaults);
        ChangedRows::of(trigger, table).for_each_with_texts(&filled_in, record)
    })
}

/// After a user's INSERT: a row with SQL NULL that the extension made gives way to the same row of the user's.
/// Under a unique key that has happened before the row was stored.
pub fn replace_made_rows(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let is_apart = catalog.program.is_unconstrained(table.id) || catalog.program.access(table.id).is_pinned;
    if is_apart || !catalog.records_rows_of(table) || !Records::may_be_in(catalog, table)? {
        return Ok(());
    }
    let (constants, mut repeated) = (Constants::default(), FxHashMap::<Atom, usize>::default());
    Records::with(catalog, |records| {
        ChangedRows::of(trigger, table).for_each_batch(|batch| {
            for atom in batch.new.iter().filter(|atom| minds_sql_nulls(catalog, atom)) {
                if records.get(atom, &batch.constants)?.is_some_and(|it| it.state != State::Edited) {
                    *repeated.entry(constants.copy_of(atom, &batch.constants)).or_default() += 1;
                }
            }
            Ok(())
        })
    })?;
    if repeated.is_empty() {
        return Ok(());
    }
    // Where another row may refer to the made one, or it is not clear which that is, both stay as the user's.
    let may_delete = !table.relation.referenced && !journal::with_top(|journal| journal.has_nested_update);
    let mut deletion = TableWrite::new(table.oid, table.sql(), Verb::Delete, Vec::new());
    for (atom, inserted) in &repeated {
        if may_delete {
            deletion
                .addresses
                .extend(snapshot::of_transaction(|| lock_made_row(catalog, atom, *inserted, &constants))?);
        }
        Records::with(catalog, |records| records.restate(atom, &constants, |_| State::Edited))?;
    }
    if deletion.addresses.is_empty() {
        return Ok(());
    }
    journal::within_statement(catalog, || statement::execute(catalog, &[deletion], &[]).map(drop))
}

/// The one row of the atom that is older than the `inserted` ones, unless another transaction takes it first.
fn lock_made_row(catalog: &Catalog, atom: &Atom, inserted: usize, constants: &Constants) -> Result<Option<Address>> {
    let mut tables = Tables::new(catalog, constants, None);
    let rows = tables.addresses(atom);
    if !Error::needs_abort(&rows) {
        tables.close();
    }
    StoredRows::with(|stored| {
        let rows = rows?.into_iter().map(|row| Ok((stored.own_command(row)?, row))).collect::<Result<Vec<_>>>()?;
        match rows.iter().min_by_key(|(command, _)| *command).filter(|_| rows.len() == inserted + 1) {
            Some((_, row)) => Ok((stored.lock(*row, true)? == RowLock::Taken).then_some(*row)),
            None => Ok(None),
        }
    })
}
