//! The locks of a transaction that has only sent a few rows along their routes.
//!
//! They are a plain list, since most such transactions end without looking one up. None is for a whole relation. Any
//! other way of locking first moves them to [`held`](super::held).

use super::claim::Claim;
use super::needs::Topic;
use crate::pg::callbacks::subtransaction_id as now;
use crate::pg::global::Global;
use crate::pg::lock::{self, Taken};
use pgrx::pg_sys::SubTransactionId;
use std::cell::RefCell;

/// Each new lock is compared with all of them.
const MOST_LOCKS: usize = 64;

static LISTED: Global<RefCell<Vec<(Claim, SubTransactionId)>>> = Global::new();

/// The place from which the list has the locks of one attempt.
#[derive(Clone, Copy)]
pub struct Mark(usize);

/// For a transaction that has no other locks. `None` if so many more might not fit the list or the budget.
pub fn begin(count: usize) -> Option<Mark> {
    let length = LISTED.borrow().len();
    (length + count <= MOST_LOCKS.min(lock::table_shares().0)).then_some(Mark(length))
}

impl Mark {
    /// Takes what the transaction lacks of the claims, or none of it if one is busy.
    pub fn take(self, claims: &[Claim]) -> bool {
        let lacking =
            |claim: &Claim| LISTED.borrow()[..self.0].iter().try_fold(*claim, |claim, (held, _)| claim.without(*held));
        for claim in claims.iter().filter_map(lacking) {
            if claim.lock().take(false) == Taken::Busy {
                self.keep_only(&[]);
                return false;
            }
            LISTED.borrow_mut().push((claim, now()));
        }
        true
    }

    pub fn has_taken_any(self) -> bool {
        LISTED.borrow().len() > self.0
    }

    /// Gives back the attempt's locks, but for those that have a side of these claims.
    pub fn keep_only(self, claims: &[Claim]) {
        release(self.0, &|claim, _| claims.iter().all(|kept| claim.without(*kept) == Some(claim)));
    }
}

#[inline(never)]
fn release(first: usize, is_chosen: &dyn Fn(Claim, SubTransactionId) -> bool) {
    for at in (first..LISTED.with_borrow(Vec::len)).rev() {
        let (claim, taker) = LISTED.borrow()[at];
        if is_chosen(claim, taker) {
            LISTED.borrow_mut().swap_remove(at);
            claim.lock().release();
        }
    }
}

pub fn drain(mut take: impl FnMut(Claim, SubTransactionId)) {
    LISTED.borrow_mut().drain(..).for_each(|(claim, taker)| take(claim, taker));
}

/// Those of an outer savepoint must outlive this one.
pub fn statement_ends(now: SubTransactionId) {
    release(0, &|claim, taker| claim.subject.0 == Topic::Entering && taker >= now);
}

pub fn transaction_ends() {
    LISTED.borrow_mut().clear();
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    LISTED.borrow_mut().retain(|(_, taker)| *taker < id);
}
