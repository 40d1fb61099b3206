//! The statement triggers of a registered table, which keep the journal of plain SQL.

use crate::catalog::extension::{BEFORE_TRIGGER, FIRST_TRIGGER};
use crate::catalog::table::{Table, require_all_rows};
use crate::catalog::value::Type;
use crate::catalog::{self, Catalog};
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Result};
use crate::pg::rights::Actor;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{guard, object, settings};
use crate::run::journal::{self, Event, Load};
use crate::run::lock;
use crate::run::statement::finish;
use crate::store::stream::{Stream, batch_size};
use chase_engine::{Atom, Constants};
use std::rc::Rc;

const ROWS_PER_FETCH: usize = 1024;

pub fn fired(call: &Call) -> Result<Reply> {
    let (trigger, catalog) = (call.trigger()?, catalog::current()?);
    if trigger.is_for_row() {
        return Ok(Reply::Nothing);
    } else if trigger.is_before() {
        before(&trigger, &catalog)?;
    } else if trigger.table() != catalog.extension.turns {
        after(&trigger, &catalog)?;
    } else if journal::close_write((trigger.table(), Operation::Delete)).is_some() {
        finish(journal::take())?;
    }
    Ok(Reply::Nothing)
}

fn registered(catalog: &Catalog, root: pgrx::pg_sys::Oid) -> Result<&Rc<Table>> {
    catalog.require_sound(root)?;
    catalog.registered(root)
}

fn before(trigger: &Trigger, catalog: &Catalog) -> Result<()> {
    // Of our two BEFORE triggers the earlier acts, unless the later is off.
    let fires = |name: &str| trigger.siblings().any(|other| other == name.as_bytes());
    let is = |name: &str| trigger.name() == name.as_bytes();
    if (is(FIRST_TRIGGER) && !fires(BEFORE_TRIGGER)) || (is(BEFORE_TRIGGER) && fires(FIRST_TRIGGER)) {
        return Ok(());
    }
    let Some(root) = catalog.root(trigger.table()) else {
        let name = object::table_name(trigger.table());
        guard::warn(
            &format!("{name} has the triggers of chase_update but is not registered, so no constraint is kept"),
            "A dump of the schema alone leaves out the rows of chase_relations and chase_constraints.",
            "Add the constraints again, or drop the triggers.",
        );
        return Ok(());
    };
    // Taken before the statement locks any row, so that writers cannot deadlock over rows.
    let table = registered(&*lock::writer()?, root)?.clone();
    require_all_rows(root)?;
    let may_cascade = matches!(trigger.operation(), Operation::Update | Operation::Delete);
    let actor = Actor::current(may_cascade.then(|| trigger.table()));
    journal::open_write((trigger.table(), trigger.operation()), Some(table), Rc::new(actor));
    Ok(())
}

fn after(trigger: &Trigger, catalog: &Catalog) -> Result<()> {
    let actor = journal::close_write((trigger.table(), trigger.operation()));
    let table = match (catalog.root(trigger.table()), &actor) {
        (Some(root), _) => registered(catalog, root)?,
        (None, None) => return Ok(()),
        (None, Some(_)) => {
            let name = object::table_name(trigger.table());
            let error =
                Code::BadState.error(format!("the statement writes {name} and removes it from chase_relations"));
            return Err(
                error.hint("Leave the tables of chase_update out of it. chase_unregister(table) ends a registration.")
            );
        }
    };
    let actor = actor.unwrap_or_else(|| Rc::new(Actor::current(None)));
    let (is_last, is_own, constants) =
        journal::with_top(|journal| (journal.is_complete(), journal.is_own_write(), journal.constants.clone()));
    if is_last && trigger.operation() == Operation::Insert && trigger.new_rows().count() > batch_size() {
        let load = Load { table: table.clone(), rows: trigger.new_rows(), actor };
        journal::with_top(|journal| journal.load = Some(load));
    } else {
        let event = event(trigger, table, actor, &constants)?;
        if !is_own {
            warn_of_new_labels(table, &event);
        }
        journal::with_top(|journal| journal.push(event));
    }
    if !is_last {
        Ok(())
    } else if trigger.siblings().last().is_none_or(|last| last == trigger.name()) {
        finish(journal::take())
    } else {
        // What users' later triggers write is part of this update.
        journal::open_write((catalog.extension.turns, Operation::Delete), None, Rc::new(Actor::current(None)));
        catalog.extension.queue_trigger()
    }
}

fn event(trigger: &Trigger, table: &Rc<Table>, actor: Rc<Actor>, constants: &Constants) -> Result<Event> {
    let mut event =
        Event { relation: table.id, operation: trigger.operation(), actor, old: Vec::new(), new: Vec::new() };
    let paired = trigger.old_rows().count() == trigger.new_rows().count();
    let [mut old_rows, mut new_rows] =
        [trigger.old_rows(), trigger.new_rows()].map(|rows| Stream::transition(table, rows));
    let (mut old, mut new, mut more) = (Vec::new(), Vec::new(), true);
    while more {
        more = old_rows.fetch(ROWS_PER_FETCH, constants, &mut old)?
            | new_rows.fetch(ROWS_PER_FETCH, constants, &mut new)?;
        if paired {
            // An UPDATE of other columns changes no atom.
            (old, new) = old.into_iter().zip(new).filter(|(old, new)| old != new).unzip();
        }
        event.old.append(&mut old);
        event.new.append(&mut new);
        settings::require_few_changes(event.old.len() + event.new.len())?;
    }
    Ok(event)
}

/// Arithmetic can take a number below zero, where it stops being one.
fn warn_of_new_labels(table: &Table, event: &Event) {
    for (at, column) in
        table.columns.iter().enumerate().filter(|(_, column)| matches!(column.type_, Type::Integer { .. }))
    {
        let turns = |(old, new): &(&Atom, &Atom)| old.terms[at].is_constant() && new.terms[at].null().is_some();
        if column.holds_labels() && event.old.iter().zip(&event.new).any(|pair| turns(&pair)) {
            guard::warn(
                &format!("the update turns a number in {} into a label", column.title),
                "Each negative number in this column is an unknown, and equal ones are the same unknown.",
                "To store negative numbers, register the column with \"null\" unknowns.",
            );
        }
    }
}
