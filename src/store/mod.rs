//! The tables as the engine's `Store`: every read of users' rows goes through here.

mod bounds;
pub mod claims;
pub mod edit;
mod gaps;
mod heirs;
pub mod joins;
mod labels;
pub mod locks;
pub mod lookout;
pub mod making;
mod null_index;
pub mod origin;
pub mod parents;
pub mod probes;
pub mod reading;
pub mod record;
pub mod records;
pub mod referrers;
pub mod route;
pub mod rows;
pub mod statement;
pub mod stream;
mod successions;
pub mod survey;
pub mod write;

pub use labels::{LONGEST_JUMP, Labels};

use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::cursor::Repeated;
use crate::pg::error::{Code, Error, Result};
use crate::pg::heap::Visibility;
use crate::pg::rights::{self, Right};
use crate::pg::spi::Address;
use crate::pg::{object, progress};
use chase_engine::{Atom, Constants, Entry, Kind, NullId, NullIndex, Place, Probe, RelationId, Store, Term, Update};
use locks::{AtomNeeds, Sides, Step, Topic};
use null_index::NullTable;
use origin::Origin;
use probes::{Lookup, Output, Probes};
use record::State;
use records::Records;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::cmp::Ordering;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::rc::Rc;

const PAGE_BYTES: usize = 8192;
/// A row's header and pointer.
const ROW_OVERHEAD: usize = 28;

pub type Engine<'a> = Update<'a, Tables<'a>>;

type Addresses = SmallVec<[Address; 1]>;

/// Where each label occurs, found by reading all tables.
pub type Census = FxHashMap<NullId, SmallVec<[Place; 2]>>;

/// A table that the caller may read, and that is locked.
struct Readable {
    /// Short reads note where its rows are, which takes a right on the whole table.
    is_located: bool,
    /// A writer that finds rows of it is likely to merge them.
    equates: bool,
    /// It is [foreign](Origin::is_foreign) to the call. Planning a query can run its owner's code.
    is_foreign: bool,
    probes: Option<Rc<Probes>>,
}

pub struct Tables<'a> {
    pub catalog: &'a Catalog,
    pub constants: &'a Constants,
    /// Used in place of the null index, by work that must not trust it.
    pub census: Option<&'a Census>,
    /// Where a writer notes what it relies on.
    pub step: Option<&'a Step>,
    pub origin: Origin,
    visibility: Visibility,
    nulls: Option<NullTable>,
    readable: FxHashMap<RelationId, Readable>,
    lookups: FxHashMap<(RelationId, Lookup, Output), Repeated>,
    /// The update is likely to remove much of what it reads.
    pub expects_removals: bool,
    /// Rows may be stored that no update has met yet.
    pub has_backlog: bool,
    /// Rows are locked, so reads note no more places.
    is_locked: bool,
    /// All rows of some atoms. Once rows are locked, only such as will stay where they are.
    located: FxHashMap<Atom, Addresses>,
    /// The null index has changed, so it is too late to start again.
    written: bool,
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
            lookups: FxHashMap::default(),
            written: false,
        }
    }

    /// `None` if there is no other writer to mind.
    pub fn needs(&self) -> Option<AtomNeeds<'a>> {
        self.step.map(|step| step.needs.over(self.catalog, self.constants))
    }

    /// Must come before the first write.
    pub fn secure(&self) -> Result<()> {
        self.step.map_or(Ok(()), Step::secure)
    }

    /// Must follow the last read, and come before users' triggers can fire.
    pub fn close(&mut self) {
        self.lookups.values_mut().for_each(Repeated::close);
        if let Some(nulls) = self.nulls.take() {
            nulls.close();
        }
    }

    /// Index seeks that the engine's own count of probes leaves out.
    pub fn seeks(&self) -> u64 {
        self.nulls.as_ref().map_or(0, |nulls| nulls.seeks)
    }

    fn nulls(&mut self) -> Result<&mut NullTable> {
        match &mut self.nulls {
            Some(open) => Ok(open),
            closed => Ok(closed.insert(NullTable::open(&self.catalog.extension, self.visibility)?)),
        }
    }

    pub fn has_several_atoms(&mut self, label: NullId) -> Result<bool> {
        Ok(self.nulls()?.is_shared(label))
    }

    /// Takes the atom out of the null index if no other holds any of its labels, and says whether it did.
    pub fn forget_if_alone(&mut self, atom: &Atom) -> Result<bool> {
        let entries = Entry::all_of(atom, self.constants);
        Ok(self.nulls()?.forget_if_alone(&entries))
    }

    fn reach(&mut self, relation: RelationId) -> Result<&mut Readable> {
        Ok(match self.readable.entry(relation) {
            Occupied(known) => known.into_mut(),
            Vacant(place) => {
                let table = self.catalog.table(relation);
                if table.is_distributed() {
                    return Err(only_on_shards(table));
                }
                self.catalog.reach(table, Right::Select)?;
                let equates = self.visibility == Visibility::Current && self.catalog.program.equates(relation);
                place.insert(Readable {
                    is_located: (self.expects_removals || equates) && rights::may_read_whole(table.oid),
                    equates,
                    is_foreign: self.origin.is_foreign(self.catalog, table),
                    probes: None,
                })
            }
        })
    }

    fn readable(&mut self, relation: RelationId) -> Result<&'a Table> {
        self.reach(relation)?;
        Ok(self.catalog.table(relation))
    }
}

pub fn only_on_shards(table: &Table) -> Error {
    let error = Code::Unsupported.error(format!("this function does not reach into the shards of {}", table.name()));
    error.hint("Call it on the shard's own server, with the shard's name.")
}

impl Store for Tables<'_> {
    fn scan(
        &mut self,
        relation: RelationId,
        probe: &[Option<Term>],
        limit: usize,
        rows: &mut Vec<Term>,
    ) -> chase_engine::Result<bool> {
        match self.read(relation, probe, limit, rows) {
            // What is read by then only makes a key of the null index more selective.
            Err(Error::Stale) if self.written => Ok(true),
            result => Ok(result?),
        }
    }

    /// The table is reached.
    fn finds_none(&mut self, relation: RelationId, probes: &[Probe]) -> chase_engine::Result<bool> {
        let count = reading::count_answers(self.catalog, self.catalog.table(relation), probes, false, self.constants)?;
        Ok(count == Some(probes.len()))
    }

    fn is_shared(&self) -> bool {
        self.step.is_some()
    }

    fn rely_on_atom(&mut self, relation: RelationId, terms: &[Term]) {
        self.needs().inspect(|needs| needs.row(Topic::Removed, Sides::READ, relation, terms));
    }

    fn rely_on_no_more(&mut self, relation: RelationId, probe: &[Option<Term>]) {
        self.needs().inspect(|needs| needs.no_more(relation, probe));
    }

    fn made_up(&mut self, place: Place) -> chase_engine::Result<Option<Term>> {
        let table = self.readable(place.relation)?;
        let column = &table.columns[place.column as usize];
        let value = making::Maker::new(self.catalog).foreseen(table, &column.name)?;
        Ok(value.map(|value| column.term_of(&value, self.constants)).transpose()?)
    }

    fn is_made_up(&mut self, atom: &Atom) -> chase_engine::Result<bool> {
        let record = Records::seen(self.catalog, self.visibility, |it| it.placeholder(atom, self.constants))?;
        Ok(record.is_some_and(|record| record.has_made_up(self.catalog.table(atom.relation), atom)))
    }

    /// A second row of the atom is a user's, whichever way it came.
    fn owns_blanks(&mut self, atom: &Atom) -> chase_engine::Result<bool> {
        if self.catalog.extension.waiting.is_none() || !records::minds_blanks(self.catalog, atom) {
            return Ok(false);
        }
        let record = Records::seen(self.catalog, self.visibility, |it| it.get(atom, self.constants))?;
        if record.is_none_or(|record| record.state == State::Edited) {
            return Ok(false);
        }
        let (probe, mut rows): (Probe, _) = (atom.terms.iter().copied().map(Some).collect(), Vec::new());
        self.read(atom.relation, &probe, 2, &mut rows)?;
        Ok(rows.len() == atom.terms.len())
    }

    fn has_entry(&mut self, entry: Entry, atoms: usize) -> chase_engine::Result<bool> {
        Ok(self.nulls()?.has_entry(entry, atoms))
    }

    fn compare(&mut self, kind: Kind, collation: u32, sides: [&[u8]; 2]) -> chase_engine::Result<Ordering> {
        Ok(Type::of_kind(kind).compare(collation.into(), sides)?)
    }

    fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    fn size(&mut self, relation: RelationId) -> chase_engine::Result<usize> {
        let table = match self.readable(relation) {
            Err(Error::Stale) if self.written => return Ok(usize::MAX),
            table => table?,
        };
        let pages: usize = table.description.members.iter().map(|member| object::pages(*member)).sum();
        Ok(pages * PAGE_BYTES / (ROW_OVERHEAD + 4 * table.columns.len()))
    }

    fn places(&mut self, null: NullId) -> chase_engine::Result<Vec<Place>> {
        Ok(match self.census {
            Some(census) => census.get(&null).map_or_else(Vec::new, |places| places.to_vec()),
            None => self.nulls()?.places(null),
        })
    }

    fn first_key(&mut self, from: &[u8]) -> chase_engine::Result<Option<Vec<u8>>> {
        Ok(self.nulls()?.first_key(from))
    }

    fn entries(&mut self, prefix: &[u8], limit: usize) -> chase_engine::Result<Vec<Entry>> {
        Ok(self.nulls()?.entries(prefix, limit))
    }

    fn carriers(&mut self, rider: RelationId) -> chase_engine::Result<Vec<Place>> {
        Ok(self.nulls()?.carriers(rider))
    }

    fn carried(&mut self, rider: RelationId, by: Place, limit: usize) -> chase_engine::Result<Vec<NullId>> {
        Ok(self.nulls()?.carried(rider, by, limit))
    }

    fn riders(&mut self, label: NullId, by: Place) -> chase_engine::Result<Vec<(Entry, RelationId)>> {
        Ok(self.nulls()?.riders(label, by))
    }

    #[inline]
    fn tick(&mut self) -> chase_engine::Result<()> {
        Ok(progress::tick()?)
    }
}

impl NullIndex for Tables<'_> {
    fn record(&mut self, entry: Entry, key: Option<&[u8]>, rider: Option<RelationId>) -> chase_engine::Result<()> {
        self.written = true;
        Ok(self.nulls()?.record(entry, key, rider)?)
    }

    fn forget(&mut self, entry: Entry) -> chase_engine::Result<Option<RelationId>> {
        self.written = true;
        Ok(self.nulls()?.forget(entry))
    }
}
