//! Waits for locks that end before PostgreSQL would look for a deadlock. Only `lock_timeout` can end a wait, and
//! only by an error, so they run in a subtransaction.

use super::callbacks::subtransaction_id;
use super::error::{Error, Result};
use super::guard::catch;
use super::lock::Lock;
use super::sys as pg_sys;
use pgrx::PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_T_R_DEADLOCK_DETECTED};
use pgrx::pg_sys::{LOCKMODE, LOCKTAG, LockAcquireResult};
use std::ffi::c_char;
use std::time::{Duration, Instant};

unsafe extern "C-unwind" {
    fn BeginInternalSubTransaction(name: *const c_char);
    fn LockAcquire(tag: *const LOCKTAG, mode: LOCKMODE, session: bool, dont_wait: bool) -> LockAcquireResult::Type;
    fn ProcessInterrupts();
}

/// The default of `deadlock_timeout`. Other sessions may have that, whatever this one has set.
const USUAL_DEADLOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a transaction may keep others waiting for it while it waits for them.
pub fn limit() -> Duration {
    // SAFETY: a plain read of a setting.
    Duration::from_millis(unsafe { pg_sys::DeadlockTimeout } as u64).min(USUAL_DEADLOCK_TIMEOUT) * 3 / 4
}

/// Takes all the locks in their order within the [`limit`]. Otherwise it takes none, and returns the place of the one
/// that did not come.
pub fn take_in_order(locks: &[Lock]) -> Result<Option<usize>> {
    let (deadline, outer) = (Instant::now() + limit(), subtransaction_id());
    // SAFETY: the closure owns nothing. The subtransaction ends here either way, and all that it changed is put back.
    unsafe {
        let (memory, owner, users) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner, pg_sys::LockTimeout);
        let (mut at, mut is_users_timeout) = (0, false);
        let taken = catch(|| {
            BeginInternalSubTransaction(std::ptr::null());
            for (tag, mode) in locks.iter().map(|lock| lock.parts()) {
                let left = deadline.saturating_duration_since(Instant::now()).as_millis() as i32;
                is_users_timeout = (1..=left).contains(&users);
                pg_sys::LockTimeout = if is_users_timeout { users } else { left };
                if LockAcquire(&raw const tag, mode, false, left == 0) == LockAcquireResult::LOCKACQUIRE_NOT_AVAIL {
                    return false;
                }
                // A timeout that came with the lock is still to be raised.
                if pg_sys::InterruptPending != 0 {
                    ProcessInterrupts();
                }
                at += 1;
            }
            true
        });
        pg_sys::LockTimeout = users;
        if matches!(taken, Ok(true)) {
            pg_sys::ReleaseCurrentSubTransaction();
        } else if subtransaction_id() != outer {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        let is_ours = |code| {
            code == ERRCODE_T_R_DEADLOCK_DETECTED as i32
                || code == ERRCODE_LOCK_NOT_AVAILABLE as i32 && !is_users_timeout
        };
        match taken {
            Err(Error::Postgres(data)) if is_ours((*data).sqlerrcode) => {
                pg_sys::FreeErrorData(data);
                Ok(Some(at))
            }
            taken => taken.map(|all| (!all).then_some(at)),
        }
    }
}
