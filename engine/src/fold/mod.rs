//! Folds an instance back to its core (the paper's `Simplify`).
//!
//! The instance was a core before the update, so a fold must move a new atom, map an atom onto a
//! new one, or move a null that lost an atom. Suspects are taken in order of preference, and each
//! is removed if some retraction removes it. The result rests on these yes-or-no answers alone, so
//! it does not depend on which retraction the search meets first. A no is final: removing
//! redundant atoms never makes another one redundant. The exception is an atom that is filled in
//! under its own key, whose SQL NULL may have been all that held its nulls in place.

mod anchor;
mod homomorphisms;
mod search;

use std::collections::BinaryHeap;

use homomorphisms::HomomorphismTable;
use rustc_hash::{FxHashMap, FxHashSet};
use search::{Fixed, Goal, Retraction, Search};
use smallvec::SmallVec;

use crate::atom_cache::AtomId;
use crate::constants::OrderKey;
use crate::instance::Instance;
use crate::null_index::{Generalisers, keyed_through};
use crate::{Cause, Degree, NullId, RelationId, Result, Store, Term};

/// What one search may spend without drawing on its block's budget: large blocks take many
/// searches, and that alone is no reason to stop.
const FREE_STEPS: u64 = 1000;

/// The greatest goes first: new before stored, deep before shallow, young before old.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Suspect {
    fresh: bool,
    depth: Degree,
    youngest: Option<NullId>,
    order: (RelationId, OrderKey),
    id: AtomId,
}

#[derive(Default)]
pub(crate) struct Fold {
    /// Nulls of the request, each with what it has folded onto so far.
    pub followed: Vec<(NullId, Term)>,
    /// Some new atom has a unique key of another.
    pub has_met_rivals: bool,
    /// The places in `followed` that have each null as their image.
    followers: FxHashMap<NullId, Vec<usize>>,
    /// The atoms removed so far, each with its image.
    removed: Vec<(AtomId, AtomId)>,
    fixed: Fixed,
    suspects: BinaryHeap<Suspect>,
    suspected: FxHashSet<AtomId>,
    /// Nulls whose atoms are all suspects.
    loose: FxHashSet<NullId>,
    /// The retractions found; `None` once an atom of the image is gone.
    retractions: Vec<Option<Retraction>>,
    /// For an atom, a retraction that removes it and its image there.
    removed_by: FxHashMap<AtomId, (usize, AtomId)>,
    image_of: FxHashMap<AtomId, SmallVec<[usize; 2]>>,
    /// Steps spent on each block, and the block of each null searched so far.
    spent: Vec<u64>,
    block_of: FxHashMap<NullId, usize>,
}

impl Fold {
    /// A fold that moves only `first` and younger nulls.
    pub fn from_null(first: NullId) -> Self {
        Self { fixed: Fixed { before: Some(first), ..Fixed::default() }, ..Self::default() }
    }

    pub fn follow(&mut self, null: NullId) {
        self.followers.entry(null).or_default().push(self.followed.len());
        self.followed.push((null, Term::Null(null)));
    }

    /// Follows each null to the value that equalities gave it. It must come before any fold.
    pub fn follow_merges(&mut self, values: &FxHashMap<NullId, Term>) {
        self.followers.clear();
        for (at, (_, image)) in self.followed.iter_mut().enumerate() {
            while let Some(value) = image.null().and_then(|null| values.get(&null)) {
                *image = *value;
            }
            image.null().inspect(|null| self.followers.entry(*null).or_default().push(at));
        }
    }

    /// Suspects all that the update's changes can have made redundant.
    ///
    /// New atoms are first in line, so they fold here. That spares a search for what could fold
    /// onto each of them: filling in labels can make thousands that are all alike.
    pub fn suspect_changes<S: Store>(&mut self, instance: &mut Instance<S>) -> Result<()> {
        let changed = instance.touched.len();
        let is_new = |instance: &Instance<S>, id| instance.state(id).present && instance.state(id).fresh;
        for index in 0..changed {
            let id = instance.touched[index];
            instance.store.tick()?;
            if is_new(instance, id) {
                // A stored row is alone under its key, and a new atom with that key finds it below.
                if !(instance.state(id).stored && instance.program.access(id.relation).is_pinned) {
                    self.suspect_new(instance, id)?;
                }
            } else if !instance.state(id).present && instance.state(id).indexed {
                instance.nulls(id).into_iter().try_for_each(|null| self.loosen(instance, null))?;
                // The null index cannot find these by their keys any more.
                keyed_through(instance, id)?.into_iter().for_each(|atom| self.suspect(instance, atom));
            }
        }
        self.try_suspects(instance, |suspect| suspect.fresh)?;

        let mut generalisers = Generalisers::default();
        for index in 0..changed {
            let id = instance.touched[index];
            if !is_new(instance, id) {
                continue;
            }
            let is_pinned = instance.program.access(id.relation).is_pinned;
            let mut general = if is_pinned { Vec::new() } else { generalisers.of(instance, id)? };
            if !instance.state(id).stored && !instance.program.relation(id.relation).keys.is_empty() {
                for key in instance.program.key_probes(&instance.atom(id)) {
                    let rivals = instance.select(id.relation, key, usize::MAX)?;
                    self.has_met_rivals |= rivals.len() > 1;
                    general.extend(rivals);
                }
            }
            for atom in general {
                let open = atom != id && !self.suspected.contains(&atom);
                if open && (self.known_removal(atom).is_some() || self.search(instance, vec![atom], Goal::Onto(id))?) {
                    self.suspect(instance, atom);
                }
            }
        }
        Ok(())
    }

    /// Most new atoms have no possible image but themselves, as the probe that called for them has shown.
    fn suspect_new<S: Store>(&mut self, instance: &mut Instance<S>, id: AtomId) -> Result<()> {
        if instance.terms(id).iter().all(|term| term.is_constant()) {
            return Ok(());
        }
        let probe = self.fixed.probe(instance, id)?;
        if anchor::telling_terms(instance, id.relation, &probe) > 0
            && instance.has_read(id.relation, &probe)
            && instance.select(id.relation, probe, 2)?.len() < 2
        {
            self.fixed.found.extend(instance.nulls(id));
        } else {
            self.suspect(instance, id);
        }
        Ok(())
    }

    pub fn suspect<S: Store>(&mut self, instance: &Instance<S>, id: AtomId) {
        if !instance.terms(id).iter().all(|term| term.is_constant()) && self.suspected.insert(id) {
            let (fresh, depth) = (instance.state(id).fresh, instance.depth(instance.terms(id)));
            let youngest = instance.nulls(id).into_iter().max();
            self.suspects.push(Suspect { fresh, depth, youngest, order: instance.order_key(id), id });
        }
    }

    /// Suspects the atoms of a null that lost one, if the null can move now.
    pub fn loosen<S: Store>(&mut self, instance: &mut Instance<S>, null: NullId) -> Result<()> {
        if self.fixed.contains(null) || self.loose.contains(&null) {
            return Ok(());
        }
        let Some(&holder) = instance.holders(null, 1)?.first() else { return Ok(()) };
        let known = self.known_removal(holder).is_some_and(|(retraction, _)| retraction.nulls.contains_key(&null));
        if known || self.ask(instance, holder, Goal::Move(null))? {
            self.loose.insert(null);
            instance.holders(null, usize::MAX)?.into_iter().for_each(|holder| self.suspect(instance, holder));
        } else {
            self.fixed.found.insert(null);
        }
        Ok(())
    }

    /// Removes every redundant suspect, and returns them in order, each with its image.
    pub fn run<S: Store>(&mut self, instance: &mut Instance<S>) -> Result<Vec<(AtomId, AtomId)>> {
        let mut start = 0;
        loop {
            self.try_suspects(instance, |_| true)?;
            let filled_in = |(id, image): &&(AtomId, AtomId)| {
                let mut columns = instance.terms(*id).iter().zip(instance.terms(*image)).enumerate();
                let is_own = instance.state(*id).owns_sql_nulls == Some(true);
                let folds = |column: usize| is_own && instance.program.sql_null_folds(id.relation)[column];
                columns.any(|(column, (term, onto))| *term == Term::SqlNull && term != onto && !folds(column))
            };
            let freed: Vec<NullId> =
                self.removed[start..].iter().filter(filled_in).flat_map(|(id, _)| instance.nulls(*id)).collect();
            if freed.is_empty() {
                return Ok(std::mem::take(&mut self.removed));
            }
            start = self.removed.len();
            self.fixed.found.clear();
            self.suspected.clear();
            self.loose.clear();
            freed.into_iter().try_for_each(|null| self.loosen(instance, null))?;
        }
    }

    fn try_suspects<S: Store>(&mut self, instance: &mut Instance<S>, is_due: impl Fn(&Suspect) -> bool) -> Result<()> {
        while self.suspects.peek().is_some_and(&is_due)
            && let Some(Suspect { id, .. }) = self.suspects.pop()
        {
            instance.store.tick()?;
            if !instance.state(id).present {
                continue;
            }
            if self.known_removal(id).is_some()
                || (self.may_move(instance, id)? && self.ask(instance, id, Goal::Remove)?)
            {
                self.removed.push((id, self.removed_by[&id].1));
                self.remove(instance, id)?;
            } else {
                self.fixed.found.extend(instance.nulls(id));
            }
        }
        Ok(())
    }

    fn may_move<S: Store>(&self, instance: &mut Instance<S>, id: AtomId) -> Result<bool> {
        Ok(self.fixed.probe(instance, id)?.contains(&None))
    }

    fn known_removal(&self, id: AtomId) -> Option<(&Retraction, AtomId)> {
        let (index, image) = self.removed_by.get(&id)?;
        Some((self.retractions[*index].as_ref()?, *image))
    }

    fn remove<S: Store>(&mut self, instance: &mut Instance<S>, id: AtomId) -> Result<()> {
        let (index, image) = self.removed_by[&id];
        instance.explain(id, |instance| Cause::Folded(instance.atom(image)));
        instance.remove(id)?;
        if let Some(retraction) = &self.retractions[index] {
            carry(&mut self.followed, &mut self.followers, instance.nulls(id), retraction);
        }
        for broken in self.image_of.remove(&id).unwrap_or_default() {
            self.retractions[broken] = None;
        }
        instance.nulls(id).into_iter().try_for_each(|null| self.loosen(instance, null))
    }

    fn ask<S: Store>(&mut self, instance: &mut Instance<S>, id: AtomId, goal: Goal) -> Result<bool> {
        let path = anchor::path_to(instance, &self.fixed, id)?;
        self.search(instance, path, goal)
    }

    /// Looks for a retraction that meets the goal, and keeps the most specific one that it finds.
    fn search<S: Store>(&mut self, instance: &mut Instance<S>, path: Vec<AtomId>, goal: Goal) -> Result<bool> {
        let nulls: SmallVec<[NullId; 4]> = path.iter().flat_map(|id| instance.nulls(*id)).collect();
        let block = nulls.iter().find_map(|null| self.block_of.get(null)).copied().unwrap_or_else(|| {
            instance.stats.blocks_tried += 1;
            self.spent.push(0);
            self.spent.len() - 1
        });
        self.block_of.extend(nulls.into_iter().map(|null| (null, block)));
        let budget = instance.limits.max_search_steps.saturating_sub(self.spent[block]);
        let mut found = Vec::new();
        instance.witnessed(|instance| {
            let choosy = !self.followed.is_empty() || instance.causes.is_some();
            let mut search = Search::new(instance, &self.fixed, path, goal);
            found = search.run(budget, choosy)?;
            self.spent[block] += search.steps.saturating_sub(FREE_STEPS);
            Ok(!found.is_empty())
        })?;

        let Some(best) = most_specific(instance, found) else { return Ok(false) };
        let index = self.retractions.len();
        for (atom, image) in &best.atoms {
            self.removed_by.insert(*atom, (index, *image));
            self.image_of.entry(*image).or_default().push(index);
        }
        self.retractions.push(Some(best));
        Ok(true)
    }
}

fn most_specific<S: Store>(instance: &Instance<S>, mut found: Vec<Retraction>) -> Option<Retraction> {
    if found.len() <= 1 {
        return found.pop();
    }
    let mut nulls: Vec<NullId> = found.iter().flat_map(|retraction| retraction.nulls.keys().copied()).collect();
    nulls.sort_unstable();
    nulls.dedup();
    let row = |retraction: &Retraction| -> Vec<Term> {
        nulls.iter().map(|null| retraction.nulls.get(null).copied().unwrap_or(Term::Null(*null))).collect()
    };
    found.sort_by_cached_key(|retraction| instance.constants.order_key(&row(retraction)));
    let rows = found.iter().map(row).collect();
    HomomorphismTable { nulls, rows }.most_specific().map(|index| found.swap_remove(index))
}

/// Applies the retraction to the followed nulls, if the removed atom holds one of their images.
/// Until then the instance still has every atom that they map to.
fn carry(
    followed: &mut [(NullId, Term)],
    followers: &mut FxHashMap<NullId, Vec<usize>>,
    nulls: SmallVec<[NullId; 4]>,
    retraction: &Retraction,
) {
    if !nulls.iter().any(|null| followers.contains_key(null)) {
        return;
    }
    for (null, image) in &retraction.nulls {
        let moved = followers.remove(null).unwrap_or_default();
        moved.iter().for_each(|at| followed[*at].1 = *image);
        if let (Term::Null(image), false) = (image, moved.is_empty()) {
            followers.entry(*image).or_default().extend(moved);
        }
    }
}
