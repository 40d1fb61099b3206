//! How updates get at a relation's rows, worked out once. A store with several writers locks by this.

use crate::{Atom, Pattern, Probe, Program, RelationId, Rule, RuleId, Term, Variable};
use std::collections::BTreeSet;

/// The first columns of a relation are each a lookup of their own, for the probes that no constraint foretells.
const SINGLE_COLUMNS: usize = 8;

/// What the change of one row's values comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It matters to no constraint and no fold.
    None,
    /// The new atom serves every match that the old one did, but others may fold onto it.
    Addition,
    /// It takes away the last labels of a pinned row, in columns that nothing reads. That is all, unless they are shared.
    Filling,
    Replacement,
}

/// A constraint that asks only for a row with some key, as a foreign key does.
pub struct Reference {
    pub rule: RuleId,
    pub parent: RelationId,
    /// Each column of the parent's first key, in ascending order, with the column that gives its value.
    pub places: Vec<(usize, usize)>,
    /// The column for each variable of the frontier, if every row is a match.
    pub frontier: Option<Vec<usize>>,
}

impl Reference {
    fn of(program: &Program, id: RuleId) -> Option<Self> {
        let rule = program.rule(id);
        let ([body], [head]) = (&rule.body[..], &rule.head[..]) else { return None };
        let key = program.relation(head.relation).keys.first()?;
        let mut places = Vec::new();
        for (at, variable) in head.variables.iter().enumerate() {
            match body.variables.iter().position(|other| other == variable) {
                Some(from) if key.contains(&at) => places.push((at, from)),
                None if !key.contains(&at) && !is_read(rule, *variable) => {}
                _ => return None,
            }
        }
        Some(Self { rule: id, parent: head.relation, places, frontier: rule.is_open.then(|| rule.frontier.clone()) })
    }
}

pub struct Access {
    /// The constraints with the relation in their body, if all are of this kind.
    pub references: Option<Vec<Reference>>,
    /// Sets of columns in ascending order. A row fits a probe only if it agrees with it on each set that the probe binds.
    pub lookups: Vec<Vec<usize>>,
    /// Every row has constants in some unique key, so only a row with the same key can be its image.
    pub is_pinned: bool,
    /// The unique keys, each in ascending order.
    keys: Vec<Vec<usize>>,
    /// The columns of a `key`, whose equalities leave one atom for each value.
    pub merges_by: Option<Vec<usize>>,
    /// The columns of the keys, and those whose values a constraint looks at.
    read: Vec<usize>,
    all: Vec<usize>,
    can_fold: bool,
    is_inert: bool,
}

fn is_read(rule: &Rule, variable: Variable) -> bool {
    rule.is_constant(variable)
        || rule.tests(variable)
        || rule.equalities.iter().any(|sides| sides.contains(&variable))
        || Rule::places(&rule.body, variable).chain(Rule::places(&rule.head, variable)).count() > 1
}

/// The columns that make all others equal, if the constraint says that.
fn key_of(rule: &Rule) -> Option<Vec<usize>> {
    let (true, [first, second]) = (rule.is_dependency, &rule.body[..]) else { return None };
    let (key, rest): (Vec<_>, Vec<_>) =
        (0..first.variables.len()).partition(|at| first.variables[*at] == second.variables[*at]);
    let is_whole = rest.iter().all(|at| rule.equalities.as_flattened().contains(&first.variables[*at]));
    (is_whole && !key.is_empty()).then_some(key)
}

impl Access {
    pub(crate) fn new(program: &Program, id: RelationId) -> Self {
        let (relation, folds) = (program.relation(id), program.blank_folds(id));
        let all = Vec::from_iter(0..relation.columns.len());
        let keys: Vec<Vec<usize>> =
            relation.keys.iter().map(|key| Vec::from_iter(BTreeSet::from_iter(key.iter().copied()))).collect();
        let whole_keys = || keys.iter().filter(|key| key.iter().all(|at| !relation.columns[*at].holds_blanks));

        let mut read: BTreeSet<usize> = keys.iter().flatten().copied().collect();
        read.extend(all.iter().filter(|at| program.reads(id, **at)));
        let mut lookups: BTreeSet<Vec<usize>> = program.join_columns(id).into_iter().map(Vec::from_iter).collect();
        lookups.extend(all.iter().take(SINGLE_COLUMNS).map(|at| vec![*at]).chain([all.clone()]));
        // Any image of a row has its values here.
        lookups.insert(all.iter().copied().filter(|at| !folds[*at] && !relation.columns[*at].holds_labels()).collect());
        lookups.retain(|lookup| !whole_keys().any(|key| key.iter().all(|at| lookup.contains(at))));
        lookups.extend(keys.iter().cloned());
        let is_firm = |key: &Vec<usize>| key.iter().all(|at| !relation.columns[*at].holds_labels());
        let is_pinned = !relation.defers_keys && whole_keys().any(is_firm);
        Self {
            references: program.in_bodies(id).iter().map(|(rule, _)| Reference::of(program, *rule)).collect(),
            lookups: lookups.into_iter().filter(|lookup| !lookup.is_empty()).collect(),
            is_pinned,
            merges_by: program.in_strict(id).iter().find_map(|seat| key_of(program.rule(seat.rule))),
            can_fold: folds.contains(&true) || relation.columns.iter().any(|column| column.holds_labels()),
            is_inert: program.is_inert(id),
            read: Vec::from_iter(read),
            keys,
            all,
        }
    }

    /// Whether a row without labels can neither fold nor be folded onto, once it is stored.
    pub fn is_apart(&self) -> bool {
        self.is_pinned || !self.can_fold
    }

    /// Whether keys or constraints look at the column.
    pub fn reads(&self, column: usize) -> bool {
        self.read.contains(&column)
    }

    /// The unique keys that the terms have no SQL NULL in.
    pub fn keys_of<'a>(&'a self, terms: &[Term]) -> impl Iterator<Item = &'a [usize]> {
        self.keys.iter().filter(|key| key.iter().all(|at| terms[*at] != Term::Blank)).map(Vec::as_slice)
    }

    /// Columns that tell the row from most others, and that only an [`Effect::Replacement`] changes.
    pub fn identity(&self, terms: &[Term]) -> &[usize] {
        self.keys_of(terms).next().unwrap_or(if self.can_fold || self.is_inert { &self.all } else { &self.read })
    }

    fn key_in(&self, probe: &[Option<Term>]) -> Option<&[usize]> {
        let is_known = |at: &usize| probe[*at].is_some_and(|term| term != Term::Blank);
        self.keys.iter().find(|key| key.iter().all(is_known)).map(Vec::as_slice)
    }

    /// The probe's part that is a `key`. One read of that answers the equalities' probe as well.
    pub(crate) fn widened(&self, probe: &[Option<Term>]) -> Option<Probe> {
        let key = self
            .merges_by
            .as_ref()
            .filter(|key| key.iter().all(|at| probe[*at].is_some_and(|term| term != Term::Blank)))?;
        Some(probe.iter().enumerate().map(|(at, term)| term.filter(|_| key.contains(&at))).collect())
    }

    /// Whether at most one atom can fit the probe.
    pub(crate) fn is_exact(&self, probe: &[Option<Term>]) -> bool {
        probe.iter().all(Option::is_some) || self.key_in(probe).is_some()
    }

    /// Of the lookups that the probe binds, the one that is likely to fit the fewest rows.
    pub fn lookup_for(&self, probe: &[Option<Term>]) -> Option<&[usize]> {
        let rank = |lookup: &&Vec<usize>| {
            let terms = || lookup.iter().filter_map(|at| probe[*at]);
            (terms().any(|term| term.null().is_some()), terms().filter(|term| *term != Term::Blank).count())
        };
        let bound = self.lookups.iter().rev().filter(|lookup| lookup.iter().all(|at| probe[*at].is_some()));
        self.key_in(probe).or_else(|| bound.max_by_key(rank).map(Vec::as_slice))
    }
}

impl Program {
    /// Each constraint that names the relation, with the atom's number among those of its body and then its head.
    fn mentions(&self, id: RelationId) -> impl Iterator<Item = (&Rule, usize)> {
        let bodies = self.in_bodies(id).iter().map(|(rule, index)| (self.rule(*rule), *index));
        let heads = self.in_heads(id).iter().map(|(rule, index)| (self.rule(*rule), *index));
        bodies.chain(heads.map(|(rule, index)| (rule, rule.body.len() + index)))
    }

    /// Whether a constraint looks at the values of the column.
    pub(crate) fn reads(&self, id: RelationId, column: usize) -> bool {
        self.mentions(id).any(|(rule, index)| {
            is_read(rule, rule.body.iter().chain(&rule.head).nth(index).expect("the atom is there").variables[column])
        })
    }

    /// The sets of columns by which the matches of constraints look the relation's rows up.
    pub fn join_columns(&self, id: RelationId) -> Vec<BTreeSet<usize>> {
        let mut sets = Vec::new();
        for (rule, index) in self.mentions(id) {
            let patterns: Vec<&Pattern> = rule.body.iter().chain(&rule.head).collect();
            let columns = |is_bound: &dyn Fn(&Variable) -> bool| {
                let variables = &patterns[index].variables;
                (0..variables.len()).filter(|at| is_bound(&variables[*at])).collect()
            };
            let in_body = index < rule.body.len();
            if !in_body {
                sets.push(columns(&|variable| !rule.existentials.contains(variable)));
            }
            // A search may reach the atom from any other, with the variables that they share.
            let first = if in_body { 0 } else { rule.body.len() };
            for other in (first..patterns.len()).filter(|other| *other != index) {
                sets.push(columns(&|variable| patterns[other].variables.contains(variable)));
            }
        }
        sets
    }

    /// What it comes to if a row of the old atom takes the values of the new one.
    pub fn effect(&self, old: &Atom, new: &Atom) -> Effect {
        let access = self.access(old.relation);
        if new.nulls().next().is_some() || access.read.iter().any(|at| old.terms[*at] != new.terms[*at]) {
            Effect::Replacement
        } else if old.nulls().next().is_some() {
            if access.is_pinned { Effect::Filling } else { Effect::Replacement }
        } else if access.is_apart() {
            Effect::None
        } else if access.keys_of(&old.terms).next().is_some() && !self.can_fold(old.relation, &old.terms) {
            Effect::Addition
        } else {
            Effect::Replacement
        }
    }

    /// Whether a unique key or the atom itself tells beforehand which row it will be, whatever its labels become.
    pub fn is_definite(&self, atom: &Atom) -> bool {
        atom.nulls().next().is_none() || self.access(atom.relation).is_pinned
    }

    /// Whether the null index must have the atom. One that is pinned is found by its key.
    pub(crate) fn is_indexed(&self, relation: RelationId, terms: &[Term]) -> bool {
        self.can_fold(relation, terms)
            && (!self.access(relation).is_pinned || terms.iter().any(|term| term.null().is_some()))
    }
}
