//! Which locks a set calls for beside those in hand. PostgreSQL's lock table is small, so past its budget a transaction
//! escalates: it locks all values of a subject in place of many single ones.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry::Vacant;

use rustc_hash::FxHashMap;

use super::ledger;
use super::ledger::Ledger;
use super::request::{Extent, LockMode, LockRequest, Subject};
use super::set::{LockSet, Noted};

/// The locks that are missing, in the order in which all transactions take them.
pub(super) fn missing(set: &LockSet) -> Vec<LockRequest> {
    let noted = &mut *set.0.borrow_mut();
    ledger::with(|ledger| {
        for (subject, modes) in &mut noted.subjects {
            modes.all = modes.all.with(ledger.mode_of_all(*subject));
        }
        let mut requests = values_within_budget(ledger, noted);
        for subject in noted.subjects.keys() {
            requests.extend(
                [Extent::ReadsAll, Extent::WritesAll].map(|all| request(ledger, noted, *subject, all)).iter().flatten(),
            );
        }
        requests.sort_unstable();
        requests
    })
}

/// What is missing of one lock.
fn request(ledger: &Ledger, noted: &Noted, subject: Subject, extent: Extent) -> Option<LockRequest> {
    let needed = Some(noted.mode(subject, extent)).filter(|mode| *mode != LockMode::NONE)?;
    let mode = needed.without(ledger.mode(subject, extent));
    (mode != LockMode::NONE).then_some(LockRequest { subject, extent, mode })
}

/// The missing locks on single values. While they are too many, the subjects with the most values are escalated.
fn values_within_budget(ledger: &mut Ledger, noted: &mut Noted) -> Vec<LockRequest> {
    let missing = |ledger: &Ledger, noted: &Noted| {
        let values = noted.values.keys();
        Vec::from_iter(values.filter_map(|(subject, hash)| request(ledger, noted, *subject, Extent::Value(*hash))))
    };
    let uncovered = |noted: &Noted, request: &LockRequest| {
        request.mode.without(noted.subjects.get(&request.subject).map_or(LockMode::NONE, |modes| modes.all))
    };
    let (mut requests, mut kept) = (missing(ledger, noted), ledger.values);
    while !requests.is_empty() && !ledger.has_room(kept + requests.len()) {
        let mut counts: BTreeMap<(Subject, LockMode), usize> = BTreeMap::new();
        for request in requests.iter().copied().chain(ledger.returnable()) {
            let mode = uncovered(noted, &request);
            if mode != LockMode::NONE {
                *counts.entry((request.subject, mode)).or_default() += 1;
            }
        }
        if counts.is_empty() {
            break;
        }
        escalate(noted, counts, kept + requests.len());
        requests = missing(ledger, noted);
        kept =
            ledger.values - ledger.returnable().filter(|request| uncovered(noted, request) == LockMode::NONE).count();
    }
    requests
}

/// Notes the largest of these groups of values as a whole, and the next as well while the rest of the `wanted` locks are
/// past any budget.
fn escalate(noted: &mut Noted, counts: BTreeMap<(Subject, LockMode), usize>, mut wanted: usize) {
    let (mut groups, mut escalated) = (Vec::from_iter(counts), FxHashMap::default());
    groups.sort_by_key(|(_, count)| *count);
    for ((subject, mode), count) in groups.into_iter().rev() {
        // The counts of a subject's other groups have changed by now.
        let Vacant(place) = escalated.entry(subject) else { break };
        place.insert(mode);
        noted.note_all(subject, mode);
        wanted = wanted.saturating_sub(count);
        if wanted <= ledger::largest_budget() {
            break;
        }
    }
    noted.values.retain(|(subject, _), mode| escalated.get(subject).is_none_or(|all| !all.includes(*mode)));
}

/// Gives back as much of the lock as the set can spare, and returns the rest. All that the set calls for is in hand.
pub(super) fn narrow(held: LockRequest, set: &LockSet) -> Option<LockRequest> {
    let spare = held.mode.without(set.0.borrow().mode(held.subject, held.extent));
    if spare == LockMode::NONE {
        return Some(held);
    }
    let rest = LockRequest { mode: held.mode.without(spare), ..held };
    let is_needed = rest.mode != LockMode::NONE && ledger::with(|ledger| ledger.taker(rest).is_none());
    if is_needed {
        // This does not wait: whoever could be in its way is waiting for the stronger lock.
        ledger::take(rest, true);
    }
    ledger::release(held);
    is_needed.then_some(rest)
}

/// Gives back the locks on single values that these new locks make needless.
pub(super) fn release_covered(new: &[LockRequest]) {
    if new.iter().any(LockRequest::is_for_all_values) {
        let covered = ledger::with(|ledger| {
            Vec::from_iter(ledger.returnable().filter(|held| ledger.mode_of_all(held.subject).includes(held.mode)))
        });
        covered.into_iter().for_each(ledger::release);
    }
}
