//! Keeps from the engine the rows that cannot matter to it.
//!
//! This is for a statement that writes one relation once, whose rows neither fold nor are folded onto unless they hold labels.

use super::gate;
use super::journal::{self, Event};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::acting::Actor;
use crate::pg::error::Result;
use crate::pg::rights::Right;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{snapshot, spi};
use crate::store::locks::{self, Sides, Step, Topic};
use crate::store::stream::{Stream, batch_size, if_few};
use crate::store::survey::{Survey, deletes_labels};
use crate::store::write::stamp::Stamp;
use crate::store::{joins, reading};
use chase_engine::{Atom, Constants, Probe, Reference, Seed, Term, Terms};
use smallvec::SmallVec;
use std::rc::Rc;

pub fn is_idle_update(survey: &Survey, catalog: &Catalog, table: &Table) -> bool {
    !survey.has_labels && !survey.changes(|column| catalog.program.access(table.id).reads(column))
}

/// Whether the deletion can break no match and free no label. If so, this takes its locks.
pub fn passes_deletion(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<bool> {
    if !catalog.program.in_heads(table.id).is_empty() || deletes_labels(trigger, catalog, table)? {
        return Ok(false);
    }
    let (constants, mut rows) = (Constants::default(), Vec::new());
    let is_large = trigger.old_rows().count() > locks::largest_budget();
    if !is_large {
        Stream::transition(table, trigger.old_rows()).fetch(usize::MAX, &constants, &mut rows)?;
    }
    locks::take(|needs| match is_large {
        true => needs.all(Topic::Removed, Sides::WRITE, table),
        false => rows
            .iter()
            .for_each(|row| needs.over(catalog, &constants).row(Topic::Removed, Sides::WRITE, table.id, &row.terms)),
    });
    Ok(true)
}

/// The event for those rows of an insertion that may hold a label or lack a head, unless it takes the engine to tell.
pub fn doubtful_rows(
    trigger: &Trigger,
    catalog: &Rc<Catalog>,
    table: &Rc<Table>,
    actor: &Rc<Actor>,
    constants: &Rc<Constants>,
) -> Result<Option<Event>> {
    // A snapshot that is behind must come to the same result as the latest.
    if trigger.new_rows().count() == 0 || snapshot::is_behind() {
        return Ok(None);
    }
    let catalog = gate::pass(catalog.clone())?;
    if !catalog.tables.get(&table.id).is_some_and(|now| Rc::ptr_eq(now, table)) {
        return Ok(None);
    }
    let rows = actor.run(|| match trigger.new_rows().count() > locks::largest_budget() {
        true => unsatisfied(trigger, table, constants),
        false if catalog.program.access(table.id).references.is_none() => Ok(None),
        false => {
            Ok(table.sieving.attempt(|| settle_by_keys(trigger, &catalog, table, constants))?.map(|()| Vec::new()))
        }
    })?;
    Ok(rows.map(|new| Event { new, ..Event::new(table.id, Operation::Insert, actor) }))
}

/// Sees to a small insertion whose rows are without labels and find their heads by their keys, or to one row that lacks
/// just one head. `None` leaves it to the engine, with no lock taken.
fn settle_by_keys(
    trigger: &Trigger,
    catalog: &Catalog,
    table: &Rc<Table>,
    constants: &Constants,
) -> Result<Option<()>> {
    // The values of other columns are only for their locks.
    let (access, is_locked) = (catalog.program.access(table.id), locks::writes_all(Topic::Added, table.oid));
    let matters = |at: usize| !is_locked || access.reads(at) || table.columns[at].holds_labels();
    let mut rows = Vec::new();
    Stream::transition(table, trigger.new_rows()).only(matters).fetch(usize::MAX, constants, &mut rows)?;
    if rows.iter().any(|row| row.nulls().next().is_some()) {
        return Ok(None);
    }
    locks::in_step(|catalog, step| {
        let is_settled = catalog.tables.get(&table.id).is_some_and(|now| Rc::ptr_eq(now, table))
            && settle_in_step(catalog, step, &rows, constants)?;
        if !is_settled {
            step.abandon();
        }
        Ok(is_settled.then_some(()))
    })
}

fn settle_in_step(catalog: &Catalog, step: &Step, rows: &[Atom], constants: &Constants) -> Result<bool> {
    let mut wanted = SmallVec::<[_; 2]>::new();
    for reference in catalog.program.access(rows[0].relation).references.iter().flatten() {
        let parent = catalog.table(reference.parent);
        match keys_asked_for(reference, parent, rows) {
            Some(probes) if catalog.can_reach(parent, Right::Select)? => wanted.push((reference, parent, probes)),
            _ => return Ok(false),
        }
    }
    let rely_on = |parent: &Table, probes: &[Probe]| {
        for probe in probes {
            let key = probe.iter().enumerate().filter_map(|(at, term)| Some((at, (*term)?)));
            step.needs.cells((Topic::Removed, Sides::READ), parent, constants, key);
        }
    };
    rows.iter().for_each(|row| step.needs.over(catalog, constants).addition(row));
    // Somebody is likely to commit during many probes, so their locks come first.
    if rows.len() > 1 {
        wanted.iter().for_each(|(_, parent, probes)| rely_on(parent, probes));
        step.secure()?;
    }
    let mut lacking = None;
    for (reference, parent, probes) in &wanted {
        match reading::count_answers(catalog, parent, probes, true, constants)? {
            Some(found) if found == probes.len() && rows.len() == 1 => rely_on(parent, probes),
            Some(found) if found == probes.len() => {}
            Some(_) if rows.len() == 1 && lacking.is_none() => lacking = Some((reference, &probes[0])),
            _ => return Ok(false),
        }
    }
    let Some((reference, probe)) = lacking else { return step.secure().map(|()| !snapshot::is_behind()) };
    let Some(columns) = reference.frontier.as_ref().filter(|_| journal::is_outermost()) else { return Ok(false) };
    let (frontier, missed) = (Terms::from_iter(columns.iter().map(|at| rows[0].terms[*at])), (reference.parent, probe));
    let stamp = Stamp { seed: Seed::Match(reference.rule), rows: &[&frontier], constants, missed: Some(missed) };
    Ok(stamp.apply(catalog, step)?.is_some())
}

/// `None` if a row's SQL NULL would be copied.
fn keys_asked_for(reference: &Reference, parent: &Table, rows: &[Atom]) -> Option<SmallVec<[Probe; 1]>> {
    let mut probes = SmallVec::new();
    for row in rows {
        let mut blanks = reference.places.iter().filter(|(_, from)| row.terms[*from] == Term::Blank).peekable();
        if blanks.peek().is_none() {
            let mut probe = Probe::from_elem(None, parent.columns.len());
            reference.places.iter().for_each(|(to, from)| probe[*to] = Some(row.terms[*from]));
            probes.push(probe);
        } else if blanks.all(|(to, _)| parent.columns[*to].nullable) {
            return None;
        }
    }
    Some(probes)
}

/// Lets PostgreSQL find the doubtful rows of a large insertion, unless they are more than a batch. The others rely
/// on the heads' rows, which it locks whole.
fn unsatisfied(trigger: &Trigger, table: &Rc<Table>, constants: &Rc<Constants>) -> Result<Option<Vec<Atom>>> {
    locks::in_step(|catalog, step| {
        let rules = catalog.program.in_bodies(table.id).iter().map(|(rule, _)| catalog.program.rule(*rule));
        let Some(mut conditions) = joins::all_unsatisfied(catalog, rules.clone(), false)? else { return Ok(None) };
        conditions.extend(Stream::labelled(table));
        step.needs.all(Topic::Added, Sides::WRITE, table);
        let heads = rules.flat_map(|rule| &rule.head);
        heads.for_each(|head| step.needs.all(Topic::Removed, Sides::READ, catalog.table(head.relation)));
        step.secure()?;
        if snapshot::is_behind() {
            return Ok(None);
        }
        spi::connected(|| {
            trigger.show_rows();
            let streams = conditions.iter().map(|condition| Stream::chosen(table, "new_rows", condition));
            if_few(batch_size(), streams, constants)
        })
    })
}
