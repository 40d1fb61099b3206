//! Waits for locks that give way in a deadlock, where PostgreSQL would cancel whoever looks for one first.
//!
//! A waiter looks only once, after `deadlock_timeout`. These waits look all the time, and run in a subtransaction
//! that the finding ends.

use super::callbacks::subtransaction_id;
use super::error::{Error, Result};
use super::global::Global;
use super::guard::catch;
use super::lock::Lock;
use super::sys as pg_sys;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_DEADLOCK_DETECTED;
use pgrx::pg_sys::{LOCKMODE, LOCKTAG, LockAcquireResult, TimestampTz, VirtualTransactionId};
use std::cell::OnceCell;
use std::ffi::{c_char, c_int};
use std::ptr::replace;

unsafe extern "C-unwind" {
    fn BeginInternalSubTransaction(name: *const c_char);
    fn LockAcquire(tag: *const LOCKTAG, mode: LOCKMODE, session: bool, dont_wait: bool) -> LockAcquireResult::Type;
    fn GetLockConflicts(tag: *const LOCKTAG, mode: LOCKMODE, count: *mut c_int) -> *mut VirtualTransactionId;
    fn CheckDeadLockAlert();
    fn GetCurrentTimestamp() -> TimestampTz;
    fn RegisterTimeout(timer: c_int, handler: unsafe extern "C-unwind" fn()) -> c_int;
    fn enable_timeout_every(timer: c_int, first: TimestampTz, milliseconds: c_int);
    fn disable_timeout(timer: c_int, keep_indicator: bool);
}

/// Any number from `USER_TIMEOUT` on, which differs between versions, asks for a new timer.
const NEW_TIMER: c_int = c_int::MAX;
/// A wait may close a cycle, in which a writer's own look is about to come. A look before the wait begins is lost.
const MICROSECONDS_TO_THE_FIRST_LOOK: TimestampTz = 100;
const MILLISECONDS_BETWEEN_LOOKS: c_int = 2;

static TIMER: Global<OnceCell<c_int>> = Global::new();

/// Takes the first lock of each pair, in their order. In a deadlock, or where the second is busy, it takes none and
/// returns the place of the pair.
pub fn take_in_order(locks: &[(Lock, Option<Lock>)]) -> Result<Option<usize>> {
    let (outer, mut at) = (subtransaction_id(), 0);
    // SAFETY: the closure owns nothing, and the handler is that of PostgreSQL's own timer. The subtransaction ends here
    // either way, and all that was changed is put back.
    unsafe {
        let timer = *TIMER.get_or_init(|| RegisterTimeout(NEW_TIMER, CheckDeadLockAlert));
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        // Each look would be logged as a long wait, and a deadlock that fails no statement counted as one that did.
        let logs = replace(&raw mut pg_sys::log_lock_waits, false);
        let counts = replace(&raw mut pg_sys::pgstat_track_counts, false);
        let taken = catch(|| {
            // This also enters its memory context, which the lists of holders are left to.
            BeginInternalSubTransaction(std::ptr::null());
            for (lock, unless) in locks {
                let mut holders = 0;
                if let Some((tag, mode)) = unless.map(Lock::parts) {
                    GetLockConflicts(&raw const tag, mode, &raw mut holders);
                }
                if holders > 0 {
                    break;
                }
                let (tag, mode) = lock.parts();
                let first = GetCurrentTimestamp() + MICROSECONDS_TO_THE_FIRST_LOOK;
                enable_timeout_every(timer, first, MILLISECONDS_BETWEEN_LOOKS);
                LockAcquire(&raw const tag, mode, false, false);
                at += 1;
            }
        });
        disable_timeout(timer, false);
        (pg_sys::log_lock_waits, pg_sys::pgstat_track_counts) = (logs, counts);
        if taken.is_ok() && at == locks.len() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else if subtransaction_id() != outer {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        match taken {
            Err(Error::Postgres(data)) if (*data).sqlerrcode == ERRCODE_T_R_DEADLOCK_DETECTED as i32 => {
                pg_sys::FreeErrorData(data);
                Ok(Some(at))
            }
            taken => taken.map(|()| (at < locks.len()).then_some(at)),
        }
    }
}
