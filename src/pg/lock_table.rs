//! A copy of the server's lock table, as `pg_locks` shows it, and the wait that looks at it.

use pgrx::pg_sys::{LOCKMODE, LOCKTAG, LockInstanceData, TimestampTz};
use rustc_hash::FxHashMap;

use super::lock::Lock;
use super::sys as pg_sys;

type LockName = (u8, u32, u32, u32, u16);

/// A process, and the number that it has given to its transaction.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Transaction(i32, u32);

/// What all other transactions hold and wait for.
pub struct LockTable(FxHashMap<LockName, Vec<LockInstanceData>>);

fn name(tag: &LOCKTAG) -> LockName {
    (tag.locktag_type, tag.locktag_field1, tag.locktag_field2, tag.locktag_field3, tag.locktag_field4)
}

fn transaction(entry: &LockInstanceData) -> Transaction {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return Transaction(entry.pid, entry.lxid);
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    return Transaction(entry.pid, entry.vxid.localTransactionId);
}

fn conflict(mode: LOCKMODE, other: LOCKMODE) -> bool {
    // SAFETY: both are modes, or the second is 0, which conflicts with none.
    unsafe { pg_sys::DoLockModesConflict(mode, other) }
}

impl LockTable {
    pub fn now() -> Self {
        let mut entries = FxHashMap::<_, Vec<_>>::default();
        // SAFETY: the copy and its array are new allocations.
        unsafe {
            let (all, own) = (pg_sys::GetLockStatusData(), pg_sys::MyProcPid);
            for entry in std::slice::from_raw_parts((*all).locks, (*all).nelements as usize) {
                if entry.pid != own {
                    entries.entry(name(&entry.locktag)).or_default().push(*entry);
                }
            }
            pg_sys::pfree((*all).locks.cast());
            pg_sys::pfree(all.cast());
        }
        Self(entries)
    }

    fn entries(&self, lock: Lock) -> impl Iterator<Item = &LockInstanceData> {
        self.0.get(&name(&lock.parts().0)).into_iter().flatten()
    }

    /// Those who wait for it in a mode that conflicts, each with the time when it began to.
    fn waiters(&self, lock: Lock) -> Vec<(Transaction, TimestampTz)> {
        let waiters = self.entries(lock).filter(|entry| conflict(lock.parts().1, entry.waitLockMode));
        waiters.map(|entry| (transaction(entry), entry.waitStart)).collect()
    }
}

/// How a busy lock came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Waited,
    /// Ahead of others, who still wait. If it is given back it is busy again, however long one waits.
    Passed,
}

impl Lock {
    /// Takes a lock that was busy. PostgreSQL lets a request pass those who wait for its transaction: at once if that
    /// holds the lock in another mode, and otherwise when it looks for a deadlock.
    pub fn wait(self) -> Turn {
        // A holder has to give way first, which is progress.
        let ahead = if self.has_holders() { Vec::new() } else { LockTable::now().waiters(self) };
        self.take(true);
        if !ahead.is_empty() && LockTable::now().waiters(self).iter().any(|it| ahead.contains(it)) {
            Turn::Passed
        } else {
            Turn::Waited
        }
    }
}
