//! A backend's own variables.
//!
//! In a library, each use of a thread-local variable is a call into the dynamic linker. It would also be dropped at
//! process exit, when PostgreSQL is in no state to free plans.

use std::cell::{LazyCell, RefCell};
use std::ops::Deref;

/// It starts with its type's default value, and is never dropped.
pub struct Global<T>(LazyCell<T>);

// SAFETY: a backend has one thread, and this library starts no other.
unsafe impl<T> Sync for Global<T> {}

impl<T: Default> Global<T> {
    pub const fn new() -> Self {
        Self(LazyCell::new(T::default))
    }
}

impl<T> Deref for Global<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> Global<RefCell<T>> {
    #[inline]
    pub fn with_borrow<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.borrow())
    }

    #[inline]
    pub fn with_borrow_mut<R>(&self, edit: impl FnOnce(&mut T) -> R) -> R {
        edit(&mut self.borrow_mut())
    }
}
