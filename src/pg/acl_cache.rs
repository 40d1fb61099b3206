//! Spares a transaction the checks of rights, and the locks on tables, that it has made and taken already.

use std::cell::Cell;
use std::convert::Infallible;

use super::acting;
use super::acting::Standing;
use super::global::Global;

/// Counts the occasions on which a right may have changed or a lock gone.
static LAPSES: Global<Cell<u64>> = Global::new();

/// To be called when a transaction or savepoint gives up its locks, and when a table, schema, role or database changes.
pub(super) fn lapse() {
    LAPSES.set(LAPSES.get().wrapping_add(1));
}

/// The result of a check that has passed.
#[derive(Default)]
pub struct AclCache<T: Copy = ()>(Cell<Option<((Standing, u64), T)>>);

impl<T: Copy> AclCache<T> {
    /// Runs `check` unless it has passed for this role, and nothing has lapsed since. It must rest on nothing else.
    #[inline]
    pub fn or_check<E>(&self, check: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        // Read first: a message that comes during the check may be too late for it.
        let now = (acting::standing(), LAPSES.get());
        match self.0.get() {
            Some((then, result)) if then == now => Ok(result),
            _ => check().inspect(|result| self.0.set(Some((now, *result)))),
        }
    }

    /// The same for a check that always has a result.
    #[inline]
    pub fn or_find(&self, find: impl FnOnce() -> T) -> T {
        let Ok(result) = self.or_check(|| Ok::<_, Infallible>(find()));
        result
    }
}
