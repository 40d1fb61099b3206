//! Keeps a shortcut that goes on failing from costing much.

use std::cell::Cell;

const FAILURES_BEFORE_SPARING: u64 = 2;
const TRY_ONE_IN: u64 = 16;

/// Counts the occasions since the last success.
#[derive(Default)]
pub struct Backoff(Cell<u64>);

impl Backoff {
    /// Runs `work`, which gives `None` if it fails. After several failures in a row, only a few calls run it.
    pub fn attempt<T, E>(&self, work: impl FnOnce() -> Result<Option<T>, E>) -> Result<Option<T>, E> {
        let failures = self.0.get();
        let is_due = failures <= FAILURES_BEFORE_SPARING || failures.is_multiple_of(TRY_ONE_IN);
        let result = if is_due { work()? } else { None };
        self.0.set(if result.is_some() { 0 } else { failures + 1 });
        Ok(result)
    }
}
