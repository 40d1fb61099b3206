//! Plain SQL on a registered table: one update for each statement.

use super::journal::{self, Event, Journal, Load};
use super::net::Net;
use super::session::Session;
use super::sweep;
use crate::catalog::table::{Table, require_all_rows};
use crate::catalog::{self, Catalog};
use crate::error::{Code, Result};
use crate::pg::call::{Call, Reply};
use crate::pg::rights::Actor;
use crate::pg::spi::Mode;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{guard, object};
use crate::store::stream::{Stream, batch_size, in_one_batch};
use crate::value::Type;
use crate::words::too_many_changes;
use crate::{lock, settings};
use chase_engine::{Atom, Constants};
use std::rc::Rc;

const ROWS_PER_FETCH: usize = 1024;
/// Triggers fire in the order of their names, and this one sorts before users' own.
pub const FIRST_TRIGGER: &str = "!chase_update_first";
pub const BEFORE_TRIGGER: &str = "chase_update_before";
/// Queues the trigger on this table behind all that the statement in progress has yet to fire.
const RESUME: &str = "DELETE FROM @schema@.chase_turns WHERE false";

pub fn fired(call: &Call) -> Result<Reply> {
    let (trigger, catalog) = (call.trigger()?, catalog::current()?);
    if trigger.is_for_row() {
        return Ok(Reply::Nothing);
    } else if trigger.is_before() {
        before(&trigger, &catalog)?;
    } else if trigger.table() != catalog.home.turns {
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
    registered(&*lock::writer()?, root)?;
    require_all_rows(root)?;
    let may_cascade = matches!(trigger.operation(), Operation::Update | Operation::Delete);
    let actor = Actor::current(may_cascade.then(|| trigger.table()));
    journal::open_write((trigger.table(), trigger.operation()), Rc::new(actor));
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
        journal::open_write((catalog.home.turns, Operation::Delete), Rc::new(Actor::current(None)));
        catalog.home.run(RESUME, Mode::WriteWithinStatement, &[]).map(drop)
    }
}

fn finish(mut journal: Journal) -> Result<()> {
    let mut session = Session::new()?;
    match journal.load.take() {
        Some(load) => settle_load(&mut session, &journal, &load)?,
        None => settle(&mut session, &journal, &Net::of(journal.events(), journal.disturbed, &[])?)?,
    }
    session.tell_of_given_up()
}

fn settle(session: &mut Session, journal: &Journal, nets: &[Net]) -> Result<()> {
    if journal.disturbed {
        session.distrust();
    }
    session.settle(&journal.constants, nets)?;
    let mut truncations: Vec<&Event> =
        journal.events().filter(|event| event.operation == Operation::Truncate).collect();
    while let Some(Event { actor, .. }) = truncations.first().copied() {
        let own = truncations.extract_if(.., |event| event.actor == *actor).map(|event| event.relation);
        let relations: Vec<_> = own.collect();
        actor.run(|| sweep::after_truncation(session, &relations))?;
    }
    Ok(())
}

fn settle_load(session: &mut Session, journal: &Journal, load: &Load) -> Result<()> {
    let (Load { table, actor, .. }, constants) = (load, journal.constants.clone());
    let rows = || [Ok(Stream::transition(table, load.rows.clone()))];
    let with_unknowns = actor.run(|| sweep::index(rows()))?.with_unknowns;
    let nets = Net::of(journal.events(), journal.disturbed, &[])?;
    let is_alone =
        journal.events().all(|event| event.operation != Operation::Truncate && event.old.len() + event.new.len() == 0);
    let whole = |session: &mut Session| {
        let new = in_one_batch(rows(), &constants)?;
        let last =
            Event { relation: table.id, operation: Operation::Insert, actor: actor.clone(), old: Vec::new(), new };
        let nets = Net::of(journal.events().chain([&last]), journal.disturbed, &[])?;
        drop(last);
        settle(session, journal, &nets)
    };
    let order_matters = !is_alone || sweep::order_matters(&[table.id], with_unknowns)?;
    sweep::whole_or_in_batches(session, order_matters, whole, |session| {
        session.keeping_out(&constants, &nets, |session| {
            settle(session, journal, &nets)?;
            if session.given_up.contains_key(&table.id) {
                let message =
                    format!("the statement is too large to both insert rows of {} and give some up", table.name());
                return Err(Code::Limit
                    .error(message)
                    .hint("Delete in a statement of its own, or raise chase_update.max_memory."));
            }
            actor.run(|| sweep::in_rounds(session, rows(), &sweep::insert))
        })
    })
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
        if event.old.len() + event.new.len() > settings::MAX_CHANGES.get() as usize {
            return Err(too_many_changes());
        }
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
