//! The one interface through which the engine reads.

use std::cmp::Ordering;

use smallvec::SmallVec;

use crate::{Atom, Constants, Kind, NullId, RelationId, Result, Term};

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

impl Entry {
    /// One for each label of the atom, or one without a label.
    pub fn all_of(atom: &Atom, constants: &Constants) -> SmallVec<[Self; 2]> {
        let fingerprint = constants.fingerprint(&atom.terms);
        let entry = |label, column| Self { label, place: Place { relation: atom.relation, column }, fingerprint };
        let mut entries = SmallVec::new();
        for (column, term) in atom.terms.iter().enumerate() {
            if term.null().is_some() && !atom.terms[..column].contains(term) {
                entries.push(entry(term.null(), column as u16));
            }
        }
        if entries.is_empty() && !atom.is_ground() {
            entries.push(entry(None, 0));
        }
        entries
    }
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

    /// The null index names this relation. A store whose program lacks it, and should have it, ends the update here.
    fn require_relation(&mut self, _: RelationId) -> Result<()> {
        Ok(())
    }

    /// False only if the entry has been recorded for fewer than so many atoms.
    fn has_entry(&mut self, _: Entry, _atoms: usize) -> Result<bool> {
        Ok(true)
    }

    /// The places of the entries that carry atoms of this relation, and maybe others.
    fn carriers(&mut self, rider: RelationId) -> Result<Vec<Place>>;

    /// The labels of up to `limit` entries of that place that carry an atom of this relation.
    fn carried(&mut self, rider: RelationId, by: Place, limit: usize) -> Result<Vec<NullId>>;

    /// The label's entries in that place that carry an atom, each with that atom's relation.
    fn riders(&mut self, label: NullId, by: Place) -> Result<Vec<(Entry, RelationId)>>;

    /// The constant that is written where a head leaves this column unknown, if it can be told beforehand.
    fn made_up(&mut self, _: Place) -> Result<Option<Term>> {
        Ok(None)
    }

    /// Whether the stored atom has such a constant, and gives way to any row that arrives under its unique key.
    fn is_made_up(&mut self, _: &Atom) -> Result<bool> {
        Ok(false)
    }

    /// Whether an update wrote the SQL NULLs of this stored atom, and no user has changed or repeated its row since.
    fn owns_sql_nulls(&mut self, atom: &Atom) -> Result<bool>;

    /// The order of two constants, from their spellings.
    fn compare(&mut self, kind: Kind, collation: u32, sides: [&[u8]; 2]) -> Result<Ordering>;

    /// Whether rows may be stored that no update has met yet, and that break equalities for now.
    fn has_backlog(&self) -> bool {
        false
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
    /// With a `rider`, the entry also stands for that relation's atom whose one term is the entry's label.
    fn record(&mut self, entry: Entry, key: Option<&[u8]>, rider: Option<RelationId>) -> Result<()>;

    /// Removes all that was recorded for the entry, and returns its rider.
    fn forget(&mut self, entry: Entry) -> Result<Option<RelationId>>;
}
