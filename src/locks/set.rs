//! The locks that one step has noted, before it takes them.

use std::cell::RefCell;
use std::hash::Hasher;

use chase_engine::Digest;
use rustc_hash::{FxHashMap, FxHasher};
use siphasher::sip::SipHasher13;

use super::ledger;
use super::request::{Extent, LockMode, Subject};
use crate::catalog;
use crate::pg::lock;

/// `rules.rs` has the methods that fill it.
#[derive(Default)]
pub struct LockSet(pub(super) RefCell<Noted>);

#[derive(Default)]
pub(super) struct Noted {
    /// By the hash of the values.
    pub values: FxHashMap<(Subject, u32), LockMode>,
    pub subjects: FxHashMap<Subject, SubjectModes>,
    /// The step has taken locks for an earlier set. It keeps only those that are noted again.
    is_retry: bool,
}

#[derive(Default)]
pub(super) struct SubjectModes {
    /// The modes in which any value is needed.
    pub any: LockMode,
    /// The modes in which all values are.
    pub all: LockMode,
    /// How many values are noted for reading, and for writing.
    reads: usize,
    writes: usize,
}

impl Noted {
    /// The mode in which this lock is needed.
    pub fn mode(&self, subject: Subject, extent: Extent) -> LockMode {
        let Some(SubjectModes { any, all, .. }) = self.subjects.get(&subject) else { return LockMode::NONE };
        match extent {
            Extent::Value(hash) => self.values.get(&(subject, hash)).copied().unwrap_or_default().without(*all),
            Extent::ReadsAll => all.without(LockMode::WRITE).with(any.without(LockMode::READ)),
            Extent::WritesAll => all.without(LockMode::READ).with(any.without(LockMode::WRITE)),
        }
    }

    pub fn note_all(&mut self, subject: Subject, mode: LockMode) {
        let modes = self.subjects.entry(subject).or_default();
        (modes.any, modes.all) = (modes.any.with(mode), modes.all.with(mode));
    }
}

/// `None` if a term is a null without a label, which no other writer can name. Anyone can read `pg_locks`, so a secret key
/// keeps them from guessing the values.
fn hash((class, table): Subject, cells: impl Iterator<Item = (usize, Digest)>) -> Option<u32> {
    let mut values = FxHasher::default();
    for (column, digest) in cells {
        values.write_usize(column);
        values.write_u64(match digest {
            Digest::Constant(hash) => hash,
            Digest::Null(null) if null.is_new() => return None,
            Digest::Null(null) => null.number(),
            Digest::SqlNull => 0,
        });
    }
    let words = [values.finish(), u64::from(table) << 32 | u64::from(lock::database().to_u32()), class as u64];
    Some(SipHasher13::new_with_keys(catalog::lock_key(), 0).hash(words.map(u64::to_le_bytes).as_flattened()) as u32)
}

impl LockSet {
    pub(super) fn clear(&self) {
        let Noted { values, subjects, is_retry } = &mut *self.0.borrow_mut();
        *is_retry |= !subjects.is_empty();
        values.clear();
        subjects.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.borrow().subjects.is_empty()
    }

    pub(super) fn note_all(&self, subject: Subject, mode: LockMode) {
        self.0.borrow_mut().note_all(subject, mode);
    }

    /// Notes one value for each of the `values`. Each has terms with their columns, in ascending order. A subject that has more
    /// values than any budget is noted whole, and its further values are not even hashed.
    pub(super) fn note_values<V: Iterator<Item = (usize, Digest)>>(
        &self,
        subject: Subject,
        mode: LockMode,
        values: impl IntoIterator<Item = V>,
    ) {
        let (noted, in_hand) = (&mut *self.0.borrow_mut(), ledger::with(|ledger| ledger.mode_of_all(subject)));
        if in_hand.includes(mode) && !noted.is_retry {
            return;
        }
        for cells in values {
            let modes =
                noted.subjects.entry(subject).or_insert(SubjectModes { all: in_hand, ..SubjectModes::default() });
            modes.any = modes.any.with(mode);
            let mode = mode.without(modes.all);
            if mode == LockMode::NONE {
                return;
            }
            let Some(hash) = hash(subject, cells) else { continue };
            let known = noted.values.entry((subject, hash)).or_default();
            for part in mode.without(*known).parts() {
                let count = if part == LockMode::READ { &mut modes.reads } else { &mut modes.writes };
                *count += 1;
                if *count > ledger::largest_budget() {
                    modes.all = modes.all.with(part);
                }
            }
            *known = known.with(mode);
        }
    }
}
