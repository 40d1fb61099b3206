//! The functions and triggers that change rows.

pub mod journal;
mod net;
mod report;
pub mod session;
pub mod statement;
pub mod sweep;

use crate::catalog;
use crate::error::{Code, Result};
use crate::pg::call::{Call, Reply};
use crate::pg::rights::Right;
use crate::request::{Insertion, Request, select};
use chase_engine::{Change, Constants};
use net::Net;
use session::Session;
use std::rc::Rc;

fn request(call: &Call, number: usize) -> Result<String> {
    Call::required(call.json(number), "request")
}

/// The report of a call that has nothing to do, and takes no lock.
pub fn no_change() -> Result<Reply> {
    Session::default().report()
}

/// Reads the atoms to insert. Columns' defaults are users' code, and what they write comes first.
fn insertion(session: &mut Session, request: &Request, right: Right, constants: &Rc<Constants>) -> Result<Insertion> {
    let request = catalog::with_current(|catalog| request.reach(catalog, right))?;
    let (insertion, journal) = journal::capture(constants, || request.insertion(constants, false))?;
    session.settle(constants, &Net::of(journal.events(), journal.disturbed, &[])?)?;
    session.names = insertion.names().collect();
    Ok(insertion)
}

pub fn insert(call: &Call) -> Result<Reply> {
    let text = request(call, 0)?;
    let request = Request::parse(&text)?;
    if request.is_empty() {
        return no_change();
    }
    let (mut session, constants) = (Session::reporting()?, Rc::default());
    let insertion = insertion(&mut session, &request, Right::Insert, &constants)?;
    session.round(&constants, &mut |engine| {
        let inserted = insertion.atoms(engine)?;
        Ok(engine.apply(Change { inserted, ..Change::default() })?)
    })?;
    session.report()
}

pub fn delete(call: &Call) -> Result<Reply> {
    let text = request(call, 0)?;
    let request = Request::parse(&text)?;
    if request.is_empty() {
        return no_change();
    }
    let (mut session, constants) = (Session::reporting()?, Rc::default());
    session.round(&constants, &mut |engine| {
        let barred = request.reach(engine.store().catalog, Right::Delete)?.selectors(&constants)?;
        let deleted = select(engine, &barred)?.concat();
        Ok(engine.apply(Change { deleted, barred, ..Change::default() })?)
    })?;
    session.report()
}

pub fn replace(call: &Call) -> Result<Reply> {
    let (old, new) = (request(call, 0)?, request(call, 1)?);
    let (old, new) = (Request::parse(&old)?, Request::parse(&new)?);
    if old.is_empty() && new.is_empty() {
        return no_change();
    }
    let (mut session, constants) = (Session::reporting()?, Rc::default());
    let insertion = insertion(&mut session, &new, Right::Write, &constants)?;
    session.round(&constants, &mut |engine| {
        let barred = old.reach(engine.store().catalog, Right::Write)?.selectors(&constants)?;
        let matches = select(engine, &barred)?;
        let (mut replaced, mut inserted) = (matches.concat(), insertion.atoms(engine)?);
        let listed =
            |relation| barred.iter().zip(&matches).all(|(row, atoms)| row.relation != relation || atoms.len() == 1);
        let pairs = engine.pair(&mut replaced, &mut inserted, &listed)?;
        Ok(engine.apply(Change { inserted, replaced, pairs, barred, ..Change::default() })?)
    })?;
    session.report()
}

pub fn repair(_: &Call) -> Result<Reply> {
    let catalog = catalog::current()?;
    catalog.require_all_sound()?;
    if catalog.tables.is_empty() {
        return no_change();
    } else if !catalog.tables.values().any(|table| table.may(Right::Write)) {
        let error = Code::Denied.error("permission denied to repair the relations");
        return Err(error.hint("It holds up all writers, so it needs the right to write a registered table."));
    }
    let mut session = Session::reporting()?;
    catalog::current()?.require_all_sound()?;
    sweep::repair(&mut session)?;
    session.report()
}
