//! What an `UPDATE` or `DELETE` means for the placeholders of its table.

use super::gate;
use super::journal::{self, Event};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::rights::Actor;
use crate::pg::trigger::{Operation, Trigger};
use crate::store::locks::{self, Sides, Topic};
use crate::store::placeholders::Placeholders;
use crate::store::rows;
use crate::store::stream::Stream;
use chase_engine::{Constants, Selector};
use std::rc::Rc;

const ROWS_AT_A_TIME: usize = 1024;

/// After an UPDATE: a row that has taken another key is in the way of a placeholder with that key.
pub fn claim_new_keys(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let [mut old_rows, mut new_rows] = [trigger.old_rows(), trigger.new_rows()]
        .map(|rows| Stream::transition(table, rows).only(|column| table.has_in_key(column)));
    let mut more = !locks::is_alone();
    while more {
        let (constants, mut old, mut new) = (Constants::default(), Vec::new(), Vec::new());
        more = old_rows.fetch(ROWS_AT_A_TIME, &constants, &mut old)?
            | new_rows.fetch(ROWS_AT_A_TIME, &constants, &mut new)?;
        if old != new {
            gate::writer()?;
            let moved = new.iter().enumerate().filter(|(at, atom)| old.get(*at) != Some(atom));
            locks::take(|needs| {
                moved.for_each(|(_, atom)| needs.over(catalog, &constants).keys(Topic::Made, Sides::READ, atom))
            });
        }
    }
    Ok(())
}

/// After an UPDATE or DELETE: its rows are placeholders no more, unless a foreign key's action
/// updated them. Returns what would bring back those that it deleted.
pub fn forget_changed(
    trigger: &Trigger,
    catalog: &Catalog,
    table: &Rc<Table>,
    actor: &Rc<Actor>,
    is_cascade: bool,
) -> Result<Vec<Selector>> {
    let (is_owned, is_deferred, shared) =
        journal::with_top(|journal| (journal.owned, journal.is_deferred, journal.constants.clone()));
    if !(is_owned && trigger.operation() == Operation::Update || Placeholders::may_be_in(catalog, table)?) {
        return Ok(Vec::new());
    }
    let (is_paired, mut barred) = (trigger.old_rows().count() == trigger.new_rows().count(), Vec::new());
    let mut forgotten = Vec::new();
    let is_whole = table.description.attributes.iter().all(|it| it.generated || table.position(&it.name).is_some());
    Placeholders::with(&catalog.extension, |placeholders| {
        let [mut old_rows, mut new_rows] =
            [trigger.old_rows(), trigger.new_rows()].map(|rows| Stream::transition(table, rows));
        let mut more = true;
        while more {
            let constants = if catalog.program.is_inert(table.id) { Rc::default() } else { shared.clone() };
            let (mut old, mut new) = (Vec::new(), Vec::new());
            more = old_rows.fetch(ROWS_AT_A_TIME, &constants, &mut old)?;
            // One row that was no placeholder is the usual case, and its new values do not matter.
            if let ([atom], false) = (&old[..], is_owned)
                && !placeholders.has(atom, &constants)
            {
                break;
            }
            more |= new_rows.fetch(ROWS_AT_A_TIME, &constants, &mut new)?;
            for (at, atom) in old.iter().enumerate() {
                if !is_cascade && new.get(at).is_some_and(|new| new != atom) {
                    placeholders.forget_atom(atom, &constants)?;
                    continue;
                }
                match (placeholders.take(atom, &constants)?, new.get(at)) {
                    (Some(facts), None) if !catalog.program.is_inert(table.id) => {
                        barred.push(facts.selector(table, atom));
                        forgotten.extend(is_deferred.then(|| (atom.clone(), facts)));
                    }
                    (Some(mut facts), Some(new)) if is_cascade && is_paired => {
                        let columns = facts.key.keys().filter_map(|column| table.position(column));
                        if let Some(key) = rows::values_of(table, new, columns, &constants)? {
                            facts.key = key;
                            placeholders.put(new, &constants, &facts)?;
                        }
                    }
                    // It keeps its guard against deletion.
                    (Some(facts), Some(new)) if facts.member && is_whole && new == atom => {
                        placeholders.put(new, &constants, &facts)?
                    }
                    _ => {}
                }
            }
            let edited = new.iter().filter(|_| is_owned).map(|atom| (table.id, constants.fingerprint(&atom.terms)));
            journal::with_top(|journal| journal.edited.extend(edited));
        }
        Ok(())
    })?;
    if !forgotten.is_empty() {
        let event = Event { forgotten, ..Event::new(table.id, Operation::Delete, actor) };
        journal::with_top(|journal| journal.push(event));
    }
    Ok(barred)
}
