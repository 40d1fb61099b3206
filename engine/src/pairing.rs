//! Which old atom of a replacement becomes which new one.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::replace::values_given;
use crate::{Atom, Probe, Rejection, RelationId, Result, Store, Update};

impl<S: Store> Update<'_, S> {
    /// Pairs the atoms, after those in both lists have cancelled out. `listed` says whether the
    /// order of a relation's old atoms is the caller's own.
    ///
    /// An atom with labels goes with the new atom that fills it in, and the rest pair up in order.
    /// Where rows carry more than their atom, a wrong pair would hand one row's data to another, so
    /// unique keys come first there and doubt is a rejection.
    pub fn pair(
        &mut self,
        old: &mut Vec<Atom>,
        new: &mut Vec<Atom>,
        listed: &dyn Fn(RelationId) -> bool,
    ) -> Result<Vec<(Atom, Atom)>> {
        let in_new: FxHashSet<&Atom> = new.iter().collect();
        let both: FxHashSet<Atom> = old.iter().filter(|atom| in_new.contains(atom)).cloned().collect();
        let mut lists: BTreeMap<RelationId, [Vec<&Atom>; 2]> = BTreeMap::new();
        for (side, atoms) in [old, new].into_iter().enumerate() {
            let mut seen = both.clone();
            atoms.retain(|atom| seen.insert(atom.clone()));
            atoms.iter().for_each(|atom| lists.entry(atom.relation).or_default()[side].push(atom));
        }
        let (program, store) = (self.instance.program, &mut self.instance.store);
        let mut pairs = Vec::new();
        for (id, [old, new]) in lists {
            let relation = program.relation(id);
            let mut pairing = Pairing { old, new, pairs: &mut pairs, store };
            if relation.carries_more() {
                relation.keys.iter().try_for_each(|key| pairing.by_key(key))?;
                pairing.by_filling(listed(id), Rejection::Unpaired)?;
                pairing.by_likeness(listed(id), relation.columns.len())?;
            } else {
                pairing.by_filling(true, Rejection::Ambiguous)?;
                pairing.in_order();
            }
        }
        Ok(pairs)
    }
}

/// The atoms of one relation that have no partner yet.
struct Pairing<'p, 'a, S> {
    old: Vec<&'a Atom>,
    new: Vec<&'a Atom>,
    pairs: &'p mut Vec<(Atom, Atom)>,
    store: &'p mut S,
}

/// The places in the list of the atoms that have each set of terms in the chosen columns.
fn grouped(atoms: &[&Atom], chosen: &[bool]) -> FxHashMap<Probe, Vec<usize>> {
    let mut groups: FxHashMap<Probe, Vec<usize>> = FxHashMap::default();
    atoms.iter().enumerate().for_each(|(at, atom)| groups.entry(projected(atom, chosen)).or_default().push(at));
    groups
}

/// The first column with the label that this one has, or itself.
fn first_with(atom: &Atom, column: usize) -> usize {
    let term = atom.terms[column];
    atom.terms.iter().position(|other| *other == term && term.null().is_some()).unwrap_or(column)
}

fn projected(atom: &Atom, chosen: &[bool]) -> Probe {
    chosen.iter().zip(&atom.terms).map(|(chosen, term)| chosen.then_some(*term)).collect()
}

impl<S: Store> Pairing<'_, '_, S> {
    /// `partners` has, for each old atom, the place of its new one.
    fn take(&mut self, partners: &[Option<usize>]) {
        let paired = self.old.iter().zip(partners).filter_map(|(old, new)| Some((*old, self.new[(*new)?])));
        self.pairs.extend(paired.map(|(old, new)| (old.clone(), new.clone())));
        let taken: FxHashSet<usize> = partners.iter().flatten().copied().collect();
        self.old = self.old.iter().zip(partners).filter(|(_, new)| new.is_none()).map(|(old, _)| *old).collect();
        self.new = self.new.iter().enumerate().filter(|(at, _)| !taken.contains(at)).map(|(_, new)| *new).collect();
    }

    fn in_order(&mut self) {
        if self.old.len() == self.new.len() {
            self.take(&(0..self.old.len()).map(Some).collect::<Vec<_>>());
        }
    }

    /// For each old atom, the new one with the same terms in the chosen columns, if no other atom
    /// on either side has them.
    fn alike(&mut self, chosen: &[bool]) -> Result<Vec<Option<usize>>> {
        let (old, new) = (grouped(&self.old, chosen), grouped(&self.new, chosen));
        let mut partners = vec![None; self.old.len()];
        for (terms, places) in &old {
            self.store.tick()?;
            if let ([old], Some([new])) = (&places[..], new.get(terms).map(Vec::as_slice)) {
                partners[*old] = (!terms.contains(&Some(crate::Term::SqlNull))).then_some(*new);
            }
        }
        Ok(partners)
    }

    fn by_key(&mut self, key: &[usize]) -> Result<()> {
        let arity = self.old.first().map_or(0, |atom| atom.terms.len());
        let partners = self.alike(&(0..arity).map(|column| key.contains(&column)).collect::<Vec<_>>())?;
        self.take(&partners);
        Ok(())
    }

    fn by_filling(&mut self, listed: bool, doubt: fn(Atom) -> Rejection) -> Result<()> {
        let mut by_shape = FxHashMap::default();
        let mut partners = Vec::new();
        for (index, atom) in self.old.iter().enumerate() {
            self.store.tick()?;
            let fills = |at: &usize| values_given(atom, self.new[*at]).is_some();
            let mut partner = Some(index).filter(|at| listed && self.old.len() == self.new.len() && fills(at));
            if partner.is_none() && atom.nulls().next().is_some() {
                let known: Vec<bool> = atom.terms.iter().map(|term| term.is_constant()).collect();
                // Of the atoms that agree on its constants, only those that repeat a term where it repeats a label.
                let shape: Vec<usize> = (0..known.len()).map(|at| first_with(atom, at)).collect();
                let groups = by_shape.entry((known.clone(), shape.clone())).or_insert_with(|| {
                    let fits = |at: &usize| {
                        shape.iter().zip(&self.new[*at].terms).all(|(first, term)| self.new[*at].terms[*first] == *term)
                    };
                    let mut groups = grouped(&self.new, &known);
                    groups.values_mut().for_each(|group| group.retain(fits));
                    groups
                });
                let mut candidates = groups.get(&projected(atom, &known)).into_iter().flatten().copied().filter(fills);
                partner = candidates.next();
                if candidates.next().is_some() {
                    return Err(doubt((*atom).clone()).into());
                }
            }
            partners.push(partner);
        }
        self.take(&partners);
        Ok(())
    }

    /// Atoms are alike if they alone share one column, or all columns but one. The caller's order
    /// decides unless likeness speaks against it; else likeness must point one way.
    fn by_likeness(&mut self, listed: bool, arity: usize) -> Result<()> {
        if self.old.is_empty() || self.new.is_empty() {
            return Ok(());
        }
        let mut likes = vec![FxHashSet::default(); self.old.len()];
        for (column, alone) in (0..arity).flat_map(|column| [(column, true), (column, false)]) {
            let partners = self.alike(&(0..arity).map(|at| (at == column) == alone).collect::<Vec<_>>())?;
            likes.iter_mut().zip(partners).for_each(|(likes, partner)| likes.extend(partner));
        }
        let in_order = listed && self.old.len() == self.new.len();
        let mut claimed = FxHashSet::default();
        let mut doubtful = |(at, likes): &(usize, &FxHashSet<usize>)| match in_order {
            true => !likes.is_empty() && !likes.contains(at),
            false => likes.len() > 1 || likes.iter().any(|new| !claimed.insert(*new)),
        };
        if let Some((at, _)) = likes.iter().enumerate().find(&mut doubtful) {
            return Err(Rejection::Unpaired(self.old[at].clone()).into());
        } else if !in_order {
            self.take(&likes.iter().map(|likes| likes.iter().next().copied()).collect::<Vec<_>>());
        }
        if in_order || self.old.len() == 1 {
            self.in_order();
        }
        match self.old.first().filter(|_| !self.new.is_empty()) {
            Some(old) => Err(Rejection::Unpaired((*old).clone()).into()),
            None => Ok(()),
        }
    }
}
