//! The one interface through which the engine reads.

use crate::{NullId, RelationId, Result, Term};

/// A column of a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub relation: RelationId,
    pub column: u16,
}

/// How the null index names an atom: by one of its labels and a hash of its terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Entry {
    /// `None` for an atom whose unknowns are all SQL NULL.
    pub label: Option<NullId>,
    pub place: Place,
    pub fingerprint: u64,
}

pub trait Store {
    /// Appends to `rows` the terms of rows that fit the probe, and says whether these are all.
    /// It may stop once it has found `limit` rows, but not before.
    fn scan(
        &mut self,
        relation: RelationId,
        probe: &[Option<Term>],
        limit: usize,
        rows: &mut Vec<Term>,
    ) -> Result<bool>;

    /// Roughly the most rows that the relation can have, found without reading it.
    fn size(&mut self, relation: RelationId) -> Result<usize>;

    /// For each atom that holds the null, at least one column in which it does.
    fn places(&mut self, null: NullId) -> Result<Vec<Place>>;

    /// The least key in the null index that is not below `from`.
    fn first_key(&mut self, from: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Up to `limit` entries of the null index whose key starts with `prefix`.
    fn entries(&mut self, prefix: &[u8], limit: usize) -> Result<Vec<Entry>>;

    /// The constant that is written where a head leaves this column unknown, if it can be told beforehand.
    fn made_up(&mut self, _: Place) -> Result<Option<Term>> {
        Ok(None)
    }

    /// Whether others may write meanwhile, so that the store needs to hear what the update relies on.
    fn is_shared(&self) -> bool {
        false
    }

    /// The update is right only as long as this stored atom stays.
    fn rely_on_atom(&mut self, _: RelationId, _: &[Term]) {}

    /// The update is right only as long as no further atom fits the probe.
    fn rely_on_no_more(&mut self, _: RelationId, _: &[Option<Term>]) {}

    /// Called from every loop: the chance to cancel, to check memory and to report progress.
    fn tick(&mut self) -> Result<()>;
}

/// A store whose null index can be written. Reads see these writes at once.
pub trait NullIndex: Store {
    fn record(&mut self, entry: Entry, key: Option<&[u8]>) -> Result<()>;

    /// Removes all that was recorded for the entry.
    fn forget(&mut self, entry: Entry) -> Result<()>;
}
