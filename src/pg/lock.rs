//! Heavyweight locks. All of them end with the transaction, or with the savepoint that took them.
//! pgrx locks only by opening a relation, and cannot try a lock without waiting.

use pgrx::pg_sys::{LockAcquireResult, Oid};

use super::sys as pg_sys;

const RELATION_ID: u16 = 98;
const TICKET: u16 = 99;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    Now,
    Before,
    Busy,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    /// Named after the relation but no lock on it, so VACUUM does not meet it.
    Token(Oid, PgLockMode),
    /// An advisory lock. With a `kind` above 2 it is none that SQL can take.
    Advisory {
        class: u32,
        object: u32,
        kind: u16,
        mode: PgLockMode,
    },
    /// One of the server's tickets, in no database.
    Ticket(u32),
    /// Reserves the id of a new relation.
    RelationId(u32),
    Table(Oid, PgLockMode),
    /// `ALTER TYPE` and `ALTER DOMAIN` take none of their own.
    Type(Oid, PgLockMode),
}

/// One of PostgreSQL's modes for tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PgLockMode(u32);

impl PgLockMode {
    pub const ACCESS_SHARE: Self = Self(pg_sys::AccessShareLock);
    pub const ROW_SHARE: Self = Self(pg_sys::RowShareLock);
    pub const ROW_EXCLUSIVE: Self = Self(pg_sys::RowExclusiveLock);
    pub const SHARE_UPDATE_EXCLUSIVE: Self = Self(pg_sys::ShareUpdateExclusiveLock);
    pub const SHARE: Self = Self(pg_sys::ShareLock);
    pub const SHARE_ROW_EXCLUSIVE: Self = Self(pg_sys::ShareRowExclusiveLock);
    pub const EXCLUSIVE: Self = Self(pg_sys::ExclusiveLock);
    pub const ACCESS_EXCLUSIVE: Self = Self(pg_sys::AccessExclusiveLock);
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
    pub(super) fn parts(self) -> (pg_sys::LOCKTAG, pg_sys::LOCKMODE) {
        use pg_sys::LockTagType::{LOCKTAG_ADVISORY, LOCKTAG_OBJECT, LOCKTAG_RELATION};
        let object = |class: Oid, oid: Oid, mode| (LOCKTAG_OBJECT, class.to_u32(), oid.to_u32(), 0, mode);
        let (sort, first, second, third, PgLockMode(mode)) = match self {
            Self::Token(oid, mode) => object(pg_sys::RelationRelationId, oid, mode),
            Self::Type(oid, mode) => object(pg_sys::TypeRelationId, oid, mode),
            Self::Table(oid, mode) => (LOCKTAG_RELATION, oid.to_u32(), 0, 0, mode),
            Self::Advisory { class, object, kind, mode } => (LOCKTAG_ADVISORY, class, object, kind, mode),
            Self::RelationId(id) => (LOCKTAG_ADVISORY, 0, id, RELATION_ID, PgLockMode::EXCLUSIVE),
            Self::Ticket(number) => (LOCKTAG_ADVISORY, 0, number, TICKET, PgLockMode::EXCLUSIVE),
        };
        let method = if sort == LOCKTAG_ADVISORY { pg_sys::USER_LOCKMETHOD } else { pg_sys::DEFAULT_LOCKMETHOD };
        let tag = pg_sys::LOCKTAG {
            locktag_field1: if matches!(self, Self::Ticket(_)) { 0 } else { database().to_u32() },
            locktag_field2: first,
            locktag_field3: second,
            locktag_field4: third,
            locktag_type: sort as u8,
            locktag_lockmethodid: method as u8,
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

    /// Waits for the end of the transactions that are in its way now. Unlike `take`, it holds up nobody
    /// meanwhile. False if there are none.
    pub fn wait_for_holders(self) -> bool {
        let ((tag, mode), has_holders) = (self.parts(), self.has_holders());
        // SAFETY: as in `take`.
        unsafe { pg_sys::WaitForLockers(tag, mode, false) };
        has_holders
    }

    /// Whether another transaction holds it in a mode that conflicts.
    pub fn has_holders(self) -> bool {
        let ((tag, mode), mut count) = (self.parts(), 0);
        // SAFETY: as in `take`. Only a writer waits, and outside recovery the list of holders is a new allocation.
        unsafe { pg_sys::pfree(pg_sys::GetLockConflicts(&raw const tag, mode, &raw mut count).cast()) };
        count > 0
    }

    /// Undoes one `take` that succeeded.
    pub fn release(self) {
        let (tag, mode) = self.parts();
        // SAFETY: as in `take`.
        for_this_savepoint(|| unsafe { pg_sys::LockRelease(&raw const tag, mode, false) });
    }
}

pub fn database() -> Oid {
    // SAFETY: set once, at connection.
    unsafe { pg_sys::MyDatabaseId }
}

/// A transaction's share of the lock table, and how many clients the table has a share for.
pub fn table_shares() -> (usize, u32) {
    // SAFETY: both are set when the server starts.
    unsafe { (pg_sys::max_locks_per_xact as usize, pg_sys::MaxConnections as u32) }
}

/// Waits until the transaction has ended.
pub fn wait_for(transaction: pg_sys::TransactionId) {
    let nothing = pg_sys::XLTW_Oper::XLTW_None;
    // SAFETY: without an operation, it reads no relation and no row.
    unsafe { pg_sys::XactLockTableWait(transaction, std::ptr::null_mut(), std::ptr::null_mut(), nothing) }
}

/// Raises PostgreSQL's error in a read-only transaction, and so on a standby.
pub fn require_writable() {
    // SAFETY: a plain read, and the name is a static string.
    unsafe {
        if pg_sys::XactReadOnly {
            pg_sys::PreventCommandIfReadOnly(c"a chase_update write".as_ptr());
        }
    }
}

pub fn is_writable() -> bool {
    // SAFETY: a plain variable, and a function that reads another.
    unsafe { !(pg_sys::XactReadOnly || pg_sys::IsInParallelMode()) }
}
