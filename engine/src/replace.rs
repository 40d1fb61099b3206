//! Filling in labels: a new atom that is an old one with values in place of labels gives those
//! labels these values everywhere.

use crate::instance::{AtomId, Instance};
use crate::{Atom, Cause, NullId, Probe, Rejection, RelationId, Result, Store, Term, Update};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;

pub(crate) type Values = BTreeMap<NullId, Term>;

/// The values that `new` gives to the labels of `old`, if it only fills in unknowns.
pub(crate) fn values_given(old: &Atom, new: &Atom) -> Option<Values> {
    let mut images = Values::new();
    let fills = old.terms.iter().zip(&new.terms).all(|(from, to)| match *from {
        Term::Blank => true,
        Term::Constant(_) => from == to,
        Term::Null(null) => *images.entry(null).or_insert(*to) == *to && (from == to || to.is_constant()),
    });
    images.retain(|_, image| image.is_constant());
    (old.relation == new.relation && fills && !images.is_empty()).then_some(images)
}

impl<S: Store> Instance<'_, S> {
    /// Writes the values into every atom, and returns each changed atom with what it became.
    pub fn fill(&mut self, values: &Values) -> Result<Vec<(AtomId, AtomId)>> {
        let mut changed = Vec::new();
        for (null, value) in values {
            let holders = self.holders(*null, usize::MAX)?;
            for old in self.sorted(holders)? {
                let new = self.locate(&self.atom(old).substituted(|null| values.get(&null).copied()))?;
                self.remove(old)?;
                self.explain(old, |_| Cause::Filled(*null, *value));
                if !self.state(new).present {
                    self.add(new)?;
                    self.explain(new, |_| Cause::Filled(*null, *value));
                }
                changed.push((old, new));
            }
        }
        Ok(changed)
    }
}

impl<S: Store> Update<'_, S> {
    /// Says which old atom becomes which new one, after those in both lists have cancelled out.
    /// An atom with labels goes with the new atom in its place if that fills it in, else with the
    /// only one that does. What is left of a relation pairs up in order, if the numbers agree.
    pub fn pair(&mut self, old: &mut Vec<Atom>, new: &mut Vec<Atom>) -> Result<Vec<(Atom, Atom)>> {
        let in_new: FxHashSet<&Atom> = new.iter().collect();
        let both: FxHashSet<Atom> = old.iter().filter(|atom| in_new.contains(atom)).cloned().collect();
        let mut lists: BTreeMap<RelationId, [Vec<&Atom>; 2]> = BTreeMap::new();
        for (side, atoms) in [old, new].into_iter().enumerate() {
            let mut seen = both.clone();
            atoms.retain(|atom| seen.insert(atom.clone()));
            atoms.iter().for_each(|atom| lists.entry(atom.relation).or_default()[side].push(atom));
        }
        let mut pairs = Vec::new();
        for [old, new] in lists.into_values() {
            self.pair_relation(&old, &new, &mut pairs)?;
        }
        Ok(pairs)
    }

    fn pair_relation(&mut self, old: &[&Atom], new: &[&Atom], pairs: &mut Vec<(Atom, Atom)>) -> Result<()> {
        let mut by_constants: FxHashMap<Vec<bool>, FxHashMap<Probe, Vec<&Atom>>> = FxHashMap::default();
        let mut unpaired = Vec::new();
        let mut taken = FxHashSet::default();
        for (index, atom) in old.iter().enumerate() {
            self.instance.store.tick()?;
            let fills = |other: &&Atom| values_given(atom, other).is_some();
            let mut partner = new.get(index).copied().filter(|other| old.len() == new.len() && fills(other));
            if partner.is_none() && atom.nulls().next().is_some() {
                let known: Vec<bool> = atom.terms.iter().map(|term| term.is_constant()).collect();
                let key = |atom: &Atom| {
                    known.iter().zip(&atom.terms).map(|(known, term)| known.then_some(*term)).collect::<Probe>()
                };
                let groups = by_constants.entry(known.clone()).or_insert_with(|| {
                    let mut groups: FxHashMap<Probe, Vec<&Atom>> = FxHashMap::default();
                    new.iter().for_each(|other| groups.entry(key(other)).or_default().push(other));
                    groups
                });
                let mut candidates = groups.get(&key(atom)).into_iter().flatten().copied().filter(fills);
                partner = candidates.next();
                if candidates.next().is_some() {
                    return Err(Rejection::Ambiguous((*atom).clone()).into());
                }
            }
            match partner {
                Some(partner) => pairs.push(((*atom).clone(), partner.clone())),
                None => unpaired.push(*atom),
            }
            taken.extend(partner);
        }
        let rest: Vec<_> = new.iter().filter(|atom| !taken.contains(*atom)).collect();
        if rest.len() == unpaired.len() {
            pairs.extend(unpaired.into_iter().zip(rest).map(|(old, new)| (old.clone(), (*new).clone())));
        }
        Ok(())
    }
}
