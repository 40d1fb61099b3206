//! Tells the store what an update's result rests on, so that it can keep other writers from changing that.

use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::term::has_new_null;
use crate::{Probe, RelationId, Result, Store};

/// Past this many, the dead ends of a search are relied on whatever it finds.
const MOST_DEAD_ENDS: usize = 1024;

impl<S: Store> Instance<'_, S> {
    pub(crate) fn rely_on(&mut self, id: AtomId) {
        let state = self.state(id);
        if self.reliance.is_on && state.stored && !state.fresh && !state.relied_on {
            self.state_mut(id).relied_on = true;
            let atom = self.atom(id);
            self.store.rely_on_atom(atom.relation, &atom.terms);
        }
    }

    pub(crate) fn rely_on_no_more(&mut self, relation: RelationId, probe: &Probe) {
        match &mut self.reliance.dead_ends {
            _ if !self.reliance.is_on || has_new_null(probe) => {}
            Some(dead_ends) if dead_ends.len() < MOST_DEAD_ENDS => dead_ends.push((relation, probe.clone())),
            _ => self.store.rely_on_no_more(relation, probe),
        }
    }

    /// Whether no other writer can add an atom that fits the probe beside this one. Of two that ask
    /// for the same definite row, the store lets only one write it.
    pub(crate) fn settles(&self, id: AtomId, probe: &Probe) -> bool {
        let state = self.state(id);
        self.reliance.is_on
            && (state.stored || (state.asked && self.program.is_definite(&self.atom(id))))
            && self.program.access(id.relation).is_exact(probe)
    }

    /// Runs reads that the result does not rest on.
    pub(crate) fn without_relying<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was_on = std::mem::take(&mut self.reliance.is_on);
        let result = work(self);
        self.reliance.is_on = was_on;
        result
    }

    /// Runs a search for a witness. If it finds one, no further atom could change the answer.
    pub(crate) fn witnessed(&mut self, search: impl FnOnce(&mut Self) -> Result<bool>) -> Result<bool> {
        let outer = self.reliance.dead_ends.replace(Vec::new());
        let found = search(self);
        let dead_ends = std::mem::replace(&mut self.reliance.dead_ends, outer).unwrap_or_default();
        if !matches!(found, Ok(true)) {
            dead_ends.iter().for_each(|(relation, probe)| self.rely_on_no_more(*relation, probe));
        }
        found
    }
}
