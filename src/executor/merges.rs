//! Makes sure that users' triggers have let merged rows take their values.

use chase_engine::{Atom, Heir, Passage, Rejection};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::access::write::edit::Edit;
use crate::catalog::Catalog;
use crate::pg::error::{Error, Result};
use crate::pg::trigger::Operation;
use crate::triggers::event::Event;

/// The row that gave a value may be deleted by now, so the value would be lost. `events` are what came of the `meant` writes.
pub fn require_written<'e>(
    catalog: &Catalog,
    heirs: &[Heir],
    meant: &[Edit],
    events: impl Iterator<Item = &'e Event>,
) -> Result<()> {
    let is_watched = |heir: &&Heir| catalog.table(heir.new.relation).description.has_triggers;
    let merges = heirs.iter().filter(|heir| matches!(heir.passage, Passage::Merge { .. })).filter(is_watched);
    let merged: FxHashSet<&Atom> = merges.map(|heir| &heir.new).collect();
    if merged.is_empty() {
        return Ok(());
    }
    let (mut seen, mut became) = (FxHashSet::default(), FxHashMap::<&Atom, Vec<&Atom>>::default());
    for event in events.filter(|event| event.operation == Operation::Update) {
        seen.insert(event.relation);
        event.old.iter().zip(&event.new).for_each(|(old, new)| became.entry(old).or_default().push(new));
    }
    let updates = meant.iter().filter_map(|edit| edit.old.zip(edit.new));
    // Where triggers are off, the writes are as meant.
    for (old, heir) in updates.filter(|(_, new)| merged.contains(new) && seen.contains(&new.relation)) {
        let is_filled = |new: &&Atom| {
            (0..old.terms.len()).all(|at| old.terms[at] == heir.terms[at] || old.terms[at] != new.terms[at])
        };
        if !became.get(old).is_some_and(|all| all.iter().any(is_filled)) {
            let detail = "A trigger keeps the row from taking the values that an equality gives it.".into();
            let hint = "Let the trigger pass an UPDATE that fills in unknowns.";
            return Err(Error::Engine(
                Rejection::WouldLose { old: old.clone(), heir: heir.clone(), detail, hint }.into(),
            ));
        }
    }
    Ok(())
}
