//! Heavyweight locks. All of them end with the transaction, or with the savepoint that took them.
//! pgrx locks only by opening a relation, and cannot try a lock without waiting.

use pgrx::pg_sys::{self, LockAcquireResult, Oid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    Now,
    Before,
    Busy,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    /// A lock named after the object that conflicts only with itself, so not with VACUUM.
    Token(Oid),
    Table(Oid, Mode),
    /// `ALTER TYPE` and `ALTER DOMAIN` take none of their own.
    Type(Oid, Mode),
}

/// One of PostgreSQL's modes for tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mode(u32);

impl Mode {
    pub const READ: Self = Self(pg_sys::AccessShareLock);
    pub const LOCK_ROWS: Self = Self(pg_sys::RowShareLock);
    pub const WRITE: Self = Self(pg_sys::RowExclusiveLock);
    /// Keeps schema changes away, as `VACUUM` does.
    pub const MAINTAIN: Self = Self(pg_sys::ShareUpdateExclusiveLock);
    /// Conflicts with `MAINTAIN`, but not with itself.
    pub const SHARE: Self = Self(pg_sys::ShareLock);
    /// Keeps writers and schema changes away, as `CREATE TRIGGER` does.
    pub const DEFINE: Self = Self(pg_sys::ShareRowExclusiveLock);
    /// Keeps everyone away, as most of `ALTER TABLE` does.
    pub const EXCLUSIVE: Self = Self(pg_sys::AccessExclusiveLock);
}

/// A portal would own the locks taken while it is fetched, and its life need not match that of the
/// savepoint in which the rows are written.
fn for_this_savepoint<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: an error in between resets the owner itself.
    unsafe {
        let owner = pg_sys::CurrentResourceOwner;
        pg_sys::CurrentResourceOwner = pg_sys::CurTransactionResourceOwner;
        let result = work();
        pg_sys::CurrentResourceOwner = owner;
        result
    }
}

impl Lock {
    fn parts(self) -> (pg_sys::LOCKTAG, pg_sys::LOCKMODE) {
        let (kind, first, second, mode) = match self {
            Self::Token(oid) => {
                (pg_sys::LockTagType::LOCKTAG_OBJECT, pg_sys::RelationRelationId, oid, pg_sys::ExclusiveLock)
            }
            Self::Type(oid, mode) => (pg_sys::LockTagType::LOCKTAG_OBJECT, pg_sys::TypeRelationId, oid, mode.0),
            Self::Table(oid, mode) => (pg_sys::LockTagType::LOCKTAG_RELATION, oid, Oid::INVALID, mode.0),
        };
        let tag = pg_sys::LOCKTAG {
            // SAFETY: set once, at connection.
            locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
            locktag_field2: first.to_u32(),
            locktag_field3: second.to_u32(),
            locktag_field4: 0,
            locktag_type: kind as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        };
        (tag, mode as pg_sys::LOCKMODE)
    }

    pub fn take(self, wait: bool) -> Taken {
        let (tag, mode) = self.parts();
        // SAFETY: the tag is laid out as PostgreSQL's own macros do it.
        match for_this_savepoint(|| unsafe { pg_sys::LockAcquire(&raw const tag, mode, false, !wait) }) {
            LockAcquireResult::LOCKACQUIRE_NOT_AVAIL => Taken::Busy,
            LockAcquireResult::LOCKACQUIRE_OK => Taken::Now,
            _ => Taken::Before,
        }
    }

    /// Undoes one `take` that succeeded.
    pub fn release(self) {
        let (tag, mode) = self.parts();
        // SAFETY: as in `take`.
        for_this_savepoint(|| unsafe { pg_sys::LockRelease(&raw const tag, mode, false) });
    }
}

/// Raises PostgreSQL's error in a read-only transaction, and so on a standby.
pub fn require_writable() {
    // SAFETY: the name is a static string.
    unsafe { pg_sys::PreventCommandIfReadOnly(c"a chase_update write".as_ptr()) }
}
