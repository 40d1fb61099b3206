//! Writes to a user's table that neither its triggers nor foreign keys see.

use super::spi::Address;
use pgrx::{PgRelation, pg_sys};

/// Deletes a row that is locked, as if it moved to another partition: whoever waits for it gets
/// 40001, and does not take it to be gone.
pub fn take_out(row: Address) {
    let (mut place, mut failure) = (row.place(), pg_sys::TM_FailureData::default());
    // SAFETY: the relation is an open table, and a snapshot is active.
    let result = unsafe {
        pg_sys::CommandCounterIncrement();
        let table = PgRelation::with_lock(row.table, pg_sys::RowExclusiveLock as _);
        let delete = (*table.rd_tableam).tuple_delete.expect("a table can delete");
        let (command, snapshot) = (pg_sys::GetCurrentCommandId(true), pg_sys::GetActiveSnapshot());
        let (table, place, failure) = (table.as_ptr(), &raw mut place, &raw mut failure);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            delete(table, place, command, snapshot, std::ptr::null_mut(), true, failure, true)
        })
    };
    assert_eq!(result, pg_sys::TM_Result::TM_Ok, "a locked row can be deleted");
}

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
