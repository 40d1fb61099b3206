//! What a statement's rows mean for the records of its table.

use super::gate;
use super::journal::{self, Event, Open};
use crate::catalog::Catalog;
use crate::catalog::description::Attribute;
use crate::catalog::table::Table;
use crate::pg::direct::{RowLock, Stored};
use crate::pg::error::{Error, Result};
use crate::pg::spi::{Address, Row};
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{snapshot, types};
use crate::store::Tables;
use crate::store::locks::{self, Sides, Topic};
use crate::store::record::{Record, State, Texts};
use crate::store::records::{Records, minds_blanks};
use crate::store::statement::{self, Step, Verb};
use crate::store::stream::{Stream, each_atom, each_change};
use chase_engine::{Atom, Constants, Selector};
use rustc_hash::FxHashMap;
use std::rc::Rc;

const ROWS_AT_A_TIME: usize = 1024;

/// After an UPDATE: a row that has taken another key is in the way of a placeholder with that key.
pub fn claim_new_keys(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let [mut old_rows, mut new_rows] = [trigger.old_rows(), trigger.new_rows()]
        .map(|rows| Stream::transition(table, rows).only(|column| table.has_in_key(column)));
    let mut more = !locks::is_alone();
    while more {
        let (constants, mut old, mut new) = (Constants::default(), Vec::new(), Vec::new());
        more = old_rows.fetch(ROWS_AT_A_TIME, &constants, &mut old)?
            | new_rows.fetch(ROWS_AT_A_TIME, &constants, &mut new)?;
        if old != new {
            gate::writer()?;
            let moved = new.iter().enumerate().filter(|(at, atom)| old.get(*at) != Some(atom));
            locks::take(|needs| {
                moved.for_each(|(_, atom)| needs.over(catalog, &constants).keys(Topic::Made, Sides::READ, atom))
            });
        }
    }
    Ok(())
}

/// After an UPDATE or DELETE: its rows are the extension's own no more, unless a foreign key's action
/// updated them. Returns what would bring back the placeholders that it deleted.
pub fn forget_changed(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>, open: &Open) -> Result<Vec<Selector>> {
    let (is_owned, is_deferred, shared) =
        journal::with_top(|journal| (journal.owned, journal.is_deferred, journal.constants.clone()));
    let notes_edits = is_owned && trigger.operation() == Operation::Update && catalog.records_rows_of(table);
    if !notes_edits && !Records::may_be_in(catalog, table)? {
        return Ok(Vec::new());
    }
    let is_paired = trigger.old_rows().count() == trigger.new_rows().count();
    let (mut barred, mut forgotten, mut kept) = (Vec::new(), Vec::new(), Vec::new());
    Records::with(catalog, |records| {
        each_change(table, trigger, |old, new, constants| {
            let new_hash = new.map(|new| constants.fingerprint(&new.terms));
            if notes_edits {
                journal::with_top(|journal| journal.edited.extend(new_hash.map(|hash| (table.id, hash))));
            }
            let Some(record) = records.take(old, constants)? else { return Ok(()) };
            if let Some(new) = new.filter(|_| is_paired) {
                let is_carried = open.is_cascade && !open.is_own;
                kept.extend(new_hash.zip(after_update(records, table, record, (old, new), is_carried, constants)?));
            } else if new.is_none() && record.state.is_waiting() && !catalog.program.is_inert(table.id) {
                let old = shared.copy_of(old, constants);
                barred.push(record.selector(table, &old));
                forgotten.extend(is_deferred.then_some((old, record)));
            }
            Ok(())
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
    let state = if record.state != State::Edited && (is_carried || is_unchanged) { State::Made } else { State::Edited };
    records.plain(new, constants, state, record.defaults)
}

/// After an INSERT of our own: records its rows as they are stored, with the defaults that they got.
pub fn record_inserted(trigger: &Trigger, catalog: &Catalog, table: &Table) -> Result<()> {
    let mut rows = trigger.new_rows();
    let filled_in = Vec::from_iter(table.filled_in().filter_map(|column| Some((column, rows.column(&column.name)?))));
    if catalog.program.is_inert(table.id) || (filled_in.is_empty() && catalog.program.access(table.id).is_pinned) {
        return Ok(());
    }
    let (places, constants) = (Vec::from_iter(table.places_in(&rows)), journal::with_top(|it| it.constants.clone()));
    Records::with(catalog, |records| {
        let mut record = |row: Row| {
            let terms = table.columns.iter().zip(&places).map(|(column, at)| column.read(&row, *at, &constants));
            let atom = Atom { relation: table.id, terms: terms.collect::<Result<_>>()? };
            let text =
                |(column, at): &(&Attribute, usize)| Some((column.name.clone(), types::to_text(row.typed(*at)?)));
            let defaults = if atom.is_ground() { Texts::new() } else { filled_in.iter().filter_map(text).collect() };
            records.put_made(&atom, &constants, defaults)
        };
        rows.fetch(usize::MAX, &mut record).map(drop)
    })
}

/// After a user's INSERT: a row with SQL NULL that the extension made gives way to the same row of the user's.
/// Under a unique key that has happened before the row was stored.
pub fn replace_made_rows(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let is_apart = catalog.program.is_inert(table.id) || catalog.program.access(table.id).is_pinned;
    if is_apart || !catalog.records_rows_of(table) || !Records::may_be_in(catalog, table)? {
        return Ok(());
    }
    let (constants, mut repeated) = (Constants::default(), FxHashMap::<Atom, usize>::default());
    Records::with(catalog, |records| {
        each_atom(Stream::transition(table, trigger.new_rows()).with_blanks(), |atom, own| {
            if minds_blanks(catalog, atom) && records.get(atom, own)?.is_some_and(|it| it.state != State::Edited) {
                *repeated.entry(constants.copy_of(atom, own)).or_default() += 1;
            }
            Ok(())
        })
    })?;
    if repeated.is_empty() {
        return Ok(());
    }
    // Where another row may refer to the made one, or it is not clear which that is, both stay as the user's.
    let may_delete = !table.relation.referenced && !journal::with_top(|journal| journal.disturbed);
    let mut deletion = Step::new(table.oid, table.sql(), Verb::Delete, Vec::new());
    for (atom, inserted) in &repeated {
        if may_delete {
            deletion.addresses.extend(snapshot::fresh(|| lock_made_row(catalog, atom, *inserted, &constants))?);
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
    Stored::with(|stored| {
        let rows = rows?.into_iter().map(|row| Ok((stored.own_command(row)?, row))).collect::<Result<Vec<_>>>()?;
        match rows.iter().min_by_key(|(command, _)| *command).filter(|_| rows.len() == inserted + 1) {
            Some((_, row)) => Ok((stored.lock(*row, true)? == RowLock::Taken).then_some(*row)),
            None => Ok(None),
        }
    })
}
