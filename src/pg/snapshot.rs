//! The snapshots that queries run under.

use super::error::{Error, Result};
use pgrx::pg_sys::{self, Snapshot};

/// Runs `work` under a snapshot that has this transaction's writes so far and, at READ COMMITTED,
/// all that is committed now. The calling statement's snapshot predates any wait for a lock.
pub fn fresh<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: gives a valid snapshot.
    with_snapshot(|| unsafe { pg_sys::GetTransactionSnapshot() }, work)
}

/// Runs `work` under a snapshot of all that is committed now, at any isolation level.
pub fn latest<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: gives a valid snapshot.
    with_snapshot(|| unsafe { pg_sys::GetLatestSnapshot() }, work)
}

/// Runs `work` under the active snapshot, less what this transaction wrote from that command on.
pub fn before_command<T>(command: pg_sys::CommandId, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: a snapshot is active, and only its copy is changed.
    unsafe {
        with_snapshot(
            || pg_sys::GetActiveSnapshot(),
            || {
                (*pg_sys::GetActiveSnapshot()).curcid = command;
                work()
            },
        )
    }
}

fn with_snapshot<T>(snapshot: impl FnOnce() -> Snapshot, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the push and pop are paired; after PostgreSQL's error the abort pops.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(snapshot());
        let result = work();
        if !Error::needs_abort(&result) {
            pg_sys::PopActiveSnapshot();
        }
        result
    }
}

/// Whether the transaction keeps its first snapshot.
pub fn is_fixed() -> bool {
    // SAFETY: a plain read.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Starts a new command, so that rows written so far can be seen by snapshots and deleted.
pub fn next_command() {
    // SAFETY: always allowed outside parallel mode, and no function of ours is parallel safe that calls it.
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// The number that the next command's writes will bear.
pub fn command_number() -> pg_sys::CommandId {
    next_command();
    // SAFETY: a plain read.
    unsafe { pg_sys::GetCurrentCommandId(false) }
}
