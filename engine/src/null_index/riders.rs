//! Atoms of one label that have no entry of their own, since a neighbour's entry carries them.
//!
//! A homomorphism that moves `publication(_:1)` moves its carrier `authors(Ann, _:1)` too, so the rider is found
//! through the neighbours of its image. An entry may name a rider that is gone.

use super::column_of;
use crate::instance::{AtomId, Instance};
use crate::{NullId, RelationId, Result, Store, Term};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::smallvec;

/// The label that is all of the atom.
fn sole_label<S: Store>(instance: &Instance<S>, id: AtomId) -> Option<NullId> {
    if let [Term::Null(null)] = instance.terms(id) { Some(*null) } else { None }
}

/// The present atom of the relation that is only this label.
pub(super) fn find<S: Store>(instance: &mut Instance<S>, rider: RelationId, label: NullId) -> Result<Option<AtomId>> {
    if !instance.program.is_unary(rider) {
        return Ok(None);
    }
    Ok(instance.select(rider, smallvec![Some(Term::Null(label))], 1)?.pop())
}

/// Gives riders their carriers, among the atoms that are indexed together.
#[derive(Default)]
pub(super) struct Seating {
    /// The relation that each atom carried before it was forgotten.
    pub kept: FxHashMap<AtomId, RelationId>,
    waiting: FxHashMap<NullId, AtomId>,
    pub seated: FxHashSet<AtomId>,
}

impl Seating {
    /// False if the atom cannot ride.
    pub fn wait<S: Store>(&mut self, instance: &Instance<S>, id: AtomId) -> bool {
        sole_label(instance, id).inspect(|label| _ = self.waiting.entry(*label).or_insert(id)).is_some()
    }

    /// The rider for the entry of the atom's first label. Only an atom that its constants tell apart takes a new one.
    pub fn take<S: Store>(&mut self, instance: &Instance<S>, id: AtomId, is_selective: bool) -> Option<RelationId> {
        let (terms, kept) = (instance.terms(id), self.kept.remove(&id));
        let label = terms.iter().find_map(|term| term.null())?;
        // A row that arrives under another key asks whether the label is shared, which a gone rider would feign.
        let column = column_of(terms, label) as usize;
        let is_fit =
            is_selective && instance.program.relation(id.relation).keys.iter().all(|key| key.contains(&column));
        let rider =
            self.waiting.get(&label).filter(|rider| kept.map_or(is_fit, |kept| kept == rider.relation)).copied();
        if let Some(rider) = rider {
            self.waiting.remove(&label);
            self.seated.insert(rider);
        }
        kept.or(rider.map(|rider| rider.relation))
    }
}
