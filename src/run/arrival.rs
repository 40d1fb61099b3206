//! A row that arrives takes its placeholder's place.
//!
//! Before a row is stored, the placeholders in its way are taken out unseen. Whether it is then
//! stored is not known until the statement ends, so that is when those that are still needed come back.

use super::foresight::{Foresight, leads_to_itself};
use super::journal::{self, Displaced, Event, Open};
use super::{members, orphans};
use crate::catalog::Catalog;
use crate::catalog::extension::{ARRIVAL_TRIGGER, MEMBERS_TRIGGER};
use crate::catalog::table::Table;
use crate::pg::acting;
use crate::pg::direct::Stored;
use crate::pg::error::{Error, Result, serialization_failure};
use crate::pg::snapshot::Kept;
use crate::pg::spi::Address;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{object, progress, snapshot, unseen};
use crate::store::locks::{self, Needs, Sides, Step, Topic};
use crate::store::lookout::Lookout;
use crate::store::making::{Fill, Maker, Row};
use crate::store::record::Record;
use crate::store::records::Records;
use crate::store::route::{self, Demands};
use crate::store::rows::Values;
use crate::store::stream::Stream;
use crate::store::{Tables, rows, statement, write};
use chase_engine::{Atom, Change, Constants, NullId, Term};
use std::rc::Rc;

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
        open.minds_rows.replace(may_meet).is_none()
    };
    let Some(is_first) = journal::with_open(table.id, Operation::Insert, count) else { return Ok(()) };
    // It may be the one row of a single statement, which must not deadlock.
    let is_single = is_first && locks::is_first_statement() && !journal::with_top(|journal| journal.owned);
    if !may_meet && !is_single {
        return Ok(());
    }
    let is_upsert = journal::is_upsert(trigger, table.id);
    if !may_meet && !is_upsert && route::follow(catalog, table, trigger.new_rows(), Demands::Entry, false)?.is_some() {
        return Ok(());
    }
    make_room_for_atom(trigger, catalog, table, [may_meet, is_first, is_single, is_upsert])
}

#[inline(never)]
fn make_room_for_atom(
    trigger: &Trigger,
    catalog: &Catalog,
    table: &Rc<Table>,
    [may_meet, is_first, is_single, is_upsert]: [bool; 4],
) -> Result<()> {
    let (constants, mut new) = (Constants::default(), Vec::new());
    Stream::transition(table, trigger.new_rows())
        .only(|column| may_meet || table.has_in_key(column))
        .fetch(1, &constants, &mut new)?;
    snapshot::keeping(|statement| {
        let arrival = Arrival { catalog, table, new: &new[0], constants: &constants, is_single, is_upsert, statement };
        if may_meet && !is_first && arrival.passes_lookout()? {
            return Ok(());
        } else if may_meet {
            while !locks::in_step(|_, step| Records::with(catalog, |it| arrival.clear_way(it, step)))? {}
        } else {
            locks::take(|needs| arrival.note_keys(needs));
        }
        Ok(())
    })
}

/// A row that is about to be stored.
struct Arrival<'a> {
    catalog: &'a Catalog,
    table: &'a Table,
    new: &'a Atom,
    constants: &'a Constants,
    is_single: bool,
    is_upsert: bool,
    statement: &'a Kept,
}

impl Arrival<'_> {
    fn note_keys(&self, needs: &Needs) {
        let (needs, makes) = (needs.over(self.catalog, self.constants), self.catalog.makes_placeholders(self.table));
        for (topic, is_needed) in
            [(Topic::Entering, self.is_single), (Topic::Made, makes), (Topic::Kept, self.is_upsert)]
        {
            if is_needed {
                needs.keys(topic, Sides::READ, self.new);
            }
        }
    }

    /// Whether a quick look shows that no placeholder has to give way. It takes the row's locks.
    fn passes_lookout(&self) -> Result<bool> {
        let Self { catalog, table, new, constants, .. } = *self;
        let swap = |lookout| {
            journal::with_open(table.id, Operation::Insert, |open| std::mem::replace(&mut open.lookout, lookout))
        };
        let Some(mut lookout) = Lookout::serves(table).then(|| swap(Lookout::default())).flatten() else {
            return Ok(false);
        };
        let taken = locks::take(|needs| self.note_keys(needs));
        // Only a member, or a key that was made up, would give way to a row that updates instead.
        let has_members =
            table.description.leaves.iter().any(|leaf| table.description.has_trigger(*leaf, MEMBERS_TRIGGER));
        let updates = self.is_upsert && table.relation.keys.len() == 1 && !has_members;
        let passes = if (updates && lookout.was_taken(table, new, constants)?) || !Records::may_be_in(catalog, table)? {
            true
        } else if lookout.may_be_taken(table, new, constants)? {
            // The full look takes them again, together with the rest.
            taken.retreat();
            false
        } else {
            Records::with(catalog, |records| records.forget_atom(new, constants))?;
            true
        };
        swap(lookout);
        Ok(passes)
    }

    /// False if a placeholder changed while this waited for it.
    fn clear_way(&self, records: &mut Records, step: &Step) -> Result<bool> {
        let Self { catalog, table, new, constants, .. } = *self;
        let may_have = Records::may_be_in(catalog, table)?;
        let (met, is_stored) = if may_have { meet(records, table, new, constants)? } else { (Vec::new(), true) };
        if !locks::is_alone() {
            self.note_keys(&step.needs);
            self.foresee(&met, step)?;
        }
        let mut in_the_way = Vec::new();
        for met in met {
            // A MERGE cannot update a placeholder that was committed while it waited.
            let is_seen = || self.statement.run(|| rows::find(table, &met.key, constants));
            let will_update = self.is_upsert && !is_seen()?.is_empty();
            if !met.by_own_key
                || met.record.member
                || (!will_update && fits(catalog, table, &met, new, constants, step)?)
            {
                step.needs.over(catalog, constants).keys(Topic::Kept, Sides::BOTH, &met.atom);
                // The placeholders that point to a member will get another.
                let refers =
                    |child: &&Rc<Table>| child.description.foreign_keys.iter().any(|key| key.parent == table.oid);
                for child in catalog.tables.values().filter(|_| met.record.member).filter(refers) {
                    step.needs.all(Topic::Kept, Sides::BOTH, child);
                }
                in_the_way.push(met);
            }
        }
        step.secure()?;
        // An entry that outlived its row, as when triggers were off, must not claim this one.
        if !is_stored {
            records.forget_atom(new, constants)?;
        }
        in_the_way.into_iter().try_fold(true, |is_clear, met| Ok(is_clear && displace(records, table, met)?))
    }

    /// Two rows that each lead to the other's key would wait for each other once both are stored.
    fn foresee(&self, met: &[Met], step: &Step) -> Result<()> {
        let Self { catalog, table, new, constants, is_single: true, .. } = *self else { return Ok(()) };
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
        let pairs = replaced.iter().map(|old| (old.clone(), with_values(old, new))).collect();
        let change = Change { inserted: vec![new.clone()], replaced, pairs, written: true, ..Change::default() };
        Foresight::new(catalog, constants, step).statement(change)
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
                && !snapshot::fresh(|| rows::find(table, &values, constants))?.contains(&(atom.clone(), address))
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
            let made_up =
                values.keys().filter(|column| !record.supplied.contains(column) && !record.key.contains_key(*column));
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

/// The placeholder's atom with the row's values in place of its labels.
pub(super) fn with_values(placeholder: &Atom, row: &Atom) -> Atom {
    let value = |(old, new): (&Term, &Term)| if old.null().is_some() && new.is_constant() { *new } else { *old };
    Atom::new(placeholder.relation, placeholder.terms.iter().zip(&row.terms).map(value))
}

/// Whether the row has all that the constraint put in the placeholder.
fn fits(catalog: &Catalog, table: &Table, met: &Met, new: &Atom, constants: &Constants, step: &Step) -> Result<bool> {
    for at in met.record.supplied.iter().filter_map(|column| table.position(column)) {
        let is_lost = match (met.atom.terms[at], new.terms[at]) {
            (Term::Null(label), Term::Blank) => {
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
fn displace(records: &mut Records, table: &Table, met: Met) -> Result<bool> {
    let Some(row) = rows::lock(table, met.address)? else { return Ok(false) };
    let constants = journal::with_top(|journal| journal.constants.clone());
    let Some((atom, _)) = snapshot::fresh(|| rows::find(table, &met.key, &constants))?.pop() else {
        return Ok(false);
    };
    records.forget_atom(&atom, &constants)?;
    Stored::with(|stored| stored.take_out(met.address))?;
    let displaced =
        Displaced { atom, record: met.record, row, collided: if met.by_own_key { Vec::new() } else { met.collided } };
    journal::with_open(table.id, Operation::Insert, |open| open.displaced.push(displaced));
    Ok(true)
}

/// After an INSERT that stored `stored` rows: tells the journal of the placeholders that were
/// replaced, and puts the others back.
pub fn settle(catalog: &Catalog, table: &Rc<Table>, open: Open, stored: usize, constants: &Constants) -> Result<()> {
    let [mut gone, mut back] =
        [Operation::Update, Operation::Insert].map(|write| Event::new(table.id, write, &open.actor));
    let holder = |displaced: &Displaced| {
        Result::Ok(snapshot::fresh(|| rows::find(table, &displaced.key(), constants))?.pop().map(|(atom, _)| atom))
    };
    let is_deferred = journal::with_top(|journal| journal.is_deferred) && !catalog.program.is_inert(table.id);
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
            members::replace(catalog, table, &displaced.atom, constants)?;
        }
        gone.heirs.extend(heir.iter().filter(|_| is_deferred).map(|heir| (displaced.atom.clone(), heir.clone())));
        gone.pairs.extend(heir.map(|heir| (displaced.atom.clone(), with_values(&displaced.atom, &heir))));
        gone.old.push(displaced.atom.clone());
    }
    orphans::shelter(catalog, table, &open.displaced)?;
    let is_wanted = !catalog.program.is_inert(table.id) || journal::with_top(|journal| journal.owned);
    if is_wanted && !gone.old.is_empty() {
        journal::with_top(|journal| [gone, back].into_iter().for_each(|event| journal.push(event)));
    }
    Ok(())
}

/// Puts a placeholder back as it was, but for the stand-ins that another row has taken.
fn restore(catalog: &Catalog, table: &Table, displaced: &Displaced) -> Result<()> {
    let is_generated = |name: &String| table.description.attribute(name).is_some_and(|column| column.generated);
    let kept = displaced.row.iter().filter(|(column, _)| !displaced.collided.contains(column) && !is_generated(column));
    let mut row: Row =
        kept.map(|(column, value)| (column.clone(), value.clone().map_or(Fill::Null, Fill::Known))).collect();
    let mut maker = Maker::new(catalog);
    let search_path = catalog.maker_in(table.oid, &displaced.record.constraint).run(|| {
        maker.complete(table, &mut row, &displaced.record, &displaced.collided, !displaced.collided.is_empty())?;
        statement::execute(catalog, &write::needed_steps(catalog, &maker.needed)?, &[])?;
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
