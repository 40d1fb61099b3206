//! The replacements made so far, with what each one relied on.
//!
//! By definition, giving up an atom forgets all replacements. Redoing just those that saw
//! something that has changed since gives the same result, without a restart for each atom.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::barred::Shape;
use crate::atom_cache::AtomId;
use crate::instance::{Instance, Reads};
use crate::{Probe, RelationId, Result, Store};

/// The number of a broken match.
pub(super) type MatchId = usize;
type Matches = SmallVec<[MatchId; 2]>;

/// What one replacement did to the instance.
#[derive(Default)]
pub(super) struct Effect {
    pub added: Vec<AtomId>,
    /// The atoms of earlier replacements that its equalities rewrote.
    pub displaced: Vec<AtomId>,
    /// An equality is left that would change more than replacements.
    pub is_unfinished: bool,
}

/// The lists may name replacements that were undone since, which costs at most a needless redo.
#[derive(Default)]
pub(super) struct Trials {
    effects: FxHashMap<MatchId, Effect>,
    owner: FxHashMap<AtomId, MatchId>,
    saw: FxHashMap<AtomId, Matches>,
    made_shape: FxHashMap<Shape, Matches>,
    probed: FxHashMap<(RelationId, Probe), Matches>,
    /// Which columns the probes of a relation have bound.
    probe_columns: FxHashMap<RelationId, Vec<Vec<bool>>>,
}

fn note(matches: &mut Matches, id: MatchId) {
    if matches.last() != Some(&id) {
        matches.push(id);
    }
}

impl Trials {
    /// `shapes` has that of each added atom.
    pub fn keep<S: Store>(
        &mut self,
        instance: &mut Instance<S>,
        id: MatchId,
        effect: Effect,
        shapes: Vec<Shape>,
        reads: Reads,
    ) {
        for (atom, shape) in effect.added.iter().zip(shapes) {
            instance.state_mut(*atom).replacement = true;
            self.owner.insert(*atom, id);
            note(self.made_shape.entry(shape).or_default(), id);
        }
        self.effects.insert(id, effect);
        reads.atoms.into_iter().for_each(|atom| note(self.saw.entry(atom).or_default(), id));
        for (relation, probe) in reads.probes {
            let known = self.probe_columns.entry(relation).or_default();
            if !known.iter().any(|bound| bound.iter().copied().eq(probe.iter().map(Option::is_some))) {
                known.push(probe.iter().map(Option::is_some).collect());
            }
            note(self.probed.entry((relation, probe)).or_default(), id);
        }
    }

    pub fn all(&self) -> Vec<MatchId> {
        self.effects.keys().copied().collect()
    }

    /// All atoms of the replacements, if one of them has left an equality.
    pub fn unfinished(&self) -> Vec<AtomId> {
        let is_unfinished = self.effects.values().any(|effect| effect.is_unfinished);
        if is_unfinished { self.owner.keys().copied().collect() } else { Vec::new() }
    }

    pub fn owner(&self, atom: AtomId) -> Option<MatchId> {
        self.owner.get(&atom).copied()
    }

    pub fn that_saw(&mut self, atom: AtomId) -> Matches {
        self.saw.remove(&atom).unwrap_or_default()
    }

    pub fn that_made(&mut self, shape: &Shape) -> Matches {
        self.made_shape.remove(shape).unwrap_or_default()
    }

    /// Those that would have seen the atom, had it been there.
    pub fn that_missed<S: Store>(&self, instance: &Instance<S>, atom: AtomId) -> Vec<MatchId> {
        let probe =
            |bound: &Vec<bool>| bound.iter().zip(instance.terms(atom)).map(|(b, term)| b.then_some(*term)).collect();
        let probes = self.probe_columns.get(&atom.relation).into_iter().flatten().map(probe);
        probes.filter_map(|probe| self.probed.get(&(atom.relation, probe))).flatten().copied().collect()
    }

    /// Undoes the replacements and those built on them, and returns them all.
    pub fn undo<S: Store>(&mut self, instance: &mut Instance<S>, mut pending: Vec<MatchId>) -> Result<Vec<MatchId>> {
        let mut undone = Vec::new();
        while let Some(id) = pending.pop() {
            let Some(effect) = self.effects.remove(&id) else { continue };
            undone.push(id);
            for atom in &effect.added {
                self.owner.remove(atom);
                pending.extend(self.that_saw(*atom));
            }
            self.take_back(instance, effect)?;
        }
        Ok(undone)
    }

    pub fn take_back<S: Store>(&self, instance: &mut Instance<S>, effect: Effect) -> Result<()> {
        effect.added.into_iter().try_for_each(|atom| instance.remove(atom))?;
        let mut owned = effect.displaced.into_iter().filter(|atom| self.owner.contains_key(atom));
        owned.try_for_each(|atom| instance.set_present(atom, true))
    }
}
