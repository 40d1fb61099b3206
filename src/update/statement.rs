//! Plain SQL on a registered table: one update for each statement.

use super::journal::{self, Event, Journal};
use super::net::Net;
use super::session::Session;
use super::sweep;
use crate::catalog::table::Table;
use crate::error::{Error, Result};
use crate::pg::call::{Call, Reply};
use crate::pg::object::{self, Right};
use crate::pg::trigger::{Operation, Trigger};
use crate::store::stream::{Stream, batch_size};
use crate::words::Words;
use crate::{lock, settings};
use chase_engine::{Constants, Limit};
use std::rc::Rc;

const ROWS_PER_FETCH: usize = 1024;

pub fn fired(call: &Call) -> Result<Reply> {
    let trigger = call.trigger()?;
    // Taken before the statement locks any row, so that writers cannot deadlock over rows.
    let catalog = lock::writer()?;
    let Some(root) = catalog.root(trigger.table()).filter(|_| !trigger.is_for_row()) else { return Ok(Reply::Nothing) };
    catalog.require_sound(root)?;
    let table = catalog.registered(root)?;
    if trigger.is_before() {
        table.require_all_rows()?;
        journal::open_write();
        return Ok(Reply::Nothing);
    }
    let event = |constants: &Constants| {
        event(&trigger, table, constants).map_err(|error| Words::new(&catalog, constants).error(error))
    };
    let Some(mut journal) = journal::close_write() else {
        journal::record(event(&journal::constants())?);
        return Ok(Reply::Nothing);
    };
    let mut session = Session::new(catalog.clone());
    object::as_user(journal.user, || {
        if trigger.operation() == Operation::Insert && trigger.new_rows().count() > batch_size() {
            let rows = || Ok(Stream::transition(table, &trigger, trigger.new_rows()));
            sweep::index_loaded(&catalog, &rows)?;
            settle(&mut session, &journal)?;
            sweep::chase_loaded(&mut session, &rows)
        } else {
            journal.push(event(&journal.constants)?);
            settle(&mut session, &journal)
        }
    })?;
    Ok(Reply::Nothing)
}

fn settle(session: &mut Session, journal: &Journal) -> Result<()> {
    if journal.disturbed {
        session.distrust();
    }
    session.settle(&journal.constants, Net::of(journal, &[])?)?;
    let truncated: Vec<_> =
        journal.events().filter(|event| event.operation == Operation::Truncate).map(|event| event.relation).collect();
    if truncated.is_empty() { Ok(()) } else { sweep::after_truncation(session, &truncated) }
}

fn event(trigger: &Trigger, table: &Rc<Table>, constants: &Constants) -> Result<Event> {
    let mut event = Event { relation: table.id, operation: trigger.operation(), old: Vec::new(), new: Vec::new() };
    let paired = trigger.old_rows().count() == trigger.new_rows().count();
    let [mut old_rows, mut new_rows] =
        [trigger.old_rows(), trigger.new_rows()].map(|rows| Stream::transition(table, trigger, rows));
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
        let most = settings::MAX_CHANGES.get() as usize;
        if event.old.len() + event.new.len() > most {
            return Err(Error::Engine(Limit::Changes(most).into()));
        }
    }
    // Messages may show these rows.
    if !event.old.is_empty() {
        table.require(Right::Select)?;
    }
    Ok(event)
}
