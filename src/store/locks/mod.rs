//! Lets writers run side by side: they wait for each other only where one writes what the other looked for.
//!
//! A step first reads and decides, with no lock, and notes what that rests on and what it will write. Then it
//! takes all its locks at once. If one is busy it gives the others back, waits, and starts again, so it never waits
//! with a lock in hand. It also starts again if anyone committed between its snapshot and a new lock.

mod claim;
mod held;
mod listed;
mod needs;
mod wishes;

pub use held::{
    is_alone, is_first_statement, largest_budget, note_alone, share_gate, shares_gate, statement_ends,
    subtransaction_aborts, transaction_ends, writes_all,
};
pub use needs::{AtomNeeds, Needs, Sides, Topic};
pub use wishes::{RowLocks, Wishes};

use super::null_index::forget_answers_before;
use crate::catalog::{self, Catalog};
use crate::pg::error::{Error, Result};
use crate::pg::lock_table::Turn;
use crate::pg::snapshot;
use claim::Claim;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A step that queued for a whole relation would hold up all who come after it, so it lets them pass. After
/// this many waits it queues, and keeps what it has if it needs whole relations itself, lest it starve.
const MOST_RETREATS: u32 = 4;

/// One decision, over all its attempts.
#[derive(Default)]
pub struct Step {
    /// Those of this attempt.
    pub needs: Needs,
    taken: RefCell<Vec<Claim>>,
    retreats: Cell<u32>,
    /// It has passed a queue. With two such locks it would give back each to wait for the other, without end.
    has_passed: Cell<bool>,
    /// The transactions that had ended before this attempt's snapshot.
    ended: Cell<u64>,
    is_secure: Cell<bool>,
}

/// Runs `work` on the latest catalog and rows until it holds the locks for all that it noted. `work`
/// must call [`Step::secure`] before it writes. The caller is a writer already.
pub fn in_step<T>(mut work: impl FnMut(&Rc<Catalog>, &Step) -> Result<T>) -> Result<T> {
    let step = Step::default();
    let result = catalog::with_current(|catalog| {
        step.needs.clear();
        step.is_secure.set(false);
        step.ended.set(snapshot::ended_transactions());
        forget_answers_before(snapshot::of_others(step.ended.get()));
        snapshot::latest(|| {
            let result = work(catalog, &step);
            if result.as_ref().err().is_none_or(Error::is_refusal) {
                step.secure()?;
            }
            result
        })
    })?;
    held::drop_covered(&step.taken.take());
    Ok(result)
}

/// Takes locks that rest on no read.
pub fn take(note: impl FnOnce(&Needs)) -> Step {
    let step = Step::default();
    if !is_alone() {
        note(&step.needs);
        while step.claim().is_none() {}
        if step.taken.borrow().iter().any(Claim::is_whole) {
            held::drop_covered(&step.taken.take());
        }
    }
    step
}

/// As [`RowLocks::take_now`], for any needs.
#[inline(never)]
fn take_now(ended: u64, note: impl FnOnce(&Needs)) -> bool {
    let step = Step::default();
    note(&step.needs);
    let missing = held::missing(&step.needs);
    let is_secure = missing.iter().all(|claim| step.take(*claim, false))
        && (missing.is_empty() || snapshot::ended_transactions() == ended);
    if is_secure {
        held::drop_covered(&missing);
    } else {
        step.retreat();
    }
    is_secure
}

impl Step {
    /// Takes the locks for what is noted, or has the step start again.
    pub fn secure(&self) -> Result<()> {
        if self.is_secure.get() || is_alone() {
            return Ok(());
        }
        match self.claim() {
            Some(new) if new == 0 || snapshot::ended_transactions() == self.ended.get() => {
                self.is_secure.set(true);
                if self.taken.borrow().len() > new {
                    self.narrow();
                }
                Ok(())
            }
            _ => Err(Error::Stale),
        }
    }

    /// Gives back what [`take`] took, but for the locks that are noted again.
    pub fn keep_only(self, note: impl FnOnce(&Needs)) {
        self.needs.clear();
        note(&self.needs);
        self.narrow();
    }

    fn narrow(&self) {
        let kept = self.taken.take().into_iter().filter_map(|claim| held::narrow(claim, &self.needs)).collect();
        self.taken.replace(kept);
    }

    /// Gives back the step's locks and forgets its needs, when it turns out to write nothing.
    pub fn abandon(&self) {
        self.needs.clear();
        self.retreat();
    }

    /// Whether no transaction has ended since so many had.
    pub fn follows_at_once(&self, ended: u64) -> bool {
        self.ended.get() == ended
    }

    /// Gives back the step's locks, before a wait.
    pub fn retreat(&self) {
        self.taken.take().into_iter().for_each(held::release);
    }

    /// The number of new locks, or `None` after a wait.
    fn claim(&self) -> Option<usize> {
        let missing = held::missing(&self.needs);
        let Some(busy) = missing.iter().find(|claim| !self.take(**claim, false)) else { return Some(missing.len()) };
        self.retreat();
        self.retreats.set(self.retreats.get() + 1);
        let is_patient = self.retreats.get() <= MOST_RETREATS;
        if self.has_passed.get() || (!is_patient && missing.iter().any(Claim::is_whole)) {
            held::missing(&self.needs).into_iter().for_each(|claim| _ = self.take(claim, true));
        } else if !(is_patient && busy.lets_pass() && busy.lock().wait_for_holders()) {
            self.wait_for(*busy);
        }
        None
    }

    fn wait_for(&self, busy: Claim) {
        // Most steps wait only once, and are spared the look at the queue.
        if self.retreats.get() == 1 {
            self.take(busy, true);
        } else {
            self.has_passed.set(held::wait(busy) == Turn::Passed);
            self.taken.borrow_mut().push(busy);
        }
    }

    fn take(&self, claim: Claim, wait: bool) -> bool {
        let is_taken = held::take(claim, wait);
        self.taken.borrow_mut().extend(is_taken.then_some(claim));
        is_taken
    }
}
