//! Scratch memory of PostgreSQL's, and the limit on Rust's.

use super::error::{Code, Error, Result};
use super::global::Global;
use super::sys as pg_sys;
use super::{allocator, settings};
use std::cell::Cell;

/// Allocations inside `work` are freed after it. pgrx's transient context would be freed after
/// PostgreSQL's error too, while the failed query still points into it.
pub fn scratch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the context is private, and no pointer into it is returned.
    unsafe {
        let (outer, first, most) = (pg_sys::CurrentMemoryContext, 8 << 10, 8 << 20);
        let inner = pg_sys::AllocSetContextCreateInternal(outer, c"chase_update".as_ptr(), 0, first, most);
        pg_sys::CurrentMemoryContext = inner;
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        if !Error::needs_abort(&result) {
            pg_sys::MemoryContextDelete(inner);
        }
        result
    }
}

static CEILING: Global<Cell<isize>> = Global::new();

/// Sets the limit for an outermost call.
pub fn start() {
    let limit = (settings::MAX_MEMORY_MB.get() as usize) << 20;
    allocator::start(limit);
    CEILING.set(allocator::allocated() + limit as isize);
}

/// Refuses unless what the call holds could grow by half.
pub fn room_to_spare() -> Result<()> {
    let held = allocator::allocated() - CEILING.get().saturating_sub((settings::MAX_MEMORY_MB.get() as isize) << 20);
    room_for(usize::try_from(held).unwrap_or(0) / 2)
}

/// Refuses if this many more bytes would pass the limit.
#[inline]
pub fn room_for(bytes: usize) -> Result<()> {
    if allocator::allocated().saturating_add_unsigned(bytes) > CEILING.get() {
        return Err(exhausted());
    }
    allocator::require_room()
}

#[cold]
fn exhausted() -> Error {
    Code::Limit
        .error(format!("the call needs more than {} MB of memory", settings::MAX_MEMORY_MB.get()))
        .hint("Send less at a time, check the constraints with chase_analyze(), or raise chase_update.max_memory.")
}
