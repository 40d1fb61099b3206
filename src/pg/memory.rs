//! Scratch memory of PostgreSQL's, and the limit on Rust's.

use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;

use super::error::{Code, Error, Result};
use super::{allocator, settings, sys as pg_sys};

/// Allocations inside `work` are freed after it. pgrx's transient context would be freed after
/// PostgreSQL's error too, while the failed query still points into it.
pub fn scratch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the context is private. A value that safe code can return holds no pointer into it, or has a lease on it.
    unsafe {
        let outer = pg_sys::CurrentMemoryContext;
        let inner = create_in(outer);
        pg_sys::CurrentMemoryContext = inner;
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        if !Error::needs_abort(&result) {
            pg_sys::MemoryContextDelete(inner);
        }
        result
    }
}

/// # Safety
/// The parent is a memory context.
pub(super) unsafe fn create_in(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"chase_update".as_ptr(), 0, 8 << 10, 8 << 20) }
}

/// Lets a handle find out that the memory context or the subtransaction in which it was made has ended, before it
/// follows a pointer into them.
pub(super) struct Lease {
    is_alive: Rc<Cell<bool>>,
    subtransaction: pg_sys::SubTransactionId,
}

impl Lease {
    pub fn on_current_context() -> Self {
        unsafe extern "C-unwind" fn expire(is_alive: *mut c_void) {
            // SAFETY: the handle was given away for this one call.
            unsafe { Rc::from_raw(is_alive.cast::<Cell<bool>>()) }.set(false);
        }
        let is_alive = Rc::new(Cell::new(true));
        // SAFETY: the callback lives in the context, and runs once, as that goes.
        unsafe {
            let callback =
                pg_sys::palloc0(size_of::<pg_sys::MemoryContextCallback>()).cast::<pg_sys::MemoryContextCallback>();
            ((*callback).func, (*callback).arg) = (Some(expire as _), Rc::into_raw(is_alive.clone()).cast_mut().cast());
            pg_sys::MemoryContextRegisterResetCallback(pg_sys::CurrentMemoryContext, callback);
            Self { is_alive, subtransaction: pg_sys::GetCurrentSubTransactionId() }
        }
    }

    pub fn require(&self) {
        // SAFETY: a plain read.
        let is_active = || unsafe { pg_sys::SubTransactionIsActive(self.subtransaction) };
        assert!(self.is_alive.get() && is_active(), "a handle is used only where it was made");
    }
}

/// Sets the limit for an outermost call.
pub fn start() {
    allocator::start((settings::MAX_MEMORY_MB.get() as usize) << 20);
}

/// Refuses unless what the call holds could grow by half.
pub fn room_to_spare() -> Result<()> {
    room_for(allocator::held_and_limit().0 / 2)
}

/// Refuses if this many more bytes would pass the limit.
#[inline]
pub fn room_for(bytes: usize) -> Result<()> {
    let (held, limit) = allocator::held_and_limit();
    if held.saturating_add(bytes) > limit {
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
