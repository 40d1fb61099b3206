//! Keeps the null index in step with the tables.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::read::namesakes;
use super::riders::Seating;
use super::{END, KEYED_COLUMNS, PATTERN, Step, column_of, keyed_through, push_token, riders, start, use_key};
use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::null_index::IndexPlan;
use crate::{Atom, Entry, NullId, NullIndex, Place, Result, Term, Update};

/// Atoms looked at around one atom. Any key is right; a longer one is only more selective.
const MOST_NEIGHBOURS: usize = 48;
/// Well below what a b-tree takes.
const MOST_KEY_BYTES: usize = 1500;

/// An atom near the one being keyed.
struct Neighbour {
    id: AtomId,
    /// The neighbour that it was reached from, and the null that they share.
    via: Option<(usize, NullId)>,
    /// Its number among the atoms in the key.
    spelled: Option<u8>,
}

type Labels<'l> = &'l dyn Fn(NullId) -> Option<Term>;

/// Whether keys are written, or only spelled to see which atoms they need.
enum Pass<'p> {
    Trial(&'p mut FxHashSet<u64>),
    Final(&'p mut Seating),
}

impl<S: NullIndex> Update<'_, S> {
    /// Works out the update's changes to the null index, and returns the stored atoms that need another key.
    pub fn plan_null_index(&mut self) -> Result<Vec<Atom>> {
        let instance = &mut self.instance;
        let (mut stale, mut missing, mut rekeyed) = (Vec::new(), Vec::new(), Vec::new());
        for id in instance.touched.clone() {
            let state = instance.state(id);
            if (state.indexed || state.stored) && !state.present {
                let mut dependent = keyed_through(instance, id)?;
                dependent.extend(riders::parted_from(instance, id)?);
                let may_have_entries = instance.program.can_fold(id.relation, instance.terms(id));
                stale.extend(dependent.iter().chain(may_have_entries.then_some(&id)));
                rekeyed.extend(dependent.iter().map(|id| instance.atom(*id)));
                missing.extend(dependent);
            } else if state.present && !state.indexed && instance.program.is_indexed(id.relation, instance.terms(id)) {
                // A row that plain SQL wrote may repeat one that is indexed.
                if state.stored {
                    stale.push(id);
                }
                missing.push(id);
            }
        }
        rekeyed.extend(self.plan(IndexPlan { stale, missing })?);
        Ok(rekeyed)
    }

    /// Works out how to index stored atoms afresh.
    pub fn plan_reindex(&mut self, atoms: &[Atom]) -> Result<()> {
        let instance = &mut self.instance;
        let mut ids = Vec::new();
        for atom in atoms.iter().filter(|atom| instance.program.is_indexed(atom.relation, &atom.terms)) {
            instance.store.tick()?;
            let id = instance.stored(atom.relation, &atom.terms);
            instance.note_places(id);
            ids.push(id);
        }
        ids.sort_unstable();
        ids.dedup();
        self.plan(IndexPlan { stale: ids.clone(), missing: ids }).map(drop)
    }

    /// Takes back the entries of those of the atoms that were not stored after all.
    pub fn plan_unindex(&mut self, atoms: &[Atom]) -> Result<()> {
        for atom in atoms.iter().filter(|atom| !atom.is_ground()) {
            let id = self.instance.without_relying(|instance| instance.locate(atom))?;
            if !self.instance.state(id).present {
                self.index_plan.stale.push(id);
            }
        }
        Ok(())
    }

    /// A key is wrong without the neighbours that it mentions, so the update relies on them.
    /// Returns the stored atoms that are indexed again because they share the entries of a stale one.
    fn plan(&mut self, mut plan: IndexPlan) -> Result<Vec<Atom>> {
        let (instance, mut shared) = (&mut self.instance, Vec::new());
        for id in &plan.stale {
            shared.extend(namesakes(instance, *id)?.into_iter().filter(|other| instance.state(*other).indexed));
        }
        plan.missing = instance.sorted(plan.missing.into_iter().chain(shared.iter().copied()))?;
        plan.missing.dedup();
        if instance.reliance.is_on
            && plan.missing.iter().any(|id| instance.nulls(*id).iter().any(|null| !null.is_new()))
        {
            let mut taken = FxHashSet::default();
            for id in &plan.missing {
                record(instance, *id, &|_| None, &mut Pass::Trial(&mut taken))?;
            }
        }
        self.index_plan = plan;
        Ok(shared.into_iter().map(|id| instance.atom(id)).collect())
    }

    /// Writes what was planned. `labels` gives each new null its label. False if a key is not
    /// selective, which indexing it afresh may mend once all the atom's neighbours are indexed.
    pub fn update_null_index(&mut self, labels: Labels) -> Result<bool> {
        let IndexPlan { stale, missing } = std::mem::take(&mut self.index_plan);
        self.instance.without_relying(|instance| {
            let (mut seating, mut selective) = (Seating::default(), true);
            for id in stale {
                instance.store.tick()?;
                for entry in entries_of(instance, id, &|_| None) {
                    let rider =
                        instance.store.forget(entry)?.filter(|rider| !riders::has_gone(instance, *rider, entry));
                    seating.kept.extend(rider.map(|rider| (id, rider)));
                }
            }
            let (light, heavy): (Vec<_>, Vec<_>) = missing.into_iter().partition(|id| seating.wait(instance, *id));
            for id in heavy.into_iter().chain(light) {
                if !seating.seated.contains(&id) {
                    selective &= record(instance, id, labels, &mut Pass::Final(&mut seating))?;
                }
            }
            Ok(selective)
        })
    }
}

fn entries_of<S: NullIndex>(instance: &Instance<S>, id: AtomId, labels: Labels) -> SmallVec<[Entry; 2]> {
    Entry::all_of(&instance.atom(id).substituted(labels), instance.constants)
}

/// False if the key is shared with another atom, or holds no constant.
fn record<S: NullIndex>(instance: &mut Instance<S>, id: AtomId, labels: Labels, pass: &mut Pass) -> Result<bool> {
    instance.store.tick()?;
    let (entries, is_final) = (entries_of(instance, id, labels), matches!(pass, Pass::Final(_)));
    if instance.program.access(id.relation).is_pinned {
        // Its unique key finds it, so it needs none here.
        let mut rider = if let Pass::Final(seating) = pass { seating.kept.remove(&id) } else { return Ok(true) };
        return entries.iter().try_for_each(|entry| instance.store.record(*entry, None, rider.take())).map(|()| true);
    }
    let mut key = start(PATTERN, id.relation);
    let mut selective = push_tokens(instance, &mut key, id)
        && (entries[0].label.is_none() || is_singular(instance, id)? || is_free(instance, &key, pass)?);
    let rider = if let Pass::Final(seating) = pass { seating.take(instance, id, selective) } else { None };
    let mut near = if selective { Vec::new() } else { vec![Neighbour { id, via: None, spelled: Some(0) }] };
    let mut expanded = 0;
    while !selective && let Some(anchor) = next_anchor(instance, &mut near, &mut expanded)? {
        let mut longer = key.clone();
        let mut path = Vec::new();
        push_path(instance, &mut longer, &mut near, anchor, &mut path);
        if longer.len() > MOST_KEY_BYTES {
            break;
        }
        key = longer;
        for used in path.into_iter().filter(|_| is_final) {
            let fingerprint = entries_of(instance, used, labels)[0].fingerprint;
            instance.store.record(entries[0], Some(&use_key(used.relation, fingerprint)), None)?;
        }
        selective = is_free(instance, &key, pass)?;
    }
    key.push(END);
    for (number, entry) in entries.iter().enumerate().filter(|_| is_final) {
        instance.store.record(*entry, (number == 0).then_some(&key), rider.filter(|_| number == 0))?;
    }
    Ok(selective || entries[0].label.is_none())
}

/// Whether what is read already shows that no other atom has one of its constants in the same column.
fn is_singular<S: NullIndex>(instance: &mut Instance<S>, id: AtomId) -> Result<bool> {
    for column in 0..instance.terms(id).len().min(KEYED_COLUMNS) {
        let term = instance.terms(id)[column];
        let probe = instance.probe_at(Place { relation: id.relation, column: column as u16 }, term);
        if term.is_constant() && instance.has_read(id.relation, &probe) {
            return instance.fewer_than(2, id.relation, probe);
        }
    }
    Ok(false)
}

fn is_free<S: NullIndex>(instance: &mut Instance<S>, key: &[u8], pass: &mut Pass) -> Result<bool> {
    let is_taken = if let Pass::Trial(taken) = pass { !taken.insert(xxh3_64(key)) } else { false };
    Ok(!is_taken && !instance.store.first_key(key)?.is_some_and(|first| first.starts_with(key)))
}

/// Says whether there was a constant among them.
fn push_tokens<S: NullIndex>(instance: &Instance<S>, key: &mut Vec<u8>, id: AtomId) -> bool {
    instance.terms(id).iter().take(KEYED_COLUMNS).for_each(|term| push_token(key, instance.constants, *term));
    has_constant(instance, id)
}

fn has_constant<S: NullIndex>(instance: &Instance<S>, id: AtomId) -> bool {
    instance.terms(id).iter().take(KEYED_COLUMNS).any(|term| term.is_constant())
}

/// The nearest neighbour with a constant that is not in the key yet.
fn next_anchor<S: NullIndex>(
    instance: &mut Instance<S>,
    near: &mut Vec<Neighbour>,
    expanded: &mut usize,
) -> Result<Option<usize>> {
    loop {
        let anchor = near.iter().position(|other| other.spelled.is_none() && has_constant(instance, other.id));
        if anchor.is_some() || *expanded == near.len() || near.len() >= MOST_NEIGHBOURS {
            return Ok(anchor);
        }
        let Neighbour { id, via, .. } = near[*expanded];
        for null in instance.nulls(id).into_iter().filter(|null| via.is_none_or(|via| via.1 != *null)) {
            let holders = instance.holders(null, MOST_NEIGHBOURS.saturating_sub(near.len()))?;
            for id in instance.sorted(holders)? {
                let stays = instance.state(id).fresh || instance.state(id).relied_on || !instance.store.is_shared();
                if stays && near.iter().all(|other| other.id != id) {
                    near.push(Neighbour { id, via: Some((*expanded, null)), spelled: None });
                }
            }
        }
        *expanded += 1;
    }
}

/// Spells the atoms from the key to neighbour `to`, lists them, and gives its number in the key.
fn push_path<S: NullIndex>(
    instance: &Instance<S>,
    key: &mut Vec<u8>,
    near: &mut [Neighbour],
    to: usize,
    path: &mut Vec<AtomId>,
) -> u8 {
    let Neighbour { id, via: Some((from, null)), spelled: None } = near[to] else {
        return near[to].spelled.unwrap_or(0);
    };
    let atom = push_path(instance, key, near, from, path);
    let place = Place { relation: id.relation, column: column_of(instance.terms(id), null) };
    Step { atom, column: column_of(instance.terms(near[from].id), null), to: place }.push(key);
    push_tokens(instance, key, id);
    path.push(id);
    let number = near.iter().filter(|other| other.spelled.is_some()).count() as u8;
    near[to].spelled = Some(number);
    number
}
