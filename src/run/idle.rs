//! Takes out of a statement's journal the updates of rows that no constraint or fold can notice.

use super::gate;
use super::journal::{Event, Journal};
use crate::catalog;
use crate::pg::error::Result;
use crate::pg::trigger::Operation;
use crate::pg::{progress, snapshot};
use crate::store::locks;
use crate::store::{Tables, claims};
use chase_engine::{Atom, Effect, NullId, Program};
use rustc_hash::{FxHashMap, FxHashSet};

/// For each event, what the change of each of its rows comes to, if it is an update.
type Effects = Vec<Vec<Effect>>;

pub fn drop_updates(journal: &mut Journal) -> Result<()> {
    // A deletion may not give up a row that its own statement has written.
    let has = |operation| journal.events().any(|event| event.operation == operation && !event.is_empty());
    if !has(Operation::Update) || has(Operation::Delete) {
        return Ok(());
    }
    let mut effects = effects(journal, &catalog::current()?.program);
    forget_labels(journal, &mut effects)?;
    let mut additions = Vec::new();
    for (event, effects) in journal.events_mut().zip(effects).filter(|(_, effects)| !effects.is_empty()) {
        let mut added = Event { is_net: event.is_net, ..Event::new(event.relation, Operation::Insert, &event.actor) };
        let rows = std::mem::take(&mut event.old).into_iter().zip(std::mem::take(&mut event.new));
        for ((old, new), effect) in rows.zip(effects) {
            match effect {
                Effect::None => {}
                Effect::Addition => added.new.push(new),
                Effect::Filling | Effect::Replacement => {
                    event.old.push(old);
                    event.new.push(new);
                }
            }
        }
        additions.push(added);
    }
    additions.into_iter().for_each(|event| journal.push(event));
    Ok(())
}

/// An update that shares an atom with another write tells which row became which, and stays, unless all are idle.
fn effects(journal: &Journal, program: &Program) -> Effects {
    let of_event = |event: &Event| {
        let rows = event.old.iter().zip(&event.new).filter(|_| event.is_plain_update());
        rows.map(|(old, new)| program.effect(old, new)).collect()
    };
    let mut effects: Effects = journal.events().map(of_event).collect();
    let (mut counts, mut busy) = (FxHashMap::<_, usize>::default(), FxHashSet::default());
    let mut unknown = FxHashSet::from_iter(journal.load.as_ref().map(|load| load.table.id));
    for (event, effects) in journal.events().zip(&effects).filter(|(event, _)| !event.is_empty()) {
        *counts.entry(event.relation).or_default() += 1;
        busy.extend((effects.is_empty() || effects.iter().any(|it| *it != Effect::None)).then_some(event.relation));
        unknown.extend((effects.is_empty() && event.operation != Operation::Insert).then_some(event.relation));
    }
    // For each atom, the one event that has it.
    let mut owners: FxHashMap<&Atom, Option<usize>> = FxHashMap::default();
    for (number, event) in
        journal.events().enumerate().filter(|(_, it)| busy.contains(&it.relation) && counts[&it.relation] > 1)
    {
        for atom in event.old.iter().chain(&event.new) {
            owners.entry(atom).or_insert(Some(number)).take_if(|owner| *owner != number);
        }
    }
    for (event, effects) in journal.events().zip(&mut effects) {
        for ((old, new), effect) in event.old.iter().zip(&event.new).zip(effects) {
            if unknown.contains(&event.relation) || [old, new].iter().any(|atom| owners.get(atom) == Some(&None)) {
                *effect = Effect::Replacement;
            }
        }
    }
    effects
}

/// Where a filling takes away labels that occur nowhere else, forgetting them is all there is to do.
fn forget_labels(journal: &Journal, effects: &mut Effects) -> Result<()> {
    // The null index knows nothing yet of the statement's own rows.
    let written: FxHashSet<NullId> = journal.events().flat_map(|event| &event.new).flat_map(Atom::nulls).collect();
    let rows = journal.events().zip(effects).flat_map(|(event, effects)| event.old.iter().zip(effects));
    let mut fillings: Vec<(&Atom, &mut Effect)> = rows
        .filter(|(old, effect)| **effect == Effect::Filling && !old.nulls().any(|label| written.contains(&label)))
        .collect();
    if fillings.is_empty() || journal.load.is_some() || journal.disturbed {
        return Ok(());
    }
    gate::writer()?;
    locks::in_step(|catalog, step| {
        let mut tables = Tables::new(catalog, &journal.constants, Some(step));
        fillings.iter().for_each(|(old, _)| claims::note_lost(&tables, old));
        tables.secure()?;
        // A snapshot that is behind must come to the same result, which takes the engine to tell.
        if !snapshot::is_behind() {
            for (old, effect) in &mut fillings {
                progress::tick()?;
                if tables.forget_if_alone(old)? {
                    **effect = Effect::None;
                }
            }
        }
        tables.close();
        Ok(())
    })
}
