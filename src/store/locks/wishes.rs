//! The locks for any one row of a table, worked out once on a row of stand-ins.

use super::claim::{Claim, Scope};
use super::listed::{self, Mark};
use super::needs::{Needs, Sides, Subject, hash};
use super::{Step, held};
use crate::pg::error::Result;
use crate::pg::snapshot;
use chase_engine::{Digest, Term};
use smallvec::SmallVec;

/// A lock on the values of some columns. A constant stands for the row's value in the column of its number.
pub(super) struct Wish {
    pub subject: Subject,
    pub sides: Sides,
    pub cells: Vec<(usize, Term)>,
}

#[derive(Default)]
pub struct Wishes {
    all: Vec<Wish>,
    subjects: Vec<(Subject, Sides)>,
    /// The locks that are the same for every row: those that keep others from taking a whole subject.
    shared: Vec<Claim>,
}

impl Wishes {
    /// What `note` asks for, unless that is all values of something. No lock is taken.
    pub fn of<T>(note: impl FnOnce(&Step) -> Result<T>) -> Result<Option<(Self, T)>> {
        let step = Step::default();
        step.needs.0.borrow_mut().wishes = Some(Vec::new());
        let result = note(&step)?;
        let mut noted = step.needs.0.borrow_mut();
        let all = noted.wishes.take().unwrap_or_default();
        let mut subjects = Vec::from_iter(all.iter().map(|wish| (wish.subject, wish.sides)));
        subjects.sort_unstable();
        subjects.dedup();
        let claims = |&(subject, sides): &(Subject, Sides)| {
            sides.each().map(move |sides| Claim { subject, scope: Scope::all(Sides::BOTH.without(sides)), sides })
        };
        let shared = subjects.iter().flat_map(claims).collect();
        Ok(noted.subjects.is_empty().then_some((Self { all, subjects, shared }, result)))
    }
}

type Claims = SmallVec<[Claim; 16]>;

/// Some wishes, for one row.
#[derive(Clone, Copy)]
pub struct RowLocks<'a> {
    pub wishes: &'a [&'a Wishes],
    /// The row's value in the column of this number.
    pub row: &'a dyn Fn(usize) -> Digest,
}

/// What [`RowLocks::take`] took.
pub enum Hold {
    Listed(Mark),
    Step(Step),
}

impl<'a> RowLocks<'a> {
    /// Whether the transaction has them for every row, as one that has written many does.
    fn are_held(self) -> bool {
        self.wishes.iter().all(|wishes| held::has_all(&wishes.subjects))
    }

    fn cells(self, wish: &'a Wish) -> impl Iterator<Item = (usize, Digest)> + 'a {
        wish.cells.iter().map(move |(at, term)| (*at, Digest::of(*term, |id| (self.row)(id.number()))))
    }

    #[inline(never)]
    fn note(self, needs: &Needs) {
        let all = self.wishes.iter().flat_map(|wishes| &wishes.all);
        all.for_each(|wish| needs.digests(wish.subject, wish.sides, self.cells(wish)));
    }

    /// Each lock once, with all its sides.
    #[inline(never)]
    fn claims(self) -> Claims {
        let mut claims = Claims::new();
        let mut add = |claim: Claim| match claims.iter_mut().find(|other| other.has_same_name(claim)) {
            Some(other) => other.sides = other.sides.with(claim.sides),
            None => claims.push(claim),
        };
        for wishes in self.wishes {
            wishes.shared.iter().copied().for_each(&mut add);
            for wish @ Wish { subject, sides, .. } in &wishes.all {
                if let Some(hash) = hash(*subject, self.cells(wish)) {
                    add(Claim { subject: *subject, scope: Scope::Value(hash), sides: *sides });
                }
            }
        }
        claims
    }

    /// `None` if the locks cannot be [`listed`].
    fn mark(self) -> Option<Mark> {
        let count = || self.wishes.iter().map(|wishes| wishes.shared.len() + wishes.all.len()).sum();
        held::are_all_listed().then(count).and_then(listed::begin)
    }

    /// For locks that rest on no read. It may wait.
    #[inline(never)]
    pub fn take(self) -> Option<Hold> {
        match self.mark().filter(|mark| mark.take(&self.claims())) {
            Some(mark) => Some(Hold::Listed(mark)),
            None => (!self.are_held()).then(|| Hold::Step(super::take(|needs| self.note(needs)))),
        }
    }

    /// For what was read after so many transactions had ended. False, with none of them taken, if that would take a
    /// wait or another look.
    #[inline(never)]
    pub fn take_now(self, ended: u64) -> bool {
        let Some(mark) = self.mark() else {
            return self.are_held() || super::take_now(ended, |needs| self.note(needs));
        };
        let is_secure = mark.take(&self.claims()) && (!mark.has_taken_any() || snapshot::ended_transactions() == ended);
        if !is_secure {
            mark.keep_only(&[]);
        }
        is_secure
    }
}

impl Hold {
    /// Gives back all but these locks.
    pub fn keep_only(self, kept: RowLocks) {
        match self {
            Self::Listed(mark) => mark.keep_only(&kept.claims()),
            Self::Step(step) => step.keep_only(|needs| kept.note(needs)),
        }
    }
}
