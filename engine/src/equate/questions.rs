//! Questions about equalities and denials: which matches break them, which hold an atom's values, and what led to a violation.

use std::collections::{BTreeSet, VecDeque};

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::links::{Group, completed};
use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::matches::{seed, witness};
use crate::query::{Binding, project};
use crate::{Atom, Cause, Match, Merge, Result, Rule, RuleId, Store, Term, Terms, Variable, Violation};

/// A violation is told by the steps that are nearest to it.
const MOST_STEPS: usize = 12;

/// The other atoms' answers, in the order of their values.
fn answers<S: Store>(instance: &mut Instance<S>, rule: &Rule, index: usize, seed: &Binding) -> Result<Vec<Terms>> {
    let mut answers = rule.triggers.matches(instance, &mut seed.clone(), Some(index))?;
    answers.sort_by_cached_key(|answer| instance.constants.order_key(answer));
    Ok(answers)
}

fn is_broken<S: Store>(instance: &Instance<S>, rule: &Rule, binding: &Binding) -> bool {
    // SQL NULL that cannot take a label waits for the label's value.
    let waits = |sql_null: Variable, other: Variable| {
        let holds_labels = |(relation, at): (_, usize)| instance.program.relation(relation).columns[at].holds_labels();
        binding[sql_null].term() == Some(Term::SqlNull)
            && binding[other].term().is_some_and(|term| term.null().is_some())
            && !Rule::places(&rule.body, sql_null).any(holds_labels)
    };
    rule.denies || rule.equalities.iter().any(|&[a, b]| binding[a] != binding[b] && !waits(a, b) && !waits(b, a))
}

/// Finds broken matches without a look at each pair of a group.
#[derive(Default)]
pub(crate) struct Breaches {
    /// The answers that differ in what the equalities are about.
    answers: FxHashMap<Group, Vec<Terms>>,
    told: FxHashSet<(RuleId, BTreeSet<Option<AtomId>>)>,
}

impl Breaches {
    /// One broken match that has the atom first in its body, unless its atoms have been told of in another order.
    pub fn of<S: Store>(&mut self, instance: &mut Instance<S>, id: RuleId, atom: AtomId) -> Result<Option<Match>> {
        let rule = instance.program.rule(id);
        let Some(seed) = seed(instance, rule, 0, atom)? else { return Ok(None) };
        let group = (id, 0, project(&seed, &rule.ties(0)));
        if !self.answers.contains_key(&group) {
            let sides = |answer: &Terms| project(&completed(rule, &seed, answer), rule.equalities.as_flattened());
            self.answers
                .insert(group.clone(), answers(instance, rule, 0, &seed)?.into_iter().unique_by(sides).collect());
        }
        let answers = self.answers.get_mut(&group).expect("the group has been read");
        let Some(at) = answers.iter().position(|it| is_broken(instance, rule, &completed(rule, &seed, it))) else {
            return Ok(None);
        };
        let found = witness(instance, id, completed(rule, &seed, &answers[at]))?;
        // It is likely to break the next atom of the group too.
        answers.swap(at, at.min(1));
        let atoms = found.body.iter().map(|atom| instance.known(atom.relation, &atom.terms)).collect();
        Ok(self.told.insert((id, atoms)).then_some(found))
    }
}

/// For each place of the atom in an equality's body, one match that holds values of the atom equal to others, with
/// these values. A match with another atom is preferred.
pub(crate) fn equating<S: Store>(instance: &mut Instance<S>, id: AtomId) -> Result<Vec<(Match, Terms)>> {
    let (program, atom, mut found) = (instance.program, instance.atom(id), Vec::<(Match, Terms)>::new());
    for seat in program.in_strict(id.relation) {
        let rule = program.rule(seat.rule);
        let own = rule.body[seat.index].variables.iter().zip(&atom.terms);
        let is_equated = |(variable, term): &(&Variable, &Term)| {
            **term != Term::SqlNull && rule.equalities.as_flattened().contains(variable)
        };
        let values: Terms = own.filter(is_equated).map(|(_, term)| *term).unique().collect();
        let is_told = found.iter().any(|(other, told)| other.rule == seat.rule && *told == values);
        let Some(seed) = seed(instance, rule, seat.index, id)?.filter(|_| !values.is_empty() && !is_told) else {
            continue;
        };
        let first_two = answers(instance, rule, seat.index, &seed)?.into_iter().take(2);
        let matches = first_two
            .map(|it| witness(instance, seat.rule, completed(rule, &seed, &it)))
            .collect::<Result<Vec<_>>>()?;
        let best = matches.into_iter().min_by_key(|found| found.body.iter().all(|other| *other == atom));
        found.extend(best.map(|best| (best, values)));
    }
    Ok(found)
}

fn atoms_of(merges: &[Merge]) -> impl Iterator<Item = &Atom> {
    merges.iter().flat_map(|merge| &merge.reasons).flat_map(|found| &found.body)
}

/// Finds the violation's steps among the causes.
pub(crate) fn trace<S: Store>(instance: &Instance<S>, violation: &mut Violation) {
    let causes = instance.causes.as_deref().unwrap_or_default();
    let mut made_by = FxHashMap::default();
    for (at, (id, cause)) in causes.iter().enumerate() {
        let adds = match cause {
            Cause::Required(_) | Cause::Replaces(..) | Cause::Filled(..) => true,
            Cause::Merged(old, _) => old.terms[..] != *instance.terms(*id),
            _ => false,
        };
        if adds {
            made_by.entry(*id).or_insert(at);
        }
    }
    let mut pending: VecDeque<&Atom> = violation.found.body.iter().chain(atoms_of(&violation.merges)).collect();
    let mut steps = BTreeSet::new();
    while let Some(atom) = pending.pop_front().filter(|_| steps.len() < MOST_STEPS) {
        let Some(at) = instance.known(atom.relation, &atom.terms).and_then(|id| made_by.remove(&id)) else { continue };
        steps.insert(at);
        match &causes[at].1 {
            Cause::Required(found) | Cause::Replaces(found, _) => pending.extend(&found.body),
            Cause::Merged(old, merges) => pending.extend([old].into_iter().chain(atoms_of(merges))),
            _ => {}
        }
    }
    violation.steps = steps.into_iter().map(|at| (instance.atom(causes[at].0), causes[at].1.clone())).collect();
}
