//! One lock on values, and the advisory lock that it is in PostgreSQL.
//!
//! Each subject has a lock for every value, and two for escalation. A transaction that reads all values holds the first of
//! those, which every writer of a value takes too. One that writes all values holds the second, which every reader takes.

use crate::pg::lock::{Lock, PgLockMode};

/// Where our numbers for `objsubid` start.
const FIRST_KIND: u16 = 100;

/// What a lock is about. Locks are taken in this order, and those that a statement takes before it writes a row come first.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum LockClass {
    /// A unique key, until the statement ends. An `INSERT` locks it before it stores its first row. Whoever will write that key or refer
    /// to it locks it too, so as never to wait for the row of a statement that has yet to take its locks.
    Entering,
    /// A unique key. A row that arrives reads it, and a row that a constraint makes writes it.
    Made,
    /// A unique key. A row that refers to it reads it, and taking its row away for a fold or an arrival writes it.
    Kept,
    /// An atom that a function is asked for, where no unique index can keep out the same atom of another call.
    Asked,
    /// The values of a lookup. A probe that finds no more rows reads it, and a new row writes it.
    Added,
    /// A row's identity. Relying on the row reads it, and removing it writes it.
    Removed,
}

/// Readers wait for writers and writers for readers. Readers do not wait for readers, nor writers for writers.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct LockMode(u8);

impl LockMode {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    /// It conflicts with every other holder.
    pub const BOTH: Self = Self(3);
    pub const ALL: [Self; 3] = [Self::READ, Self::WRITE, Self::BOTH];

    /// Its place in [`Self::ALL`].
    pub fn number(self) -> usize {
        usize::from(self.0) - 1
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn includes(self, other: Self) -> bool {
        other.without(self) == Self::NONE
    }

    /// Those of `READ` and `WRITE` that it includes.
    pub fn parts(self) -> impl Iterator<Item = Self> {
        [Self::READ, Self::WRITE].into_iter().filter(move |part| self.includes(*part))
    }
}

/// A class, and the OID of a table.
pub(super) type Subject = (LockClass, u32);

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Extent {
    ReadsAll,
    WritesAll,
    /// The hash of the values.
    Value(u32),
}

impl Extent {
    /// The lock that stands for all values in this mode, which is `READ` or `WRITE`.
    pub fn all(mode: LockMode) -> Self {
        if mode == LockMode::READ { Self::ReadsAll } else { Self::WritesAll }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct LockRequest {
    pub subject: Subject,
    pub extent: Extent,
    pub mode: LockMode,
}

impl LockRequest {
    /// Whether it locks all values in some mode.
    pub fn is_for_all_values(&self) -> bool {
        self.mode.parts().any(|mode| self.extent == Extent::all(mode))
    }

    pub fn is_for_value(&self) -> bool {
        matches!(self.extent, Extent::Value(_))
    }

    pub fn ends_with_statement(&self) -> bool {
        self.subject.0 == LockClass::Entering
    }

    pub fn lock(self) -> Lock {
        let mode = match self.mode {
            LockMode::READ => PgLockMode::SHARE,
            LockMode::WRITE => PgLockMode::ROW_EXCLUSIVE,
            _ => PgLockMode::SHARE_ROW_EXCLUSIVE,
        };
        let (level, object) = match self.extent {
            Extent::Value(hash) => (0, hash),
            Extent::ReadsAll => (1, 0),
            Extent::WritesAll => (2, 0),
        };
        Lock::Advisory { class: self.subject.1, object, kind: FIRST_KIND + 10 * self.subject.0 as u16 + level, mode }
    }
}
