//! Scratch memory of PostgreSQL's, and the limit on Rust's.

use super::error::{Code, Error, Result};
use super::global::Global;
use super::settings;
use super::sys as pg_sys;
use std::alloc::{GlobalAlloc, Layout, System};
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

/// Rust aborts the process when an allocation fails, and PostgreSQL then restarts every backend.
/// Counting lets a call stop with an error well before that.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static ALLOCATED: Global<Cell<isize>> = Global::new();
static CEILING: Global<Cell<isize>> = Global::new();

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        ALLOCATED.set(ALLOCATED.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + size as isize - layout.size() as isize);
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// Sets the limit for an outermost call.
pub fn start() {
    CEILING.set(ALLOCATED.get() + ((settings::MAX_MEMORY_MB.get() as isize) << 20));
}

/// Refuses unless what the call holds could grow by half.
pub fn room_to_spare() -> Result<()> {
    let held = ALLOCATED.get() - CEILING.get().saturating_sub((settings::MAX_MEMORY_MB.get() as isize) << 20);
    room_for(usize::try_from(held).unwrap_or(0) / 2)
}

/// Refuses if this many more bytes would pass the limit.
#[inline]
pub fn room_for(bytes: usize) -> Result<()> {
    if ALLOCATED.get().saturating_add_unsigned(bytes) <= CEILING.get() {
        return Ok(());
    }
    Err(exhausted())
}

#[cold]
fn exhausted() -> Error {
    Code::Limit
        .error(format!("the call needs more than {} MB of memory", settings::MAX_MEMORY_MB.get()))
        .hint("Send less at a time, check the constraints with chase_analyze(), or raise chase_update.max_memory.")
}
