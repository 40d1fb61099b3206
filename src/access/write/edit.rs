//! One change to one table.

use chase_engine::{Atom, RelationId};

use super::statement::Verb;
use crate::pg::spi::Address;

/// An atom to write or, once it has an address, one of its rows.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub old: Option<&'a Atom>,
    pub new: Option<&'a Atom>,
    pub address: Option<Address>,
}

/// A verb, its relation, and the columns that an update sets.
pub type EditKind = (Verb, RelationId, Vec<usize>);

impl Edit<'_> {
    pub fn kind(&self) -> EditKind {
        match (self.old, self.new) {
            (Some(old), Some(new)) => (
                Verb::Update,
                old.relation,
                (0..old.terms.len()).filter(|at| old.terms[*at] != new.terms[*at]).collect(),
            ),
            (Some(old), None) => (Verb::Delete, old.relation, Vec::new()),
            (None, new) => (Verb::Insert, new.expect("an edit has an atom").relation, Vec::new()),
        }
    }
}
