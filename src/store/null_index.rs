//! `chase_nulls`, the table behind the engine's null index.
//!
//! A row with a rider has its column's number complemented in `place`, so that it sorts before its label's other rows.

use super::gaps::Gaps;
use crate::catalog::extension::Extension;
use crate::pg::datum;
use crate::pg::error::Result;
use crate::pg::global::Global;
use crate::pg::heap::{Bound, Heap, Scan, Visibility};
use chase_engine::{Entry, NullId, Place, RelationId};
use pgrx::pg_sys::{Datum, TransactionId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const BY_LABEL: usize = 0;
const BY_PATTERN: usize = 1;
const BY_RIDER: usize = 2;
const FIRST_COLUMNS: [i16; 3] = [1, 5, 6];
const PATTERN: usize = 4;
const RIDER: usize = 5;
/// Atoms of one null that are read one by one before skipping to its next column.
const ROWS_BEFORE_SKIPPING: usize = 8;

pub struct NullTable {
    heap: Heap,
    /// False until the extension is updated.
    has_riders: bool,
    known: Rc<RefCell<Known>>,
    /// Seeks by key that went to the index.
    pub seeks: u64,
}

/// The answers that hold until another writer commits.
#[derive(Default)]
struct Known {
    gaps: Gaps,
    carriers: FxHashMap<RelationId, Vec<Place>>,
}

static KNOWN_TO_WRITERS: Global<Rc<RefCell<Known>>> = Global::new();
/// The transactions of others that had ended before any of that was found.
static ENDED: Global<Cell<u64>> = Global::new();

/// Forgets what was found before so many transactions of others had ended.
pub fn forget_answers_before(ended: u64) {
    if ENDED.replace(ended) != ended {
        KNOWN_TO_WRITERS.take();
    }
}

fn place(relation: Datum, column: Datum) -> Place {
    let column = column.value() as i16;
    Place { relation: RelationId(relation.value() as u32), column: column.max(!column) as u16 }
}

fn entry(scan: &Scan) -> Entry {
    let label = NullId::label(scan.get(0).value() as u64);
    Entry { label, place: place(scan.get(1), scan.get(2)), fingerprint: scan.get(3).value() as u64 }
}

fn rider(scan: &Scan) -> Option<RelationId> {
    ((scan.get(2).value() as i16) < 0).then(|| RelationId(scan.get(RIDER).value() as u32))
}

/// An atom has one such row for each of its labels. Atoms whose hashes collide differ in nothing else.
fn is_main_row(scan: &Scan) -> bool {
    !scan.bytes(PATTERN).is_some_and(chase_engine::is_use_key)
}

fn relation(id: RelationId) -> Datum {
    (id.0 as i32).into()
}

fn columns(entry: Entry, carries: bool) -> [Datum; 4] {
    let column = entry.place.column as i16;
    [
        entry.label.map_or(0, NullId::number).into(),
        relation(entry.place.relation),
        if carries { !column } else { column }.into(),
        entry.fingerprint.into(),
    ]
}

impl NullTable {
    pub fn open(extension: &Extension, visibility: Visibility) -> Result<Self> {
        let known = if visibility == Visibility::Current { Rc::clone(&KNOWN_TO_WRITERS) } else { Rc::default() };
        let has_riders = extension.waiting.is_some();
        let heap = Heap::open(extension.nulls, &FIRST_COLUMNS[..BY_RIDER + usize::from(has_riders)], visibility)?;
        Ok(Self { heap, has_riders, known, seeks: 0 })
    }

    pub fn close(self) {
        self.heap.close();
    }

    pub fn places(&mut self, null: NullId) -> Vec<Place> {
        let mut places: Vec<Place> = Vec::new();
        let mut from = (0, 0);
        loop {
            // Either the rest of one relation, or all from the start of one.
            let (label, relation) = (Bound::Is(null.number().into()), Datum::from(from.0));
            let mut scan = match from.1 {
                0 => self.heap.scan(BY_LABEL, &[label, Bound::From(relation)]),
                column => self.heap.scan(BY_LABEL, &[label, Bound::Is(relation), Bound::From(Datum::from(column))]),
            };
            let mut rows = 0;
            while rows < ROWS_BEFORE_SKIPPING && scan.next_row() {
                places.extend(rider(&scan).map(|relation| Place { relation, column: 0 }));
                places.push(entry(&scan).place);
                rows += usize::from(rider(&scan).is_none());
            }
            from = match places.last() {
                Some(last) if rows == ROWS_BEFORE_SKIPPING => (last.relation.0 as i32, i32::from(last.column) + 1),
                _ if from.1 > 0 => (from.0 + 1, 0),
                _ => return places,
            };
        }
    }

    /// Whether more than one atom holds the null.
    pub fn is_shared(&mut self, null: NullId) -> bool {
        let mut scan = self.heap.scan(BY_LABEL, &[Bound::Is(null.number().into())]);
        let mut atoms = 0;
        while atoms < 2 && scan.next_row() {
            atoms += usize::from(is_main_row(&scan)) + usize::from(rider(&scan).is_some());
        }
        atoms > 1
    }

    /// Whether the entry has been recorded for so many atoms.
    pub fn has_entry(&mut self, wanted: Entry, atoms: usize) -> bool {
        let mut found = 0;
        for carries in [false, true] {
            let mut scan = self.heap.scan(BY_LABEL, &columns(wanted, carries).map(Bound::Is));
            while found < atoms && scan.next_row() {
                found += usize::from(is_main_row(&scan));
            }
        }
        found == atoms
    }

    /// Forgets the atom if no other holds any of its labels, and says whether it did.
    pub fn forget_if_alone(&mut self, entries: &[Entry]) -> bool {
        let mut rows = SmallVec::<[_; 2]>::new();
        for (number, own) in entries.iter().enumerate() {
            let mut scan = self.heap.scan(BY_LABEL, &[Bound::Is(own.label.map_or(0, NullId::number).into())]);
            while scan.next_row() {
                if entry(&scan) != *own || rider(&scan).is_some() || rows.len() > number {
                    return false;
                }
                rows.push(scan.row());
            }
        }
        rows.into_iter().for_each(|row| self.heap.delete(row));
        true
    }

    /// Those of dead rows count too.
    pub fn carriers(&mut self, id: RelationId) -> Vec<Place> {
        if let Some(places) = self.known.borrow().carriers.get(&id) {
            return places.clone();
        }
        let (rider, mut places) = (Bound::Is(relation(id)), Vec::new());
        let mut first = |bounds: &[Bound]| {
            self.seeks += 1;
            self.heap.scan(BY_RIDER, bounds).next_entry().map(|[_, relation, column]| (relation, column))
        };
        let mut next = if self.has_riders { first(&[rider]) } else { None };
        while let Some((relation, column)) = next {
            places.push(place(relation, column));
            let after = |number: Datum| Bound::From((number.value() as i32 + 1).into());
            next = first(&[rider, Bound::Is(relation), after(column)]).or_else(|| first(&[rider, after(relation)]));
        }
        self.known.borrow_mut().carriers.insert(id, places.clone());
        places
    }

    pub fn carried(&mut self, rider: RelationId, by: Place, limit: usize) -> Vec<NullId> {
        let bounds = [relation(rider), relation(by.relation), (!(by.column as i16)).into()].map(Bound::Is);
        let mut scan = self.heap.scan(BY_RIDER, &bounds);
        std::iter::from_fn(|| scan.next_row().then(|| entry(&scan).label)).flatten().take(limit).collect()
    }

    pub fn riders(&mut self, label: NullId, by: Place) -> Vec<(Entry, RelationId)> {
        let [label, relation, place, _] = columns(Entry { label: Some(label), place: by, fingerprint: 0 }, true);
        let mut scan = self.heap.scan(BY_LABEL, &[label, relation, place].map(Bound::Is));
        std::iter::from_fn(|| scan.next_row().then(|| Some(entry(&scan)).zip(rider(&scan)))).flatten().collect()
    }

    /// The open transaction that has brought the label into use, if there is one.
    pub fn introducer(&mut self, null: NullId) -> Option<TransactionId> {
        self.heap.scan(BY_LABEL, &[Bound::Is(null.number().into())]).pending_writer()
    }

    /// The least label from `number` on that is in use, or was not long ago.
    pub fn first_label(&mut self, number: u64) -> Option<u64> {
        self.heap.scan(BY_LABEL, &[Bound::From(number.into())]).next_entry().map(|[label]| label.value() as u64)
    }

    /// Keys of dead rows count too, which costs the engine a wasted step at worst.
    pub fn first_key(&mut self, from: &[u8]) -> Option<Vec<u8>> {
        if let Some(first) = self.known.borrow().gaps.first_key(from) {
            return first.clone();
        }
        self.seeks += 1;
        let first =
            datum::with_bytea(from, |from| self.heap.scan(BY_PATTERN, &[Bound::From(from)]).next_key().map(Vec::from));
        self.known.borrow_mut().gaps.learn(from.into(), first.clone());
        first
    }

    pub fn entries(&mut self, prefix: &[u8], limit: usize) -> Vec<Entry> {
        datum::with_bytea(prefix, |from| {
            let mut scan = self.heap.scan(BY_PATTERN, &[Bound::From(from)]);
            let mut found = Vec::new();
            while found.len() < limit && scan.next_key().is_some_and(|key| key.starts_with(prefix)) {
                crate::pg::progress::check_for_interrupts();
                found.extend(scan.entry_row().then(|| entry(&scan)));
            }
            found
        })
    }

    pub fn record(&mut self, entry: Entry, key: Option<&[u8]>, rider: Option<RelationId>) -> Result<()> {
        let [label, table, place, atom] = columns(entry, rider.is_some()).map(Some);
        key.into_iter().for_each(|key| self.known.borrow_mut().gaps.add_key(key));
        if let Some(rider) = rider
            && let Some(places) = self.known.borrow_mut().carriers.get_mut(&rider)
        {
            places.extend((!places.contains(&entry.place)).then_some(entry.place));
        }
        let mut insert = |pattern| self.heap.insert(&[label, table, place, atom, pattern, rider.map(relation)]);
        match key {
            Some(key) => datum::with_bytea(key, |pattern| insert(Some(pattern))),
            None => insert(None),
        }
    }

    /// Returns the entry's rider. Where a label has few rows, one scan finds the entry with or without one.
    pub fn forget(&mut self, wanted: Entry) -> Option<RelationId> {
        let ([carrying, alone], mut carried) =
            ([true, false].map(|carries| columns(wanted, carries).map(Bound::Is)), None);
        let mut delete = |bounds: &[Bound], most: usize| {
            let mut scan = self.heap.scan(BY_LABEL, bounds);
            (0..most).any(|_| {
                let is_row = scan.next_row();
                if is_row && entry(&scan) == wanted {
                    carried = carried.or(rider(&scan));
                    scan.delete();
                }
                !is_row
            })
        };
        if wanted.label.is_none() || !delete(&alone[..2], ROWS_BEFORE_SKIPPING) {
            delete(&carrying, usize::MAX);
            delete(&alone, usize::MAX);
        }
        carried
    }
}
