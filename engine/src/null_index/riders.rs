//! Atoms of one label that have no entry of their own, since a neighbour's entry carries them.
//!
//! A homomorphism that moves `publication(_:1)` moves its carrier `authors(Ann, _:1)` too, so the rider is found
//! through the neighbours of its image.

use rustc_hash::{FxHashMap, FxHashSet};

use super::read::{find_rider, named_by};
use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::{Entry, NullId, RelationId, Result, Store, Term};

/// The label that is all of the atom.
fn sole_label<S: Store>(instance: &Instance<S>, id: AtomId) -> Option<NullId> {
    if let [Term::Null(null)] = instance.terms(id) { Some(*null) } else { None }
}

/// The rider or the carriers that an atom leaves behind when it goes, whose entries must then be made again.
pub(super) fn parted_from<S: Store>(instance: &mut Instance<S>, id: AtomId) -> Result<Vec<AtomId>> {
    let Some(&label) = instance.nulls(id).first() else { return Ok(Vec::new()) };
    if instance.holders(label, 1)?.is_empty() {
        return Ok(Vec::new());
    }
    let (own, is_rider) =
        (Entry::all_of(&instance.atom(id), instance.constants)[0], sole_label(instance, id).is_some());
    let mut found = Vec::new();
    for place in if is_rider { instance.store.carriers(id.relation)? } else { vec![own.place] } {
        instance.stats.probes += 1;
        for (entry, rider) in instance.store.riders(label, place)? {
            if entry == own {
                found.extend(find_rider(instance, rider, label)?);
            } else if is_rider && rider == id.relation && instance.program.has(place) {
                found.extend(named_by(instance, entry, instance.probe_at(place, Term::Null(label)))?);
            }
        }
    }
    Ok(found)
}

/// Whether the update has removed the entry's rider.
pub(super) fn has_gone<S: Store>(instance: &Instance<S>, rider: RelationId, entry: Entry) -> bool {
    let id = entry
        .label
        .filter(|_| instance.program.is_unary(rider))
        .and_then(|it| instance.known(rider, &[Term::Null(it)]));
    id.is_some_and(|id| !instance.state(id).present)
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
        let rider =
            self.waiting.get(&label).filter(|rider| kept.map_or(is_selective, |kept| kept == rider.relation)).copied();
        if let Some(rider) = rider {
            self.waiting.remove(&label);
            self.seated.insert(rider);
        }
        kept.or(rider.map(|rider| rider.relation))
    }
}
