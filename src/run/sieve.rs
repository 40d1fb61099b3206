//! Keeps from the engine the rows that cannot matter to it.
//!
//! This is for a statement that writes one relation once, whose rows neither fold nor are folded onto unless they hold labels.

use super::gate;
use super::journal::Event;
use crate::catalog::table::Table;
use crate::catalog::{self, Catalog};
use crate::pg::error::{Error, Result};
use crate::pg::rights::{Actor, Right};
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{snapshot, spi};
use crate::store::locks::{self, Sides, Topic};
use crate::store::stream::{Stream, batch_size, if_few};
use crate::store::survey::Survey;
use crate::store::{joins, reading};
use chase_engine::{Atom, Constants, Probe, Reference, Term};
use std::rc::Rc;

const MISSES_BEFORE_SPARING: u64 = 2;
const TRY_ONE_IN: u64 = 16;

pub fn is_idle_update(survey: &Survey, catalog: &Catalog, table: &Table) -> bool {
    !survey.has_labels && !survey.changes(|column| catalog.program.access(table.id).reads(column))
}

/// Whether the deletion can break no match and free no label. If so, this takes its locks.
pub fn passes_deletion(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<bool> {
    if !catalog.program.in_heads(table.id).is_empty() || Survey::of(trigger, table)?.has_labels {
        return Ok(false);
    }
    let (constants, mut rows) = (Constants::default(), Vec::new());
    let is_large =
        Stream::transition(table, trigger.old_rows()).fetch(locks::largest_budget() + 1, &constants, &mut rows)?;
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
    table: &Rc<Table>,
    actor: &Rc<Actor>,
    constants: &Rc<Constants>,
) -> Result<Option<Event>> {
    // A snapshot that is behind must come to the same result as the latest.
    if trigger.new_rows().count() == 0 || snapshot::is_behind() {
        return Ok(None);
    }
    let catalog = gate::writer()?;
    if !catalog.tables.get(&table.id).is_some_and(|now| Rc::ptr_eq(now, table)) {
        return Ok(None);
    }
    let rows = actor.run(|| match trigger.new_rows().count() > locks::largest_budget() {
        true => unsatisfied(trigger, table, constants),
        false => Ok(is_satisfied(trigger, &catalog, table, constants)?.then(Vec::new)),
    })?;
    Ok(rows.map(|new| Event { new, ..Event::new(table.id, Operation::Insert, actor) }))
}

/// Whether all rows of a small insertion are without labels, and find their heads by their keys. If so, this takes its locks.
fn is_satisfied(trigger: &Trigger, catalog: &Rc<Catalog>, table: &Rc<Table>, constants: &Constants) -> Result<bool> {
    let Some(references) = &catalog.program.access(table.id).references else { return Ok(false) };
    // A look that fails is made again by the engine, so after several in a row only a few statements try.
    let misses = table.misses.replace(table.misses.get() + 1);
    if misses > MISSES_BEFORE_SPARING && !misses.is_multiple_of(TRY_ONE_IN) {
        return Ok(false);
    }
    let (mut rows, mut wanted) = (Vec::new(), Vec::new());
    Stream::transition(table, trigger.new_rows()).fetch(usize::MAX, constants, &mut rows)?;
    for reference in references {
        let parent = catalog.table(reference.parent);
        let Some(probes) = keys_asked_for(reference, parent, &rows) else { return Ok(false) };
        match catalog.reach(parent, Right::Select) {
            Err(Error::Own(_) | Error::Stale) => return Ok(false),
            reached => wanted.push(reached.map(|()| (parent, probes))?),
        }
    }
    if rows.iter().any(|row| row.nulls().next().is_some()) {
        return Ok(false);
    }
    let taken = locks::take(|needs| {
        rows.iter().for_each(|row| needs.over(catalog, constants).addition(row));
        for (parent, probe) in
            wanted.iter().flat_map(|(parent, probes)| probes.iter().map(move |probe| (parent, probe)))
        {
            let key = probe.iter().enumerate().filter_map(|(at, term)| Some((at, (*term)?)));
            needs.cells((Topic::Removed, Sides::READ), parent, constants, key);
        }
    });
    let holds = |all: bool, (parent, probes): &(&Table, Vec<Probe>)| {
        Ok(all && reading::all_fit(catalog, parent, probes, constants)?)
    };
    let is_current = Rc::ptr_eq(catalog, &catalog::current()?);
    let is_satisfied =
        is_current && snapshot::latest(|| wanted.iter().try_fold(true, holds))? && !snapshot::is_behind();
    if is_satisfied {
        table.misses.set(0)
    } else {
        taken.retreat()
    }
    Ok(is_satisfied)
}

/// `None` if a row's SQL NULL would be copied.
fn keys_asked_for(reference: &Reference, parent: &Table, rows: &[Atom]) -> Option<Vec<Probe>> {
    let mut probes = Vec::new();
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
