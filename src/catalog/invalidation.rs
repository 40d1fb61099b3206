//! A log of the relcache invalidations that this backend has received.
//!
//! PostgreSQL sends one when a relation changes: to other backends at commit, and to this one at the end of the command and
//! again on rollback. The cache reads the log to find its stale entries, and the event trigger to find what a command changed.

use std::cell::RefCell;
use std::collections::VecDeque;

use pgrx::pg_sys::Oid;

use crate::pg::global::Global;

/// A reader that falls further behind than this takes every relation to have changed.
const MOST_KEPT: usize = 10_000;

#[derive(Default)]
struct Log {
    count: u64,
    latest: VecDeque<Oid>,
}

static LOG: Global<RefCell<Log>> = Global::new();

/// The callback for an invalidation. An invalid OID stands for all relations.
pub fn record(relation: Oid) {
    let log = &mut *LOG.borrow_mut();
    log.count += 1;
    if relation == Oid::INVALID {
        log.latest.clear();
        return;
    }
    if log.latest.len() == MOST_KEPT {
        log.latest.pop_front();
    }
    log.latest.push_back(relation);
}

/// How many invalidations have been received so far.
pub fn count() -> u64 {
    LOG.borrow().count
}

/// The relations that were invalidated after [`count`] returned this number, or `None` if any relation may have been.
pub fn since(count: u64) -> Option<Vec<Oid>> {
    let log = LOG.borrow();
    let first = log.latest.len().checked_sub((log.count - count) as usize)?;
    Some(log.latest.range(first..).copied().collect())
}
