//! The locks for any one row of a table, worked out once on a row of stand-ins.

use super::needs::{Needs, Sides, Subject};
use super::{Step, held};
use crate::pg::error::Result;
use chase_engine::{Digest, Term};

/// A lock on the values of some columns. A constant stands for the row's value in the column of its number.
pub(super) struct Wish {
    pub subject: Subject,
    pub sides: Sides,
    pub cells: Vec<(usize, Term)>,
}

/// The value of a row in the column of this number.
pub type Digests<'a> = &'a dyn Fn(usize) -> Digest;

#[derive(Default)]
pub struct Wishes {
    all: Vec<Wish>,
    subjects: Vec<(Subject, Sides)>,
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
        Ok(noted.subjects.is_empty().then_some((Self { all, subjects }, result)))
    }

    /// Whether the transaction has them for every row, as one that has written many does.
    pub fn are_held(&self) -> bool {
        held::has_all(&self.subjects)
    }

    pub fn note(&self, needs: &Needs, row: Digests) {
        for Wish { subject, sides, cells } in &self.all {
            needs.digests(
                *subject,
                *sides,
                cells.iter().map(|(at, term)| (*at, Digest::of(*term, |id| row(id.number())))),
            );
        }
    }
}
