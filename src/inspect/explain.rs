//! Previews: the net change of an update, with a reason for each atom.

use super::read;
use crate::error::Result;
use crate::pg::call::{Call, Reply};
use crate::pg::object::Right;
use crate::request::{Names, Purpose, Request};
use crate::update::session::Engine;
use crate::words::Words;
use chase_engine::{Cause, Change, Obstacle};

fn reason(words: Words, cause: &Cause) -> String {
    match cause {
        Cause::Requested => "It is in the request.".into(),
        Cause::Required(found) => format!("It is required by {}.", words.matched(found)),
        Cause::Replaces(found, lost) => format!("It replaces {} for {}.", words.atom(lost), words.matched(found)),
        Cause::GivenUp(found, lost, obstacle) => {
            let why_not = match obstacle {
                Obstacle::Barred(atom) => format!("bring back {}", words.atom(atom)),
                Obstacle::TooDeep(atom) => format!("run too deep, at {}", words.atom(atom)),
            };
            format!(
                "It is given up by {}, which needs {}; a replacement would {why_not}.",
                words.matched(found),
                words.atom(lost)
            )
        }
        Cause::Folded(image) => format!("It folds onto {}.", words.atom(image)),
        Cause::Filled(null, value) => format!("{null} becomes {}.", words.term(*value)),
    }
}

fn preview(call: &Call, change: impl FnOnce(&Request, &mut Engine, &mut Names) -> Result<Change>) -> Result<Reply> {
    let (text, mut rows) = (Call::required(call.json(0), "request")?, call.rows());
    let request = Request::parse(&text)?;
    read(|engine, words| {
        engine.keep_causes();
        let mut names = Names::new();
        let change = change(&request, engine, &mut names)?;
        engine.apply(change)?;
        let names = names.into_iter().map(|(name, null)| (null, name)).collect();
        let words = Words { names: Some(&names), ..words };
        engine.finish().map_err(|error| words.error(error.into()))?;
        engine.explanation().iter().try_for_each(|(atom, inserted, cause)| {
            rows.push(&[
                Reply::Text(if *inserted { "insert" } else { "delete" }.into()),
                Reply::Table(words.catalog.table(atom.relation).oid),
                Reply::Json(words.json_row(atom)),
                Reply::Text(reason(words, cause)),
            ])
        })
    })?;
    Ok(Reply::Nothing)
}

pub fn insert(call: &Call) -> Result<Reply> {
    preview(call, |request, engine, names| {
        Ok(Change { inserted: request.atoms(engine, Purpose::Preview, names)?, ..Change::default() })
    })
}

pub fn delete(call: &Call) -> Result<Reply> {
    preview(call, |request, engine, _| {
        let (barred, deleted) = request.matches(engine, Right::Select)?;
        Ok(Change { deleted, barred, ..Change::default() })
    })
}
