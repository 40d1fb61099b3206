//! A row that arrives takes its placeholder's place.
//!
//! Before a row is stored, the placeholders in its way are taken out unseen. Whether it is then
//! stored is not known until the statement ends, so that is when those that are still needed come back.

mod orphans;

use std::rc::Rc;

use chase_engine::{Atom, Change, Constants, NullId, Term};

use super::making::{Fill, MadeRow, Maker};
use super::members;
use super::records::Records;
use super::records::lookup::PlaceholderLookup;
use super::records::record::Record;
use crate::access::write::statement;
use crate::access::{Tables, rows, write};
use crate::catalog::extension::ARRIVAL_TRIGGER;
use crate::catalog::table::{Table, Values};
use crate::catalog::{Catalog, lookup};
use crate::executor::prelock::{Prelock, leads_to_itself};
use crate::locks;
use crate::locks::{Arriving, LockSet, Step};
use crate::pg::direct::StoredRows;
use crate::pg::error::{Error, Result, serialization_failure};
use crate::pg::snapshot::SavedSnapshot;
use crate::pg::spi::Address;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{acting, object, progress, snapshot, unseen};
use crate::triggers::changed_rows::{ChangedRows, RowBatch};
use crate::triggers::event::Event;
use crate::triggers::journal;
use crate::triggers::journal::{Displaced, Open};

/// A placeholder that has a unique key of the arriving row.
struct Met {
    atom: Atom,
    address: Address,
    record: Record,
    /// The values of the key by which it is recorded.
    key: Values,
    /// By a key that counts as its own.
    by_own_key: bool,
    /// The made-up columns of the other keys.
    collided: Vec<String>,
}

/// The BEFORE ROW trigger of an INSERT. It locks the row's keys before the unique indexes have them.
pub fn make_room(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let may_meet = catalog.makes_placeholders(table) || Records::may_be_in(catalog, table)?;
    let is_last = trigger.siblings().last() == Some(ARRIVAL_TRIGGER.as_bytes());
    let count = |open: &mut Open| {
        open.arrivals = open.arrivals.filter(|_| is_last).map(|count| count + 1);
        open.needs_row_trigger.replace(may_meet).is_none()
    };
    let Some(is_first) = journal::with_open(table.id, Operation::Insert, count) else { return Ok(()) };
    // It may be the one row of a single statement, which must not deadlock.
    let may_be_only_row = is_first && locks::is_first_statement() && !journal::with_top(|journal| journal.is_captured);
    if !may_meet && !may_be_only_row {
        return Ok(());
    }
    let arriving = Arriving { may_be_only_row, is_upsert: journal::is_upsert(trigger, table.id) };
    let row = ChangedRows::of(trigger, table).only(|column| may_meet || table.has_in_key(column));
    row.for_each_batch(|RowBatch { new, constants, .. }| {
        snapshot::saving(|statement| {
            let arrival = Arrival { catalog, table, new: &new[0], constants: &constants, arriving, statement };
            if !may_meet {
                locks::lock_before_reading(|locks| arrival.note_keys(locks));
            } else if is_first || !arrival.meets_no_placeholder()? {
                // A step may need more tables than the statement has opened, so it brings its own catalog.
                let clear_way = |catalog: &Rc<Catalog>, step: &Step| {
                    Records::with(catalog, |records| Arrival { catalog, ..arrival }.clear_way(records, step))
                };
                while !locks::in_step(clear_way)? {}
            }
            Ok(())
        })
    })
}

/// A row that is about to be stored.
struct Arrival<'a> {
    catalog: &'a Catalog,
    table: &'a Table,
    new: &'a Atom,
    constants: &'a Constants,
    arriving: Arriving,
    statement: &'a SavedSnapshot,
}

impl Arrival<'_> {
    fn note_keys(&self, locks: &LockSet) {
        locks.rules(self.catalog, self.constants).row_arrives(self.new, self.arriving);
    }

    /// Whether a quick look shows that no placeholder has to give way. It takes the row's locks.
    fn meets_no_placeholder(&self) -> Result<bool> {
        let Self { catalog, table, new, constants, .. } = *self;
        let swap = |lookup| {
            journal::with_open(table.id, Operation::Insert, |open| std::mem::replace(&mut open.lookup, lookup))
        };
        let Some(mut lookup) = PlaceholderLookup::serves(table).then(|| swap(PlaceholderLookup::default())).flatten()
        else {
            return Ok(false);
        };
        let taken = locks::lock_before_reading(|locks| self.note_keys(locks));
        // Only a member, or a key that was made up, would give way to a row that updates instead.
        let has_members = table.description.has_members();
        let updates = self.arriving.is_upsert && table.relation.keys.len() == 1 && !has_members;
        let passes = if (updates && lookup.was_taken(table, new, constants)?) || !Records::may_be_in(catalog, table)? {
            true
        } else if lookup.may_be_taken(table, new, constants)? {
            // The full look takes them again, together with the rest.
            taken.retreat();
            false
        } else {
            Records::with(catalog, |records| records.forget_atom(new, constants))?;
            true
        };
        swap(lookup);
        Ok(passes)
    }

    /// False if a placeholder changed while this waited for it.
    fn clear_way(&self, records: &mut Records, step: &Step) -> Result<bool> {
        let Self { catalog, table, new, constants, .. } = *self;
        let may_have = Records::may_be_in(catalog, table)?;
        let (met, is_stored) = if may_have { meet(records, table, new, constants)? } else { (Vec::new(), true) };
        if !locks::is_alone() {
            self.note_keys(&step.locks);
            self.prelock(&met, step)?;
        }
        let mut in_the_way = Vec::new();
        for met in met {
            // A MERGE cannot update a placeholder that was committed while it waited.
            let is_seen = || self.statement.run(|| rows::find(table, &met.key, constants));
            let will_update = self.arriving.is_upsert && !is_seen()?.is_empty();
            if !met.by_own_key
                || met.record.member
                || (!will_update && fits(catalog, table, &met, new, constants, step)?)
            {
                step.locks.rules(catalog, constants).replaces_placeholder(&met.atom);
                // The placeholders that point to a member will get another.
                if met.record.member {
                    let catalog = lookup::open_with_referrers(table.oid)?;
                    for child in table.description.referrers.iter().filter_map(|child| catalog.registered(*child).ok())
                    {
                        step.locks.repoints_placeholders(child);
                    }
                }
                in_the_way.push(met);
            }
        }
        step.acquire_locks()?;
        // An entry that outlived its row, as when triggers were off, must not claim this one.
        if !is_stored {
            records.forget_atom(new, constants)?;
        }
        in_the_way.into_iter().try_fold(true, |is_clear, met| Ok(is_clear && displace(records, table, met, constants)?))
    }

    /// Two rows that each lead to the other's key would wait for each other once both are stored.
    fn prelock(&self, met: &[Met], step: &Step) -> Result<()> {
        let Self { catalog, table, new, constants, arriving: Arriving { may_be_only_row: true, .. }, .. } = *self
        else {
            return Ok(());
        };
        let replaced: Vec<Atom> = met.iter().filter(|met| met.by_own_key).map(|met| met.atom.clone()).collect();
        let mut is_risky = leads_to_itself(catalog, table.id);
        for old in &replaced {
            is_risky = is_risky
                || old
                    .nulls()
                    .try_fold(false, |any, label| Result::Ok(any || is_shared(catalog, label, constants, step)?))?;
        }
        if !is_risky {
            return Ok(());
        }
        let pairs = replaced.iter().map(|old| (old.clone(), old.filled_from(new))).collect();
        let change = Change { inserted: vec![new.clone()], replaced, pairs, written: true, ..Change::default() };
        Prelock::new(catalog, constants, step).statement(change)
    }
}

/// The placeholders that have a key of the new atom, and whether that atom itself is stored.
fn meet(records: &mut Records, table: &Table, new: &Atom, constants: &Constants) -> Result<(Vec<Met>, bool)> {
    let (mut met, mut is_stored) = (Vec::<Met>::new(), false);
    for key in &table.relation.keys {
        let Some(values) = rows::values_of(table, new, key.iter().copied(), constants)? else { continue };
        for (atom, address) in rows::find(table, &values, constants)? {
            is_stored |= atom == *new;
            let Some(record) = records.placeholder(&atom, constants)? else { continue };
            if snapshot::is_behind()
                && !snapshot::of_transaction(|| rows::find(table, &values, constants))?
                    .contains(&(atom.clone(), address))
            {
                return Err(serialization_failure(format_args!("table {}", table.name())));
            }
            let recorded = record.key.keys().filter_map(|column| table.position(column));
            let key = rows::values_of(table, &atom, recorded, constants)?.unwrap_or_default();
            let at = met.iter().position(|other| other.address == address).unwrap_or_else(|| {
                met.push(Met { atom, address, record, key, by_own_key: false, collided: Vec::new() });
                met.len() - 1
            });
            let Met { record, by_own_key, collided, .. } = &mut met[at];
            let made_up = values.keys().filter(|column| record.is_made_up(column));
            let before = collided.len();
            collided.extend(made_up.cloned());
            *by_own_key |= collided.len() == before;
        }
    }
    Ok((met, is_stored))
}

fn is_shared(catalog: &Catalog, label: NullId, constants: &Constants, step: &Step) -> Result<bool> {
    let mut tables = Tables::new(catalog, constants, Some(step));
    let is_shared = tables.has_several_atoms(label)?;
    tables.close();
    Ok(is_shared)
}

/// Whether the row has all that the constraint put in the placeholder.
fn fits(catalog: &Catalog, table: &Table, met: &Met, new: &Atom, constants: &Constants, step: &Step) -> Result<bool> {
    for at in met.record.supplied.iter().filter_map(|column| table.position(column)) {
        let is_lost = match (met.atom.terms[at], new.terms[at]) {
            (Term::Null(label), Term::SqlNull) => {
                is_shared(catalog, label, constants, step)?
                    || met.atom.nulls().filter(|other| *other == label).count() > 1
            }
            (old, new) => old.is_constant() && old != new,
        };
        let mut others = met.atom.terms.iter().zip(&new.terms);
        let is_split = met.atom.terms[at].null().is_some()
            && others.any(|(old, other)| *old == met.atom.terms[at] && *other != new.terms[at]);
        if is_lost || is_split {
            return Ok(false);
        }
    }
    Ok(true)
}

/// False if the row changed while this waited for it.
fn displace(records: &mut Records, table: &Table, met: Met, constants: &Constants) -> Result<bool> {
    let Some(row) = rows::lock(table, met.address)? else { return Ok(false) };
    records.forget_atom(&met.atom, constants)?;
    let atom = journal::with_top(|journal| journal.constants.clone()).copy_of(&met.atom, constants);
    StoredRows::with(|stored| stored.take_out(met.address))?;
    let displaced =
        Displaced { atom, record: met.record, row, collided: if met.by_own_key { Vec::new() } else { met.collided } };
    journal::with_open(table.id, Operation::Insert, |open| open.displaced.push(displaced));
    Ok(true)
}

/// After an INSERT that stored `stored` rows: tells the journal of the placeholders that were
/// replaced, and puts the others back.
pub fn finish_displacements(
    catalog: &Catalog,
    table: &Rc<Table>,
    open: Open,
    stored: usize,
    constants: &Constants,
) -> Result<()> {
    let [mut gone, mut back] =
        [Operation::Update, Operation::Insert].map(|write| Event::new(table.id, write, &open.actor));
    let holder = |displaced: &Displaced| {
        Result::Ok(
            snapshot::of_transaction(|| rows::find(table, &displaced.key(), constants))?.pop().map(|(atom, _)| atom),
        )
    };
    let is_deferred = journal::with_top(|journal| journal.is_deferred) && !catalog.program.is_unconstrained(table.id);
    for displaced in &open.displaced {
        progress::tick()?;
        let is_sure = displaced.collided.is_empty() && open.arrivals == Some(stored);
        let needs_no_pair =
            displaced.atom.nulls().next().is_none() && !catalog.program.equates(table.id) && !is_deferred;
        let heir = if is_sure && needs_no_pair { None } else { holder(displaced)? };
        if heir.is_none() && !is_sure {
            restore(catalog, table, displaced)?;
            back.new.extend(holder(displaced)?);
        } else if displaced.record.member {
            members::replace(table, &displaced.atom, constants)?;
        }
        gone.heirs.extend(heir.iter().filter(|_| is_deferred).map(|heir| (displaced.atom.clone(), heir.clone())));
        gone.pairs.extend(heir.map(|heir| (displaced.atom.clone(), displaced.atom.filled_from(&heir))));
        gone.old.push(displaced.atom.clone());
    }
    orphans::reparent_orphans(table, &open.displaced)?;
    let is_wanted = !catalog.program.is_unconstrained(table.id) || journal::with_top(|journal| journal.is_captured);
    if is_wanted && !gone.old.is_empty() {
        journal::with_top(|journal| [gone, back].into_iter().for_each(|event| journal.push(event)));
    }
    Ok(())
}

/// Puts a placeholder back as it was, but for the stand-ins that another row has taken.
fn restore(catalog: &Catalog, table: &Table, displaced: &Displaced) -> Result<()> {
    let is_generated = |name: &String| table.description.attribute(name).is_some_and(|column| column.generated);
    let kept = displaced.row.iter().filter(|(column, _)| !displaced.collided.contains(column) && !is_generated(column));
    let mut row: MadeRow =
        kept.map(|(column, value)| (column.clone(), value.clone().map_or(Fill::Null, Fill::Known))).collect();
    let mut maker = Maker::new(catalog);
    let search_path = catalog.maker_in(table.oid, &displaced.record.constraint)?.run(|| {
        maker.complete(table, &mut row, &displaced.record, &displaced.collided, !displaced.collided.is_empty())?;
        statement::execute(catalog, &write::needed_rows(catalog, &maker.needed)?, &[])?;
        Ok(object::search_path(|_| true))
    })?;
    acting::as_owner(table.oid, || {
        let mut steps = Vec::new();
        statement::push_row(&mut steps, table, &row, None);
        acting::under_path(&search_path, || unseen::without_triggers(|| statement::execute(catalog, &steps, &[])))
    })
    .map_err(Error::without_detail)?;
    Records::with(catalog, |records| {
        maker.needed.iter().try_for_each(|needed| records.put_found(&needed.table, &needed.record, |_| false))?;
        records.put_found(table, &displaced.record, |_| false)
    })
}
