//! Long work answers a cancel, keeps to its memory, and says how far it is.

use std::cell::Cell;
use std::time::Instant;

use super::error::Result;
use super::global::Global;
use super::{guard, memory, settings, sys};

const TICKS_PER_LOOK_AT_THE_CLOCK: isize = 1 << 12;

/// That of the outermost call.
#[derive(Default)]
struct Progress {
    ticks: Cell<isize>,
    /// When the work began, and when it last gave notice.
    clock: Cell<Option<(Instant, Instant)>>,
    /// Those that it has read, and written.
    rows: Cell<(u64, u64)>,
}

static PROGRESS: Global<Progress> = Global::new();

/// Starts the counts for an outermost call.
pub fn start() {
    memory::start();
    PROGRESS.ticks.set(0);
    PROGRESS.clock.set(None);
    PROGRESS.rows.set((0, 0));
}

pub fn count_rows(read: usize, written: usize) {
    let (all_read, all_written) = PROGRESS.rows.get();
    PROGRESS.rows.set((all_read + read as u64, all_written + written as u64));
}

/// Answers a cancel.
#[inline]
pub fn check_for_interrupts() {
    // SAFETY: as PostgreSQL's own macro does it.
    unsafe {
        if sys::InterruptPending != 0 {
            sys::ProcessInterrupts();
        }
    }
}

#[inline]
pub fn tick() -> Result<()> {
    check_for_interrupts();
    let ticks = PROGRESS.ticks.get().wrapping_add(1);
    PROGRESS.ticks.set(ticks);
    if ticks % TICKS_PER_LOOK_AT_THE_CLOCK == 0 {
        report_progress();
    }
    memory::room_for(0)
}

#[cold]
fn report_progress() {
    let now = Instant::now();
    let (began, mut told) = PROGRESS.clock.get().unwrap_or((now, now));
    if (1..=(now - told).as_secs()).contains(&(settings::PROGRESS_SECONDS.get() as u64)) {
        let (read, written) = PROGRESS.rows.get();
        let seconds = (now - began).as_secs();
        guard::notice(&format!("chase_update: {read} rows read and {written} written after {seconds} s"));
        told = now;
    }
    PROGRESS.clock.set(Some((began, told)));
}
