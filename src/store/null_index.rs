//! `chase_nulls`, the table behind the engine's null index.

use super::gaps::Gaps;
use crate::catalog::extension::Extension;
use crate::pg::datum;
use crate::pg::error::Result;
use crate::pg::heap::{Bound, Heap, Scan, Visibility};
use crate::pg::snapshot::next_command;
use chase_engine::{Entry, NullId, Place, RelationId};
use pgrx::pg_sys::{Datum, TransactionId};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const BY_LABEL: usize = 0;
const BY_PATTERN: usize = 1;
const FIRST_COLUMNS: [i16; 2] = [1, 5];
/// Atoms of one null that are read one by one before skipping to its next column.
const ROWS_BEFORE_SKIPPING: usize = 8;

pub struct NullTable {
    heap: Heap,
    /// Rows were written in the current command.
    written: bool,
    gaps: Rc<RefCell<Gaps>>,
    /// Seeks by key that went to the index.
    pub seeks: u64,
}

thread_local! {
    static WRITER_GAPS: Rc<RefCell<Gaps>> = Rc::default();
    /// The transactions that had ended before any of those gaps was found.
    static ENDED: Cell<u64> = const { Cell::new(0) };
}

/// Forgets the gaps that were found before so many transactions had ended.
pub fn forget_gaps_before(ended: u64) {
    if ENDED.replace(ended) != ended {
        WRITER_GAPS.with(|gaps| gaps.take());
    }
}

fn entry(scan: &Scan) -> Entry {
    let place = Place { relation: RelationId(scan.get(1).value() as u32), column: scan.get(2).value() as u16 };
    Entry { label: NullId::label(scan.get(0).value() as u64), place, fingerprint: scan.get(3).value() as u64 }
}

fn columns(entry: Entry) -> [Datum; 4] {
    let Place { relation, column } = entry.place;
    [
        entry.label.map_or(0, NullId::number).into(),
        (relation.0 as i32).into(),
        (column as i16).into(),
        entry.fingerprint.into(),
    ]
}

impl NullTable {
    pub fn open(extension: &Extension, visibility: Visibility) -> Result<Self> {
        let gaps = if visibility == Visibility::Current { WRITER_GAPS.with(Rc::clone) } else { Rc::default() };
        Ok(Self { heap: Heap::open(extension.nulls, &FIRST_COLUMNS, visibility)?, written: false, gaps, seeks: 0 })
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
            let rows = (0..ROWS_BEFORE_SKIPPING)
                .map_while(|_| scan.next_row().then(|| places.push(entry(&scan).place)))
                .count();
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
        let mut entries = std::iter::from_fn(|| scan.next_row().then(|| entry(&scan)));
        entries.next().is_some_and(|first| entries.any(|other| other != first))
    }

    /// The open transaction that has brought the label into use, if there is one.
    pub fn introducer(&mut self, null: NullId) -> Option<TransactionId> {
        self.heap.scan(BY_LABEL, &[Bound::Is(null.number().into())]).pending_writer()
    }

    /// The least label from `number` on that is in use, or was not long ago.
    pub fn first_label(&mut self, number: u64) -> Option<u64> {
        self.heap.scan(BY_LABEL, &[Bound::From(number.into())]).next_entry().map(|label| label.value() as u64)
    }

    /// Keys of dead rows count too, which costs the engine a wasted step at worst.
    pub fn first_key(&mut self, from: &[u8]) -> Option<Vec<u8>> {
        if let Some(first) = self.gaps.borrow().first_key(from) {
            return first.clone();
        }
        self.seeks += 1;
        let first =
            datum::with_bytea(from, |from| self.heap.scan(BY_PATTERN, &[Bound::From(from)]).next_key().map(Vec::from));
        self.gaps.borrow_mut().learn(from.into(), first.clone());
        first
    }

    pub fn entries(&mut self, prefix: &[u8], limit: usize) -> Vec<Entry> {
        datum::with_bytea(prefix, |from| {
            let mut scan = self.heap.scan(BY_PATTERN, &[Bound::From(from)]);
            let mut found = Vec::new();
            while found.len() < limit && scan.next_key().is_some_and(|key| key.starts_with(prefix)) {
                pgrx::check_for_interrupts!();
                found.extend(scan.entry_row().then(|| entry(&scan)));
            }
            found
        })
    }

    pub fn record(&mut self, entry: Entry, key: Option<&[u8]>) {
        let [label, relation, place, atom] = columns(entry).map(Some);
        self.written = true;
        key.into_iter().for_each(|key| self.gaps.borrow_mut().add_key(key));
        datum::with_bytea(key.unwrap_or_default(), |pattern| {
            self.heap.insert(&[label, relation, place, atom, key.map(|_| pattern)])
        });
    }

    pub fn forget(&mut self, entry: Entry) {
        let mut scan = self.heap.scan(BY_LABEL, &columns(entry).map(Bound::Is));
        while scan.next_row() {
            if std::mem::take(&mut self.written) {
                next_command();
            }
            scan.delete();
        }
    }
}
