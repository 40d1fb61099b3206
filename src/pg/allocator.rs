//! Rust's allocator, which counts what it hands out and keeps a full system from taking the server down.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::error::{Code, Result};
use super::global::Global;
use super::{guard, sys as pg_sys};

/// Rust aborts the process when an allocation fails, and PostgreSQL then restarts every backend. Counting lets a call stop
/// with an error before that: at `max_memory`, or when the system shows that it has no room for the call to grow.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[derive(Default)]
struct Usage {
    allocated: Cell<isize>,
    /// Up to this much may be allocated without asking the system again.
    assured: Cell<isize>,
    /// The call's `max_memory`, and what was allocated before the call.
    limit: Cell<usize>,
    before_call: Cell<isize>,
    has_run_out: Cell<bool>,
}

static USAGE: Global<Usage> = Global::new();

/// What any system is taken to have room for.
const SMALL: usize = 8 << 20;
/// How often a value may be held at once: converted, interned in a list that doubles, and printed.
const COPIES: usize = 4;

/// An allocator cannot raise an error, so it ends the session, which leaves the other backends alone.
fn or_end_session(allocated: *mut u8) -> *mut u8 {
    if allocated.is_null() && !USAGE.has_run_out.replace(true) {
        let (elevel, sqlerrcode) = (pg_sys::FATAL as i32, Code::OutOfMemory as i32);
        let (message, filename) = (c"out of memory".as_ptr().cast_mut(), c"chase_update".as_ptr());
        // SAFETY: the data is complete, and reporting it allocates nothing of Rust's.
        unsafe {
            pg_sys::ThrowErrorData(&mut pg_sys::ErrorData {
                elevel,
                sqlerrcode,
                message,
                filename,
                ..Default::default()
            })
        };
    }
    allocated
}

/// Whether the session is ending in the midst of an allocation, so that no state of ours can be trusted.
pub(super) fn has_run_out() -> bool {
    USAGE.has_run_out.get()
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        USAGE.allocated.set(USAGE.allocated.get() + layout.size() as isize);
        or_end_session(unsafe { System.alloc(layout) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        USAGE.allocated.set(USAGE.allocated.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        USAGE.allocated.set(USAGE.allocated.get() + size as isize - layout.size() as isize);
        or_end_session(unsafe { System.realloc(pointer, layout, size) })
    }
}

/// What the outermost call holds, and how much it may.
#[inline]
pub(super) fn held_and_limit() -> (usize, usize) {
    (usize::try_from(USAGE.allocated.get() - USAGE.before_call.get()).unwrap_or(0), USAGE.limit.get())
}

/// For an outermost call: the room that the system had for an earlier one may be taken by now.
pub(super) fn start(limit: usize) {
    USAGE.limit.set(limit);
    USAGE.before_call.set(USAGE.allocated.get());
    USAGE.assured.set(USAGE.assured.get().min(2 * USAGE.allocated.get()).max(SMALL as isize));
}

/// Refuses unless the system has room for what is allocated to go on growing.
#[inline]
pub(super) fn require_room() -> Result<()> {
    if USAGE.allocated.get() > USAGE.assured.get() { ask_system(0) } else { Ok(()) }
}

/// Must come before a value of this size is copied to Rust's memory.
#[inline]
pub(super) fn expect_value(bytes: usize) {
    if bytes > SMALL / COPIES {
        ask_system(bytes * COPIES).unwrap_or_else(|error| guard::raise(error));
    }
}

/// Refuses unless the system has room for so many more bytes, and for all that is allocated to grow by a quarter and then double.
#[cold]
fn ask_system(bytes: usize) -> Result<()> {
    let held = usize::try_from(USAGE.allocated.get()).unwrap_or(0);
    // Near `max_memory`, that limit stops the call before it grows so far.
    let most = USAGE.limit.get() / 2 * 3;
    let growth = most.saturating_sub(held).clamp(held / 2, held + held / 2);
    let layout = Layout::array::<u8>(bytes + growth + SMALL).expect("it is far less than the address space");
    // SAFETY: the size is not zero, and the block is given back untouched.
    unsafe {
        let block = std::hint::black_box(System.alloc(layout));
        if block.is_null() {
            let error = Code::OutOfMemory.error("out of memory");
            return Err(error.detail(format!("The system has no room for {} MB more.", layout.size() >> 20)));
        }
        System.dealloc(block, layout);
    }
    USAGE.assured.set((held + held / 4).max(SMALL) as isize);
    Ok(())
}
