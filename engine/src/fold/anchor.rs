//! Where the search for an atom's image starts.

use std::cmp::Reverse;

use rustc_hash::FxHashSet;

use super::search::Fixed;
use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::lookup::FEW;
use crate::{Probe, RelationId, Result, Store, Term};

/// A path to the atom from the nearest one with few possible images, so that the search for
/// `publication(_:1)` starts at `authors(Ann, _:1)` and not at every publication.
///
/// A search that fails relies on its anchor's having no more images, and holds up whoever adds
/// one. So of several anchors it takes the one that says most.
pub(super) fn path_to<S: Store>(instance: &mut Instance<S>, fixed: &Fixed, id: AtomId) -> Result<Vec<AtomId>> {
    let mut reached = vec![(id, 0)];
    let mut crossed = FxHashSet::default();
    let (mut tested, mut expanded, mut weak) = (0, 0, None);
    let path = |reached: &[(AtomId, usize)], anchor| {
        let back = std::iter::successors(Some(anchor), |at: &usize| (*at > 0).then(|| reached[*at].1));
        Ok(back.map(|at| reached[at].0).collect())
    };
    // The neighbours by new nulls are in memory, and compete from the start.
    let mut looks_around = instance.nulls(id).iter().all(|null| null.is_new());
    loop {
        while tested < reached.len() && !std::mem::take(&mut looks_around) {
            let mut rivals = Vec::new();
            for (at, (atom, _)) in reached.iter().enumerate().skip(tested).take(FEW) {
                let probe = fixed.probe(instance, *atom)?;
                rivals.push((Reverse(telling_terms(instance, atom.relation, &probe)), at, probe));
            }
            rivals.sort_by_key(|(telling, at, _)| (*telling, *at));
            tested += rivals.len();
            for (Reverse(telling), at, probe) in rivals {
                if probe.iter().any(Option::is_some) && instance.fewer_than(FEW, reached[at].0.relation, probe)? {
                    if telling > 0 {
                        return path(&reached, at);
                    }
                    weak = weak.or(Some(at));
                }
            }
        }
        let Some(&(atom, _)) = reached.get(expanded).filter(|_| weak.is_none() || tested < FEW) else {
            return path(&reached, weak.unwrap_or(0));
        };
        for null in instance.nulls(atom) {
            if !fixed.contains(null) && !crossed.contains(&null) {
                // An atom that holds a null crossed earlier was reached then.
                for holder in instance.holders(null, usize::MAX)? {
                    if holder != atom && !instance.nulls(holder).iter().any(|null| crossed.contains(null)) {
                        reached.push((holder, expanded));
                    }
                }
                crossed.insert(null);
            }
        }
        expanded += 1;
    }
}

/// How many terms the probe has beside those that constraints put in every row that they make.
pub(super) fn telling_terms<S: Store>(instance: &Instance<S>, relation: RelationId, probe: &Probe) -> usize {
    let is_stock = |column: usize, term: Term| {
        instance.program.in_heads(relation).iter().any(|(rule, index)| {
            let rule = instance.program.rule(*rule);
            let is_here = |variable| variable == rule.head[*index].variables[column];
            rule.constants.iter().any(|(variable, value)| is_here(*variable) && instance.constants.term(value) == term)
        })
    };
    let terms = probe.iter().enumerate().filter_map(|(column, term)| Some((column, (*term)?)));
    terms.filter(|(column, term)| *term != Term::SqlNull && !is_stock(*column, *term)).count()
}
