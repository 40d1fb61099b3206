//! Long work answers a cancel, keeps to its memory, and says how far it is.

use super::error::Result;
use super::global::Global;
use super::{guard, memory, settings, sys};
use std::cell::Cell;
use std::time::{Duration, Instant};

const TICKS_PER_LOOK_AT_THE_CLOCK: isize = 1 << 12;
const NAP: Duration = Duration::from_millis(2);

static TICKS: Global<Cell<isize>> = Global::new();
/// When the work began, and when it last gave notice.
static CLOCK: Global<Cell<Option<(Instant, Instant)>>> = Global::new();
static ROWS: Global<Cell<(u64, u64)>> = Global::new();

/// Starts the counts for an outermost call.
pub fn start() {
    memory::start();
    TICKS.set(0);
    CLOCK.set(None);
    ROWS.set((0, 0));
}

pub fn count_rows(read: usize, written: usize) {
    let (all_read, all_written) = ROWS.get();
    ROWS.set((all_read + read as u64, all_written + written as u64));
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

/// Sleeps, and answers a cancel meanwhile.
pub fn rest(time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        check_for_interrupts();
        std::thread::sleep(NAP);
    }
}

#[inline]
pub fn tick() -> Result<()> {
    check_for_interrupts();
    let ticks = TICKS.get().wrapping_add(1);
    TICKS.set(ticks);
    if ticks % TICKS_PER_LOOK_AT_THE_CLOCK == 0 {
        report_progress();
    }
    memory::room_for(0)
}

#[cold]
fn report_progress() {
    let now = Instant::now();
    let (began, mut told) = CLOCK.get().unwrap_or((now, now));
    if (1..=(now - told).as_secs()).contains(&(settings::PROGRESS_SECONDS.get() as u64)) {
        let (read, written) = ROWS.get();
        let seconds = (now - began).as_secs();
        guard::notice(&format!("chase_update: {read} rows read and {written} written after {seconds} s"));
        told = now;
    }
    CLOCK.set(Some((began, told)));
}
