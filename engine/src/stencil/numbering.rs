//! Gives the nulls of several rows the numbers that the chase would, so that labels do not depend on the way taken.

use super::{Seed, value};
use crate::matches::Trigger;
use crate::{Constants, NullId, Term, Terms};
use std::ops::Range;

/// One match of one row, with the ranks of the nulls that it made.
pub(super) struct Firing {
    frontier: Terms,
    ranks: Range<usize>,
}

pub(super) enum Numbering {
    /// Each row is chased to its end before the next.
    ByRow,
    /// Each match is fired for all rows, in the order of its frontier, before the next.
    ByFiring(Vec<Firing>),
    /// The rows' matches would mingle in some other way.
    OneRowOnly,
}

impl Numbering {
    /// `fired` has each trigger of one row with the nulls that it made. `kept` are those that get a label.
    pub fn of(seed: Seed, fired: &[(Trigger, Range<usize>)], kept: &[NullId]) -> Self {
        let before = |index: usize| kept.partition_point(|null| *null < NullId::nth_new(index));
        let ranked = |term: &Term| match term.null() {
            Some(null) => kept.binary_search(&null).ok().map(|rank| Term::Null(NullId::nth_new(rank))),
            None => Some(*term),
        };
        let firing = |(trigger, made): &(Trigger, Range<usize>)| {
            let frontier = trigger.frontier.iter().map(ranked).collect::<Option<_>>()?;
            Some(Firing { frontier, ranks: before(made.start)..before(made.end) })
        };
        let is_staged = fired.is_sorted_by(|(one, _), (next, _)| (one.degree, one.rule) < (next.degree, next.rule));
        match fired.iter().map(firing).collect::<Option<Vec<_>>>() {
            _ if matches!(seed, Seed::Match(_)) => Self::ByRow,
            Some(firings) if is_staged => Self::ByFiring(firings),
            _ => Self::OneRowOnly,
        }
    }

    /// The numbers of each row's `nulls`, row after row.
    pub fn apply(&self, constants: &Constants, rows: &[&[Term]], nulls: usize) -> Option<Vec<usize>> {
        let (mut numbers, mut order) = (Vec::from_iter(0..rows.len() * nulls), Vec::from_iter(0..rows.len()));
        let firings = match self {
            Self::ByRow => return Some(numbers),
            Self::ByFiring(firings) => firings,
            Self::OneRowOnly => return None,
        };
        let mut next = 0..;
        for Firing { frontier, ranks } in firings.iter().filter(|firing| !firing.ranks.is_empty()) {
            order.sort_by_cached_key(|at| {
                let own = &numbers[at * nulls..];
                constants.order_key(&Terms::from_iter(frontier.iter().map(|term| value(*term, rows[*at], own))))
            });
            let places = order.iter().flat_map(|at| ranks.clone().map(move |rank| at * nulls + rank));
            places.zip(&mut next).for_each(|(place, number)| numbers[place] = number);
        }
        Some(numbers)
    }
}
