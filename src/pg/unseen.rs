//! Writes to a user's table that neither its triggers nor foreign keys see.

use pgrx::pg_sys;

/// Runs `work` as a replica would, where triggers are off.
pub fn without_triggers<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread, and this is a plain variable.
            unsafe { pg_sys::SessionReplicationRole = self.0 }
        }
    }
    // SAFETY: as above.
    let _before = Restore(unsafe { pg_sys::SessionReplicationRole });
    drop(Restore(pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32));
    work()
}
