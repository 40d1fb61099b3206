//! Watches over long work: cancel, memory and progress.

use crate::error::{Code, Result};
use crate::{pg, settings};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Instant;

const TICKS_PER_LOOK_AT_THE_CLOCK: u32 = 1 << 12;

/// Rust aborts the process when an allocation fails, and PostgreSQL then restarts every backend.
/// Counting lets a call stop with an error well before that.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static ALLOCATED: Cell<isize> = const { Cell::new(0) };
    static CEILING: Cell<isize> = const { Cell::new(isize::MAX) };
    static TICKS: Cell<u32> = const { Cell::new(0) };
    /// When the work began, and when it last gave notice.
    static CLOCK: Cell<Option<(Instant, Instant)>> = const { Cell::new(None) };
    static ROWS: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
}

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

/// Starts the watch over an outermost call.
pub fn start() {
    CEILING.set(ALLOCATED.get() + ((settings::MAX_MEMORY_MB.get() as isize) << 20));
    TICKS.set(0);
    CLOCK.set(None);
    ROWS.set((0, 0));
}

pub fn count_rows(read: usize, written: usize) {
    let (all_read, all_written) = ROWS.get();
    ROWS.set((all_read + read as u64, all_written + written as u64));
}

#[inline]
pub fn tick() -> Result<()> {
    pgrx::check_for_interrupts!();
    let ticks = TICKS.get().wrapping_add(1);
    TICKS.set(ticks);
    if ticks.is_multiple_of(TICKS_PER_LOOK_AT_THE_CLOCK) {
        report_progress();
    }
    room_for(0)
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
    let message = format!("the call needs more than {} MB of memory", settings::MAX_MEMORY_MB.get());
    Err(Code::Limit
        .error(message)
        .hint("Send less at a time, check the constraints with chase_analyze(), or raise chase_update.max_memory."))
}

fn report_progress() {
    let now = Instant::now();
    let (began, mut told) = CLOCK.get().unwrap_or((now, now));
    if (1..=(now - told).as_secs()).contains(&(settings::PROGRESS_SECONDS.get() as u64)) {
        let (read, written) = ROWS.get();
        let seconds = (now - began).as_secs();
        pg::guard::notice(&format!("chase_update: {read} rows read and {written} written after {seconds} s"));
        told = now;
    }
    CLOCK.set(Some((began, told)));
}
