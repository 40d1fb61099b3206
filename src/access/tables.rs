//! The tables as one update sees them: which of them it has opened, and what it has found out about their rows.

use std::collections::hash_map::Entry::{Occupied, Vacant};

use chase_engine::{Atom, Constants, Entry, NullId, Place, RelationId, Store, Update};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::null_index::NullTable;
use super::origin::Origin;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::locks;
use crate::locks::{LockRules, Step};
use crate::pg::error::{Code, Error, Result};
use crate::pg::heap::Visibility;
use crate::pg::repeated::Repeated;
use crate::pg::rights;
use crate::pg::rights::Right;
use crate::pg::spi::Address;

pub type Engine<'a> = Update<'a, Tables<'a>>;

pub(super) type Addresses = SmallVec<[Address; 1]>;

/// Where each label occurs, found by reading all tables.
pub type Census = FxHashMap<NullId, SmallVec<[Place; 2]>>;

/// A table that the caller may read, and that is locked.
pub(super) struct Readable {
    /// Short reads note where its rows are, which takes a right on the whole table.
    pub(super) is_located: bool,
    /// A writer that finds rows of it is likely to merge them.
    pub(super) equates: bool,
    /// It is [foreign](Origin::is_foreign) to the call. Planning a query can run its owner's code.
    pub(super) is_foreign: bool,
}

pub struct Tables<'a> {
    pub catalog: &'a Catalog,
    pub constants: &'a Constants,
    /// Used in place of the null index, by work that must not trust it.
    pub census: Option<&'a Census>,
    /// Where a writer notes what it relies on.
    pub step: Option<&'a Step>,
    pub origin: Origin,
    pub(super) visibility: Visibility,
    nulls: Option<NullTable>,
    pub(super) readable: FxHashMap<RelationId, Readable>,
    pub(super) lookups: SmallVec<[Repeated; 2]>,
    /// The update is likely to remove much of what it reads.
    pub expects_removals: bool,
    /// Rows may be stored that no update has met yet.
    pub has_backlog: bool,
    /// Rows are locked, so reads note no more places.
    pub(super) is_locked: bool,
    /// All rows of some atoms. Once rows are locked, only such as will stay where they are.
    pub(super) located: FxHashMap<Atom, Addresses>,
    /// The null index has changed, so it is too late to start again.
    pub(super) written: bool,
}

impl<'a> Tables<'a> {
    /// A writer's step sees the null index as it is, and others as the active snapshot has it.
    pub fn new(catalog: &'a Catalog, constants: &'a Constants, step: Option<&'a Step>) -> Self {
        Self {
            catalog,
            constants,
            census: None,
            origin: Origin::default(),
            visibility: if step.is_some() { Visibility::Current } else { Visibility::Snapshot },
            step: step.filter(|_| !locks::is_alone()),
            expects_removals: false,
            has_backlog: false,
            is_locked: false,
            located: FxHashMap::default(),
            nulls: None,
            readable: FxHashMap::default(),
            lookups: SmallVec::new(),
            written: false,
        }
    }

    /// `None` if there is no other writer to mind.
    pub fn locks(&self) -> Option<LockRules<'a>> {
        self.step.map(|step| step.locks.rules(self.catalog, self.constants))
    }

    /// Must come before the first write.
    pub fn acquire_locks(&self) -> Result<()> {
        self.step.map_or(Ok(()), Step::acquire_locks)
    }

    /// Must follow the last read, and come before users' triggers can fire.
    pub fn close(&mut self) {
        self.lookups.iter_mut().for_each(Repeated::close);
        if let Some(nulls) = self.nulls.take() {
            nulls.close();
        }
    }

    /// Index seeks that the engine's own count of probes leaves out.
    pub fn seeks(&self) -> u64 {
        self.nulls.as_ref().map_or(0, |nulls| nulls.seeks)
    }

    pub(super) fn nulls(&mut self) -> Result<&mut NullTable> {
        match &mut self.nulls {
            Some(open) => Ok(open),
            closed => Ok(closed.insert(NullTable::open(&self.catalog.extension, self.visibility)?)),
        }
    }

    /// Where the null index has the label.
    pub(super) fn places_of(&mut self, label: NullId) -> Result<Vec<Place>> {
        let places = self.nulls()?.places(label);
        places.iter().try_for_each(|place| self.require_relation(place.relation))?;
        Ok(places)
    }

    /// The same, of which relations may be outside the catalog.
    pub fn relations_with(&mut self, label: NullId) -> Result<Vec<RelationId>> {
        Ok(self.nulls()?.places(label).iter().map(|place| place.relation).collect())
    }

    pub fn has_several_atoms(&mut self, label: NullId) -> Result<bool> {
        Ok(self.nulls()?.is_shared(label))
    }

    /// Takes the atom out of the null index if no other holds any of its labels, and says whether it did.
    pub fn forget_if_alone(&mut self, atom: &Atom) -> Result<bool> {
        let entries = Entry::all_of(atom, self.constants);
        Ok(self.nulls()?.forget_if_alone(&entries))
    }

    pub(super) fn open(&mut self, relation: RelationId) -> Result<&mut Readable> {
        Ok(match self.readable.entry(relation) {
            Occupied(known) => known.into_mut(),
            Vacant(place) => {
                let table = self.catalog.table(relation);
                if table.is_distributed() {
                    return Err(only_on_shards(table));
                }
                match self.visibility {
                    Visibility::Current => self.catalog.check_privileges_and_lock(table, Right::Select)?,
                    Visibility::Snapshot => self.catalog.check_privileges_for_question(table)?,
                }
                let equates = self.visibility == Visibility::Current && self.catalog.program.equates(relation);
                place.insert(Readable {
                    is_located: (self.expects_removals || equates) && rights::may_read_whole(table.oid),
                    equates,
                    is_foreign: self.origin.is_foreign(self.catalog, table),
                })
            }
        })
    }

    /// Checks that the caller may read the table, and locks it.
    pub fn readable(&mut self, relation: RelationId) -> Result<&'a Table> {
        self.open(relation)?;
        Ok(self.catalog.table(relation))
    }
}

pub fn only_on_shards(table: &Table) -> Error {
    let error = Code::Unsupported.error(format!("this function does not reach into the shards of {}", table.name()));
    error.hint("Call it on the shard's own server, with the shard's name.")
}
