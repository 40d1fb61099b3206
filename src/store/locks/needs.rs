//! What a step relies on and what it writes, as the names of locks.

use super::held;
use super::wishes::Wish;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::global::Global;
use crate::pg::lock;
use crate::store::rows::Values;
use chase_engine::{Atom, Constants, Digest, Kind, RelationId, Term};
use rustc_hash::{FxHashMap, FxHasher};
use siphasher::sip::SipHasher13;
use std::cell::{Cell, RefCell};
use std::hash::Hasher;

const SPARE_VALUES: usize = 64;

/// What a lock is about. Readers wait for writers and writers for readers, but neither for their like.
/// Locks are taken in this order, and those that a statement takes before it writes a row come first.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Topic {
    /// A unique key, until the statement ends. A one-row `INSERT` reads it. Whoever will write that key or refer
    /// to it writes it, so as never to wait for the row of a statement that has yet to take its locks.
    Entering,
    /// A unique key. A row that arrives reads it, and a row that a constraint makes writes it.
    Made,
    /// A unique key. A row that refers to it reads it, and taking its row away for a fold or an arrival writes it.
    Kept,
    /// An atom that a function is asked for, where no unique index can keep out its twin.
    Asked,
    /// The values of a lookup. A probe that finds no more rows reads it, and a new row writes it.
    Added,
    /// A row's identity. Relying on the row reads it, and removing it writes it.
    Removed,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Sides(u8);

impl Sides {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const BOTH: Self = Self(3);
    pub(super) const ALL: [Self; 3] = [Self::READ, Self::WRITE, Self::BOTH];

    /// Its place in [`Self::ALL`].
    pub(super) fn number(self) -> usize {
        usize::from(self.0) - 1
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(super) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(super) fn each(self) -> impl Iterator<Item = Self> {
        [Self::READ, Self::WRITE].into_iter().filter(move |side| self.0 & side.0 != 0)
    }
}

/// A topic, and the OID of a table.
pub(super) type Subject = (Topic, u32);

#[derive(Default)]
pub(super) struct Noted {
    /// By the hash of the values.
    pub values: FxHashMap<(Subject, u32), Sides>,
    pub subjects: FxHashMap<Subject, Tally>,
    /// If it is there, it gets the values instead, as they are.
    pub wishes: Option<Vec<Wish>>,
}

#[derive(Default)]
pub(super) struct Tally {
    /// The sides of which any lock is needed.
    pub any: Sides,
    /// Those of which all are.
    pub all: Sides,
    /// The values that are noted for reading, and for writing.
    counts: [usize; 2],
}

pub struct Needs(pub(super) RefCell<Noted>);

/// The emptied tables of the last small step, which the next one need not grow again.
static SPARE: Global<Cell<Noted>> = Global::new();

impl Default for Needs {
    fn default() -> Self {
        Self(SPARE.take().into())
    }
}

impl Drop for Needs {
    fn drop(&mut self) {
        if self.0.get_mut().values.capacity() <= SPARE_VALUES {
            self.clear();
            SPARE.set(self.0.take());
        }
    }
}

/// `None` if a term is a null without a label, which no other writer can name. Anyone can read
/// `pg_locks`, so a key keeps them from guessing the values.
pub(super) fn hash((topic, table): Subject, cells: impl Iterator<Item = (usize, Digest)>) -> Option<u32> {
    let mut values = FxHasher::default();
    for (column, digest) in cells {
        values.write_usize(column);
        values.write_u64(match digest {
            Digest::Constant(hash) => hash,
            Digest::Null(null) if null.is_new() => return None,
            Digest::Null(null) => null.number(),
            Digest::Blank => 0,
        });
    }
    Some(keyed([values.finish(), u64::from(table) << 32 | u64::from(lock::database().to_u32()), topic as u64]))
}

#[inline(never)]
fn keyed(words: [u64; 3]) -> u32 {
    SipHasher13::new_with_key(&lock::secret()).hash(words.map(u64::to_le_bytes).as_flattened()) as u32
}

impl Needs {
    pub(super) fn clear(&self) {
        let Noted { values, subjects, wishes } = &mut *self.0.borrow_mut();
        *wishes = None;
        values.clear();
        subjects.clear();
    }

    /// Every value of the topic.
    pub fn all(&self, topic: Topic, sides: Sides, table: &Table) {
        let mut noted = self.0.borrow_mut();
        let tally = noted.subjects.entry((topic, table.oid.to_u32())).or_default();
        (tally.any, tally.all) = (tally.any.with(sides), tally.all.with(sides));
    }

    /// Whether that is noted already.
    fn has_all(&self, (topic, sides): (Topic, Sides), table: &Table) -> bool {
        let has = |tally: &Tally| sides.without(tally.all) == Sides::NONE && sides.without(tally.any) == Sides::NONE;
        self.0.borrow().subjects.get(&(topic, table.oid.to_u32())).is_some_and(has)
    }

    /// All that there is to lock of the table, whatever its keys.
    pub fn everything(&self, table: &Table) {
        for topic in [Topic::Made, Topic::Kept, Topic::Asked, Topic::Added, Topic::Removed] {
            self.all(topic, Sides::BOTH, table);
        }
    }

    /// These terms, which are in ascending order of their columns.
    pub fn cells(
        &self,
        (topic, sides): (Topic, Sides),
        table: &Table,
        constants: &Constants,
        cells: impl Iterator<Item = (usize, Term)>,
    ) {
        let subject = (topic, table.oid.to_u32());
        if let Some(wishes) = &mut self.0.borrow_mut().wishes {
            return wishes.push(Wish { subject, sides, cells: cells.collect() });
        }
        self.digests(subject, sides, cells.map(|(at, term)| (at, constants.digest(term))));
    }

    pub(super) fn digests(&self, subject: Subject, sides: Sides, cells: impl Iterator<Item = (usize, Digest)>) {
        let Noted { values, subjects, .. } = &mut *self.0.borrow_mut();
        let tally =
            subjects.entry(subject).or_insert_with(|| Tally { all: held::whole_sides(subject), ..Tally::default() });
        tally.any = tally.any.with(sides);
        let sides = sides.without(tally.all);
        let Some(hash) = (sides != Sides::NONE).then(|| hash(subject, cells)).flatten() else { return };
        let known = values.entry((subject, hash)).or_default();
        for side in sides.without(*known).each() {
            let count = &mut tally.counts[usize::from(side == Sides::WRITE)];
            *count += 1;
            if *count > held::largest_budget() {
                tally.all = tally.all.with(side);
            }
        }
        *known = known.with(sides);
    }

    /// The values of a unique key.
    pub fn values(&self, lock: (Topic, Sides), table: &Table, values: &Values) -> Result<()> {
        let (constants, mut cells) = (Constants::default(), Vec::new());
        for (name, value) in values {
            cells.push(match table.position(name) {
                Some(at) => (at, table.columns[at].term_of(value, &constants)?),
                None => (table.columns.len(), constants.intern(Kind(0), value.text().as_bytes(), b"")),
            });
        }
        cells.sort_by_key(|(at, _)| *at);
        self.cells(lock, table, &constants, cells.into_iter());
        Ok(())
    }

    pub fn over<'a>(&'a self, catalog: &'a Catalog, constants: &'a Constants) -> AtomNeeds<'a> {
        AtomNeeds { needs: self, catalog, constants }
    }
}

/// The needs of atoms and probes.
#[derive(Clone, Copy)]
pub struct AtomNeeds<'a> {
    needs: &'a Needs,
    catalog: &'a Catalog,
    constants: &'a Constants,
}

impl AtomNeeds<'_> {
    fn columns(self, lock: (Topic, Sides), relation: RelationId, terms: &[Term], columns: &[usize]) {
        let cells = columns.iter().map(|at| (*at, terms[*at]));
        self.needs.cells(lock, self.catalog.table(relation), self.constants, cells);
    }

    /// Each unique key of the atom.
    pub fn keys(self, topic: Topic, sides: Sides, atom: &Atom) {
        for key in self.catalog.program.access(atom.relation).keys_of(&atom.terms) {
            self.columns((topic, sides), atom.relation, &atom.terms, key);
        }
    }

    pub fn row(self, topic: Topic, sides: Sides, relation: RelationId, terms: &[Term]) {
        self.columns((topic, sides), relation, terms, self.catalog.program.access(relation).identity(terms));
    }

    pub fn addition(self, atom: &Atom) {
        let (lock, table) = ((Topic::Added, Sides::WRITE), self.catalog.table(atom.relation));
        if !self.needs.has_all(lock, table) {
            for lookup in &self.catalog.program.access(atom.relation).lookups {
                self.needs.cells(lock, table, self.constants, lookup.iter().map(|at| (*at, atom.terms[*at])));
            }
        }
    }

    pub fn no_more(self, relation: RelationId, probe: &[Option<Term>]) {
        let table = self.catalog.table(relation);
        if self.needs.has_all((Topic::Added, Sides::READ), table) {
            return;
        }
        match self.catalog.program.access(relation).lookup_for(probe) {
            Some(lookup) => {
                let cells = lookup.iter().filter_map(|at| Some((*at, probe[*at]?)));
                self.needs.cells((Topic::Added, Sides::READ), table, self.constants, cells)
            }
            None => self.needs.all(Topic::Added, Sides::READ, table),
        }
    }

    /// The rows of relations that the atom's foreign keys refer to.
    pub fn parents(self, atom: &Atom) {
        let table = self.catalog.table(atom.relation);
        for key in &table.description.foreign_keys {
            let Ok(parent) = self.catalog.registered(key.parent) else { continue };
            let Some(mut places) = table.places_of(key, parent) else { continue };
            places.sort_by_key(|(_, to)| *to);
            if places.iter().all(|(from, _)| atom.terms[*from] != Term::Blank) {
                let cells = places.iter().map(|(from, to)| (*to, atom.terms[*from]));
                self.needs.cells((Topic::Kept, Sides::READ), parent, self.constants, cells.clone());
                if super::is_first_statement() {
                    self.needs.cells((Topic::Entering, Sides::WRITE), parent, self.constants, cells);
                }
            }
        }
    }
}
