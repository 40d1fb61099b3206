//! Gives new nulls the numbers that the chase would, so that labels do not depend on whether a plan was used.

use smallvec::SmallVec;

use super::{InsertPlan, bind};
use crate::{Constants, Term, Terms};

/// For one plan, the numbers of each row's nulls, row after row.
pub(super) type Numbers = SmallVec<[usize; 4]>;

/// The numbers for each plan with its rows. `None` if only the chase can tell them.
pub(super) fn number_nulls(
    constants: &Constants,
    parts: &[(&InsertPlan, &[&[Term]])],
) -> Option<SmallVec<[Numbers; 1]>> {
    let mut all = SmallVec::from_iter(parts.iter().map(|(plan, rows)| Numbers::from_iter(0..plan.nulls * rows.len())));
    if parts.iter().filter(|(plan, _)| plan.nulls > 0).map(|(_, rows)| rows.len()).sum::<usize>() < 2 {
        return Some(all);
    }
    let mut stages = Vec::new();
    for (part, (plan, _)) in parts.iter().enumerate().filter(|(_, (plan, _))| plan.nulls > 0) {
        stages.extend(plan.firings.as_ref()?.iter().map(|firing| (firing, part)));
    }
    stages.sort_by_key(|(firing, _)| firing.stage);
    let mut next = 0..;
    for (firing, part) in stages.into_iter().filter(|(firing, _)| !firing.nulls.is_empty()) {
        let ((plan, rows), numbers): (_, &mut Numbers) = (parts[part], &mut all[part]);
        let mut order = Vec::from_iter(0..rows.len());
        order.sort_by_cached_key(|at| {
            let own = &numbers[at * plan.nulls..];
            constants.order_key(&Terms::from_iter(firing.frontier.iter().map(|term| bind(*term, rows[*at], own))))
        });
        let places = order.iter().flat_map(|at| firing.nulls.clone().map(move |null| at * plan.nulls + null));
        for (place, number) in places.zip(&mut next) {
            numbers[place] = number;
        }
    }
    Some(all)
}
