//! Previews: the net change of an update, with a reason for each atom.

use super::read;
use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::format::request::{Reached, Request, select};
use crate::pg::call::{Call, Reply};
use crate::pg::error::Result;
use crate::pg::heap::Visibility;
use crate::pg::rights::Right;
use crate::store::{Engine, parents, placeholders};
use chase_engine::{Cause, Change, NullId, Obstacle};
use std::collections::BTreeMap;

fn reason(printer: Printer, cause: &Cause) -> String {
    match cause {
        Cause::Requested => "It is in the request.".into(),
        Cause::Required(found) => format!("It is required by {}.", printer.matched(found)),
        Cause::Replaces(found, lost) => format!("It replaces {} for {}.", printer.atom(lost), printer.matched(found)),
        Cause::GivenUp(found, lost, obstacle) => {
            let why_not = match obstacle {
                Obstacle::Barred(atom) => format!("bring back {}", printer.atom(atom)),
                Obstacle::TooDeep(atom) => format!("run too deep, at {}", printer.atom(atom)),
            };
            format!(
                "It is given up by {}, which needs {}; a replacement would {why_not}.",
                printer.matched(found),
                printer.atom(lost)
            )
        }
        Cause::Folded(image) => format!("It folds onto {}.", printer.atom(image)),
        Cause::Filled(null, value) => format!("{null} becomes {}.", printer.term(*value)),
    }
}

/// The change that a request asks for, and the names of its nulls.
type Asked = (Change, BTreeMap<NullId, String>);

fn preview(call: &Call, catalog: &Catalog, ask: fn(Reached, &mut Engine) -> Result<Asked>) -> Result<Reply> {
    let (text, mut rows) = (Call::required(call.json(0), "request")?, call.rows());
    let request = Request::parse(&text)?;
    read(catalog, |engine, printer| {
        engine.keep_causes();
        let (change, names) = ask(request.reach(catalog, Right::Select)?, engine)?;
        let inserted = change.inserted.clone();
        engine.apply(change)?;
        for (rule, atom) in inserted
            .iter()
            .flat_map(|atom| catalog.program.adopted_on(atom.relation).iter().map(move |rule| (*rule, atom)))
        {
            parents::wanted(catalog, rule, atom, printer.constants)?.map_or(Ok(()), |key| engine.supply(rule, &key))?;
        }
        let printer = printer.with_names(&names);
        engine.finish().map_err(|error| printer.error(error.into()))?;
        engine.explanation().iter().try_for_each(|(atom, inserted, cause)| {
            rows.push(&[
                Reply::Text(if *inserted { "insert" } else { "delete" }.into()),
                Reply::Table(printer.catalog.table(atom.relation).oid),
                Reply::Json(printer.json_row(atom)),
                Reply::Text(reason(printer, cause)),
            ])
        })
    })?;
    Ok(Reply::Nothing)
}

pub fn insert(call: &Call, catalog: &Catalog) -> Result<Reply> {
    preview(call, catalog, |request, engine| {
        let insertion = request.insertion(engine.store().constants, true)?;
        let names = insertion.names().map(|(name, null)| (null, name)).collect();
        Ok((Change { inserted: insertion.atoms(engine)?, ..Change::default() }, names))
    })
}

pub fn delete(call: &Call, catalog: &Catalog) -> Result<Reply> {
    preview(call, catalog, |request, engine| {
        let (catalog, constants) = (engine.store().catalog, engine.store().constants);
        let mut barred = request.selectors(constants)?;
        let deleted = select(engine, &barred)?.concat();
        barred.extend(placeholders::selectors(catalog, Visibility::Snapshot, &deleted, constants)?);
        Ok((Change { deleted, barred, ..Change::default() }, BTreeMap::new()))
    })
}
