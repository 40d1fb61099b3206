//! The functions and triggers that change rows.

pub mod journal;
mod net;
mod report;
pub mod session;
pub mod statement;
pub mod sweep;

use crate::error::Result;
use crate::pg::call::{Call, Reply};
use crate::pg::object::Right;
use crate::request::{Names, Purpose, Request};
use chase_engine::Change;
pub use report::Report;
use session::{Engine, Session};

fn request(call: &Call, number: usize) -> Result<String> {
    Call::required(call.json(number), "request")
}

/// Runs one round and reports it. An empty request takes no lock.
fn run(is_empty: bool, change: impl FnOnce(&mut Engine, &mut Names) -> Result<Change>) -> Result<Reply> {
    if is_empty {
        return Ok(Reply::Json(Report::default().json(&*crate::catalog::current()?)));
    }
    let mut session = Session::reporting(crate::lock::writer()?);
    session.round(&Default::default(), |engine, names| {
        let change = change(engine, names)?;
        Ok(engine.apply(change)?)
    })?;
    Ok(session.report())
}

pub fn insert(call: &Call) -> Result<Reply> {
    let text = request(call, 0)?;
    let request = Request::parse(&text)?;
    run(request.is_empty(), |engine, names| {
        Ok(Change { inserted: request.atoms(engine, Purpose::Update(Right::Insert), names)?, ..Change::default() })
    })
}

pub fn delete(call: &Call) -> Result<Reply> {
    let text = request(call, 0)?;
    let request = Request::parse(&text)?;
    run(request.is_empty(), |engine, _| {
        let (barred, deleted) = request.matches(engine, Right::Delete)?;
        Ok(Change { deleted, barred, ..Change::default() })
    })
}

pub fn replace(call: &Call) -> Result<Reply> {
    let (old, new) = (request(call, 0)?, request(call, 1)?);
    let (old, new) = (Request::parse(&old)?, Request::parse(&new)?);
    run(old.is_empty() && new.is_empty(), |engine, names| {
        let (barred, mut replaced) = old.matches(engine, Right::Write)?;
        let mut inserted = new.atoms(engine, Purpose::Update(Right::Write), names)?;
        let pairs = engine.pair(&mut replaced, &mut inserted)?;
        Ok(Change { inserted, replaced, pairs, barred, ..Change::default() })
    })
}

pub fn repair(_: &Call) -> Result<Reply> {
    let mut session = Session::reporting(crate::lock::writer()?.sound()?);
    sweep::repair(&mut session)?;
    Ok(session.report())
}
