//! Keeps from the engine the rows that cannot matter to it.
//!
//! This is for a statement that writes one relation once, whose rows neither fold nor are folded onto unless they hold labels.

use super::gate;
use super::journal::Event;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::rights::Actor;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{snapshot, spi};
use crate::store::joins;
use crate::store::locks::{self, Sides, Step, Topic};
use crate::store::stream::{Stream, batch_size, if_few};
use crate::store::survey::Survey;
use chase_engine::Constants;
use std::rc::Rc;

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

/// Lets PostgreSQL find those rows of a large insertion that hold a label or lack a head. `None` if it cannot, or if they
/// are more than a batch. The others rely on the heads' rows, which it locks whole.
pub fn doubtful_rows(
    trigger: &Trigger,
    table: &Rc<Table>,
    actor: &Rc<Actor>,
    constants: &Rc<Constants>,
) -> Result<Option<Event>> {
    // A snapshot that is behind must come to the same result, which takes the engine to tell.
    if trigger.new_rows().count() <= locks::largest_budget() || snapshot::is_behind() {
        return Ok(None);
    }
    gate::writer()?;
    let search = |catalog: &Rc<Catalog>, step: &Step| {
        let rules = catalog.program.in_bodies(table.id).iter().map(|(rule, _)| catalog.program.rule(*rule));
        let Some(mut conditions) = joins::all_unsatisfied(catalog, rules.clone())? else { return Ok(None) };
        conditions.extend(Stream::labelled(table));
        step.needs.all(Topic::Added, Sides::WRITE, table);
        rules.for_each(|rule| step.needs.all(Topic::Removed, Sides::READ, catalog.table(rule.head[0].relation)));
        step.secure()?;
        if snapshot::is_behind() {
            return Ok(None);
        }
        spi::connected(|| {
            trigger.show_rows();
            if_few(
                batch_size(),
                conditions.iter().map(|condition| Stream::chosen(table, "new_rows", condition)),
                constants,
            )
        })
    };
    let rows = actor.run(|| locks::in_step(search))?;
    Ok(rows.map(|new| Event { new, ..Event::new(table.id, Operation::Insert, actor) }))
}
