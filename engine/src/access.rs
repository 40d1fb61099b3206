//! How updates get at a relation's rows, worked out once. A store with several writers locks by this.

use crate::{Probe, RelationId, RuleId, Term};

/// A constraint that asks only for a row with some key, as a foreign key does.
pub struct Reference {
    pub rule: RuleId,
    pub parent: RelationId,
    /// Each column of the parent's first key, in ascending order, with the column that gives its value.
    pub places: Vec<(usize, usize)>,
    /// The column for each variable of the frontier, if every row is a match.
    pub frontier: Option<Vec<usize>>,
}

pub struct Access {
    /// The constraints with the relation in their body, if all are of this kind.
    pub references: Option<Vec<Reference>>,
    /// Sets of columns in ascending order. A row fits a probe only if it agrees with it on each set that the probe binds.
    pub lookups: Vec<Vec<usize>>,
    /// Every row has constants in some unique key, so only a row with the same key can be its image.
    pub is_pinned: bool,
    /// The unique keys, each in ascending order.
    pub(crate) keys: Vec<Vec<usize>>,
    /// The columns of a `key`, whose equalities leave one atom for each value.
    pub merges_by: Option<Vec<usize>>,
    /// The columns of the keys, and those whose values a constraint looks at.
    pub(crate) read: Vec<usize>,
    pub(crate) all: Vec<usize>,
    pub(crate) can_fold: bool,
    pub(crate) is_unconstrained: bool,
}

impl Access {
    /// Whether a row without labels can neither fold nor be folded onto, once it is stored.
    pub fn cannot_fold(&self) -> bool {
        self.is_pinned || !self.can_fold
    }

    /// Whether keys or constraints look at the column.
    pub fn reads(&self, column: usize) -> bool {
        self.read.contains(&column)
    }

    /// The unique keys that the terms have no SQL NULL in.
    pub fn keys_of<'a>(&'a self, terms: &[Term]) -> impl Iterator<Item = &'a [usize]> {
        self.keys.iter().filter(|key| key.iter().all(|at| terms[*at] != Term::SqlNull)).map(Vec::as_slice)
    }

    /// Columns that tell the row from most others, and that only an [`Effect::Replacement`] changes.
    pub fn identity(&self, terms: &[Term]) -> &[usize] {
        self.keys_of(terms).next().unwrap_or(if self.can_fold || self.is_unconstrained {
            &self.all
        } else {
            &self.read
        })
    }

    fn key_in(&self, probe: &[Option<Term>]) -> Option<&[usize]> {
        let is_known = |at: &usize| probe[*at].is_some_and(|term| term != Term::SqlNull);
        self.keys.iter().find(|key| key.iter().all(is_known)).map(Vec::as_slice)
    }

    /// The probe's part that is a `key`. One read of that answers the equalities' probe as well.
    pub(crate) fn widened(&self, probe: &[Option<Term>]) -> Option<Probe> {
        let key = self
            .merges_by
            .as_ref()
            .filter(|key| key.iter().all(|at| probe[*at].is_some_and(|term| term != Term::SqlNull)))?;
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
            (terms().any(|term| term.null().is_some()), terms().filter(|term| *term != Term::SqlNull).count())
        };
        let bound = self.lookups.iter().rev().filter(|lookup| lookup.iter().all(|at| probe[*at].is_some()));
        self.key_in(probe).or_else(|| bound.max_by_key(rank).map(Vec::as_slice))
    }
}
