//! What a journal's row changes come to, as a change of atoms.

use super::journal::Journal;
use super::session::Engine;
use crate::error::Result;
use crate::pg::trigger::Operation;
use crate::store::write::Edit;
use crate::watch;
use chase_engine::{Atom, Change};
use rustc_hash::{FxHashMap, FxHashSet};

#[derive(Default)]
struct Tally {
    /// Rows gained, beyond those that the engine meant to write.
    rows: i64,
    /// A DELETE took a row, so the atom's going may cascade.
    deleted: bool,
}

/// The atoms whose rows came or went without the engine's knowledge.
#[derive(Default)]
pub struct Net {
    /// In the order in which they were first met.
    atoms: Vec<(Atom, Tally)>,
    pairs: Vec<(Atom, Atom)>,
    disturbed: bool,
}

impl Net {
    /// `meant` are the engine's own writes, if the journal is of those.
    pub fn of(journal: &Journal, meant: &[Edit]) -> Result<Self> {
        let mut tallies: FxHashMap<&Atom, (usize, Tally)> = FxHashMap::default();
        let mut count = |atom, rows, deleted| {
            let next = tallies.len();
            let (_, tally) = tallies.entry(atom).or_insert((next, Tally::default()));
            tally.rows += rows;
            tally.deleted |= deleted;
            watch::tick()
        };
        for event in journal.events() {
            event.old.iter().try_for_each(|atom| count(atom, -1, event.operation == Operation::Delete))?;
            event.new.iter().try_for_each(|atom| count(atom, 1, false))?;
        }
        // Where triggers are off, as under session_replication_role, the writes are taken as meant.
        let watched: FxHashSet<_> = journal.events().map(|event| event.relation).collect();
        for edit in
            meant.iter().filter(|edit| edit.old.or(edit.new).is_some_and(|atom| watched.contains(&atom.relation)))
        {
            edit.old.into_iter().try_for_each(|atom| count(atom, 1, false))?;
            edit.new.into_iter().try_for_each(|atom| count(atom, -1, false))?;
        }
        let fills = |old: &Atom| old.nulls().next().is_some() && tallies[old].1.rows < 0;
        let updates = || {
            journal
                .events()
                .filter(|event| event.old.len() == event.new.len())
                .flat_map(|event| event.old.iter().zip(&event.new))
        };
        // A user's trigger may update the row again, and its last value counts.
        let mut passing: FxHashMap<&Atom, &Atom> =
            updates().filter(|(old, _)| tallies[old].1.rows == 0 && journal.events().nth(1).is_some()).collect();
        let mut last = |new| std::iter::successors(Some(new), |atom| passing.remove(*atom)).last().unwrap_or(new);
        let pairs =
            updates().filter(|(old, _)| fills(old)).map(|(old, new)| (old.clone(), last(new).clone())).collect();
        let mut atoms: Vec<_> = tallies.into_iter().filter(|(_, (_, tally))| tally.rows != 0).collect();
        atoms.sort_unstable_by_key(|(_, (order, _))| *order);
        let atoms = atoms.into_iter().map(|(atom, (_, tally))| (atom.clone(), tally)).collect();
        Ok(Self { atoms, pairs, disturbed: journal.disturbed })
    }

    pub fn is_empty(&self) -> bool {
        self.atoms.is_empty()
    }

    /// An atom goes only with its last row, so each one that lost a row is looked up.
    pub fn change(self, engine: &mut Engine) -> Result<Change> {
        let mut change = Change { pairs: self.pairs, written: true, ..Change::default() };
        for (atom, tally) in self.atoms {
            let gained = tally.rows > 0;
            match (gained, if gained && !self.disturbed { true } else { engine.contains(&atom)? }) {
                (true, true) => change.inserted.push(atom),
                (false, false) if tally.deleted => change.deleted.push(atom),
                (false, false) => change.replaced.push(atom),
                _ => {}
            }
        }
        Ok(change)
    }
}
