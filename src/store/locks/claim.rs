//! One lock, and its name in PostgreSQL.
//!
//! Each subject has a lock for every value, and two for escalation. A transaction that reads all values holds the
//! first of those, which every writer takes too; one that writes all holds the second, which every reader takes.

use super::needs::{Sides, Subject, Topic};
use crate::pg::lock::{Lock, Mode};

/// Where our numbers for `objsubid` start.
const FIRST_KIND: u16 = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Scope {
    ReadsAll,
    WritesAll,
    Value(u32),
}

impl Scope {
    pub fn all(side: Sides) -> Self {
        if side == Sides::READ { Self::ReadsAll } else { Self::WritesAll }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Claim {
    pub subject: Subject,
    pub scope: Scope,
    pub sides: Sides,
}

impl Claim {
    /// Whether it is for all values of some side.
    pub fn is_whole(&self) -> bool {
        self.sides.each().any(|side| self.scope == Scope::all(side))
    }

    /// Whether it is for a whole relation, and its holders keep it until they end.
    pub fn lets_pass(&self) -> bool {
        !self.is_for_value() && self.subject.0 != Topic::Entering
    }

    pub fn is_for_value(&self) -> bool {
        matches!(self.scope, Scope::Value(_))
    }

    pub fn has_same_name(&self, other: Self) -> bool {
        (self.subject, self.scope) == (other.subject, other.scope)
    }

    /// What it asks for beyond the other, if anything.
    pub fn without(self, other: Self) -> Option<Self> {
        let sides = if self.has_same_name(other) { self.sides.without(other.sides) } else { self.sides };
        (sides != Sides::NONE).then_some(Self { sides, ..self })
    }

    pub fn lock(self) -> Lock {
        let mode = match self.sides {
            Sides::READ => Mode::SHARE,
            Sides::WRITE => Mode::WRITE,
            _ => Mode::DEFINE,
        };
        let (level, object) = match self.scope {
            Scope::Value(hash) => (0, hash),
            Scope::ReadsAll => (1, 0),
            Scope::WritesAll => (2, 0),
        };
        Lock::Advisory { class: self.subject.1, object, kind: FIRST_KIND + 10 * self.subject.0 as u16 + level, mode }
    }
}
