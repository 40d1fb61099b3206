//! Rust's allocator, which counts what it hands out and keeps a full system from taking the server down.

use super::error::{Code, Result};
use super::global::Global;
use super::guard;

use super::sys as pg_sys;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// Rust aborts the process when an allocation fails, and PostgreSQL then restarts every backend. Counting lets a call stop
/// with an error before that: at `max_memory`, or when the system shows that it has no room for the call to grow.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static ALLOCATED: Global<Cell<isize>> = Global::new();
/// Up to this much may be allocated without asking the system again.
static ASSURED: Global<Cell<isize>> = Global::new();
/// The call's `max_memory`.
static LIMIT: Global<Cell<usize>> = Global::new();
static HAS_RUN_OUT: Global<Cell<bool>> = Global::new();

/// What any system is taken to have room for.
const SMALL: usize = 8 << 20;
/// How often a value may be held at once: converted, interned in a list that doubles, and printed.
const COPIES: usize = 4;

/// An allocator cannot raise an error, so it ends the session, which leaves the other backends alone.
fn or_end_session(allocated: *mut u8) -> *mut u8 {
    if allocated.is_null() && !HAS_RUN_OUT.replace(true) {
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
    HAS_RUN_OUT.get()
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size() as isize);
        or_end_session(unsafe { System.alloc(layout) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        ALLOCATED.set(ALLOCATED.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + size as isize - layout.size() as isize);
        or_end_session(unsafe { System.realloc(pointer, layout, size) })
    }
}

#[inline]
pub(super) fn allocated() -> isize {
    ALLOCATED.get()
}

/// For an outermost call: the room that the system had for an earlier one may be taken by now.
pub(super) fn start(limit: usize) {
    LIMIT.set(limit);
    ASSURED.set(ASSURED.get().min(2 * ALLOCATED.get()).max(SMALL as isize));
}

/// Refuses unless the system has room for what is allocated to go on growing.
#[inline]
pub(super) fn require_room() -> Result<()> {
    if ALLOCATED.get() > ASSURED.get() { ask_system(0) } else { Ok(()) }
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
    let held = usize::try_from(ALLOCATED.get()).unwrap_or(0);
    // Near `max_memory`, that limit stops the call before it grows so far.
    let most = LIMIT.get() / 2 * 3;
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
    ASSURED.set((held + held / 4).max(SMALL) as isize);
    Ok(())
}
