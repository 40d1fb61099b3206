//! Direct access to the extension's own bookkeeping tables.
//!
//! Every writer keeps them up without holding rights on them, and an update touches them more
//! often than users' tables, so they do without the executor. Their layout is fixed in
//! `sql/catalog.sql`: no row triggers, no defaults, and b-trees on plain columns. pgrx has no index scans.

use super::error::{Code, Result};
use super::indexes::{self, Index, Indexes};
use super::sys as pg_sys;
use super::{datum, snapshot, spi};
use pgrx::pg_sys::ScanDirection::{BackwardScanDirection, ForwardScanDirection};
use pgrx::pg_sys::{Datum, Oid};
use smallvec::SmallVec;
use std::cell::Cell;

/// The columns of our widest index.
const MOST_BOUNDS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visibility {
    /// The active snapshot.
    Snapshot,
    /// All that is committed or our own. It changes whenever another writer commits.
    Current,
}

/// A condition on the next column of an index.
#[derive(Clone, Copy)]
pub enum Bound {
    Is(Datum),
    From(Datum),
}

pub struct Heap {
    table: pg_sys::Relation,
    indexes: Indexes,
    /// Null until a row is read.
    slot: Cell<*mut pg_sys::TupleTableSlot>,
    snapshot: pg_sys::Snapshot,
    /// Open scans, each for an index and a number of bounds.
    scans: SmallVec<[((usize, usize), pg_sys::IndexScanDesc); 4]>,
    memory: pg_sys::MemoryContext,
}

pub struct RowId {
    place: pg_sys::ItemPointerData,
    /// The command that wrote it, if this transaction did.
    command: pg_sys::CommandId,
}

/// Valid until the next call on its heap.
pub struct Scan<'a> {
    heap: &'a Heap,
    scan: pg_sys::IndexScanDesc,
}

impl Heap {
    /// `indexes` gives each index by the number of its first column. They are found under the
    /// table's lock, since REINDEX CONCURRENTLY swaps them for copies.
    pub fn open(table: Oid, indexes: &[i16], visibility: Visibility) -> Result<Self> {
        let current = visibility == Visibility::Current;
        let lock = if current { pg_sys::RowExclusiveLock } else { pg_sys::AccessShareLock };
        // SAFETY: opening takes the locks, and fails cleanly if an object is gone.
        unsafe {
            let table = pg_sys::table_open(table, lock as _);
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let error = Code::BadState.error("a table of chase_update is not a heap");
                return Err(error.hint("Change it back with ALTER TABLE ... SET ACCESS METHOD heap."));
            }
            // Writers must keep up the copies as well.
            let mut all = indexes::open(table, lock);
            all.iter_mut().for_each(Index::skip_nulls);
            for (at, column) in indexes.iter().enumerate() {
                let serves = |index: &Index| {
                    (*(*index.relation).rd_index).indisvalid && index.first_place() as i16 + 1 == *column
                };
                let missing = || Code::BadState.error("an index on a table of chase_update is missing or invalid");
                let found = at + all[at..].iter().position(serves).ok_or_else(missing)?;
                all.swap(at, found);
            }
            Ok(Self {
                table,
                indexes: all,
                slot: Cell::new(std::ptr::null_mut()),
                snapshot: if current { &raw mut pg_sys::SnapshotSelfData } else { pg_sys::GetActiveSnapshot() },
                scans: SmallVec::new(),
                memory: pg_sys::CurrentMemoryContext,
            })
        }
    }

    /// The locks stay until the transaction ends.
    pub fn close(self) {
        // SAFETY: each of these is open, and this consumes their handles.
        unsafe {
            self.scans.iter().for_each(|(_, scan)| pg_sys::index_endscan(*scan));
            if !self.slot.get().is_null() {
                pg_sys::ExecDropSingleTupleTableSlot(self.slot.get());
            }
            indexes::close(&self.indexes);
            pg_sys::table_close(self.table, pg_sys::NoLock as _);
        }
    }

    /// Runs `work` in the context of `open`: PostgreSQL hangs lazy allocations off scans and slots.
    fn in_own_memory<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: that context outlives the heap, and an abort sets the current one itself.
        unsafe {
            let outer = pg_sys::CurrentMemoryContext;
            pg_sys::CurrentMemoryContext = self.memory;
            let result = work();
            pg_sys::CurrentMemoryContext = outer;
            result
        }
    }

    fn key(&self, index: usize, column: usize, bound: Bound) -> pg_sys::ScanKeyData {
        // SAFETY: the index has this column.
        let [equal, at_least] = match unsafe { *(*self.indexes[index].relation).rd_opcintype.add(column) } {
            pg_sys::INT2OID => [pg_sys::F_INT2EQ, pg_sys::F_INT2GE],
            pg_sys::INT4OID => [pg_sys::F_INT4EQ, pg_sys::F_INT4GE],
            pg_sys::INT8OID => [pg_sys::F_INT8EQ, pg_sys::F_INT8GE],
            pg_sys::BYTEAOID => [pg_sys::F_BYTEAEQ, pg_sys::F_BYTEAGE],
            other => unreachable!("no index of ours has type {other:?}"),
        };
        let (strategy, function, value) = match bound {
            Bound::Is(value) => (pg_sys::BTEqualStrategyNumber, equal, value),
            Bound::From(value) => (pg_sys::BTGreaterEqualStrategyNumber, at_least, value),
        };
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the function is built in, so the key allocates nothing.
        unsafe { pg_sys::ScanKeyInit(&raw mut key, column as i16 + 1, strategy as u16, function.into(), value) };
        key
    }

    /// The bounds must be of the types of the index's leading columns, and outlive the scan's use.
    pub fn scan(&mut self, index: usize, bounds: &[Bound]) -> Scan<'_> {
        let mut keys = [pg_sys::ScanKeyData::default(); MOST_BOUNDS];
        bounds.iter().enumerate().for_each(|(column, bound)| keys[column] = self.key(index, column, *bound));
        let (relation, count) = (self.indexes[index].relation, bounds.len() as i32);
        let known = self.scans.iter().find(|(shape, _)| *shape == (index, bounds.len())).map(|(_, scan)| *scan);
        // SAFETY: the keys are for this index.
        let scan = self.in_own_memory(|| unsafe {
            let scan = known.unwrap_or_else(|| {
                #[cfg(feature = "pg18")]
                let scan = pg_sys::index_beginscan(self.table, relation, self.snapshot, std::ptr::null_mut(), count, 0);
                #[cfg(not(feature = "pg18"))]
                let scan = pg_sys::index_beginscan(self.table, relation, self.snapshot, count, 0);
                (*scan).xs_want_itup = true;
                scan
            });
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, std::ptr::null_mut(), 0);
            scan
        });
        if known.is_none() {
            self.scans.push(((index, bounds.len()), scan));
        }
        Scan { heap: self, scan }
    }

    /// Deletes a row that a scan of this heap found, unless another transaction does.
    pub fn delete(&self, mut row: RowId) {
        let mut failure = pg_sys::TM_FailureData::default();
        // SAFETY: the table is an open heap.
        unsafe {
            // A command cannot delete what it wrote itself.
            if row.command == pg_sys::GetCurrentCommandId(false) {
                snapshot::next_command();
            }
            let (place, command) = (&raw mut row.place, pg_sys::GetCurrentCommandId(true));
            pg_sys::heap_delete(self.table, place, command, std::ptr::null_mut(), true, &raw mut failure, false);
        }
    }

    /// The row must have the table's types. An index whose first column is NULL leaves it out.
    pub fn insert(&mut self, row: &[Option<Datum>]) -> Result<()> {
        // SAFETY: the table is a heap of this width, and each index names columns of it.
        unsafe {
            assert_eq!(row.len(), (*(*self.table).rd_att).natts as usize);
            indexes::store(self.table, &self.indexes, row)
        }
    }

    fn slot(&self) -> *mut pg_sys::TupleTableSlot {
        if self.slot.get().is_null() {
            // SAFETY: the table is open.
            self.slot
                .set(self.in_own_memory(|| unsafe { pg_sys::table_slot_create(self.table, std::ptr::null_mut()) }));
        }
        self.slot.get()
    }
}

impl Scan<'_> {
    /// Reads the columns of the row that `fetch` puts in the slot, if it finds one.
    fn read(&self, fetch: impl FnOnce(pg_sys::IndexScanDesc, *mut pg_sys::TupleTableSlot) -> bool) -> bool {
        super::progress::check_for_interrupts();
        let slot = self.heap.slot();
        // SAFETY: the slot holds a row of the table.
        let deform = || unsafe { pg_sys::slot_getsomeattrs_int(slot, (*(*self.heap.table).rd_att).natts) };
        self.heap.in_own_memory(|| fetch(self.scan, slot).then(deform).is_some())
    }

    /// Moves to the last visible row.
    pub fn last_row(&mut self) -> bool {
        // SAFETY: the scan is open on the slot's table.
        self.read(|scan, slot| unsafe { pg_sys::index_getnext_slot(scan, BackwardScanDirection, slot) })
    }

    /// Moves to the next visible row.
    pub fn next_row(&mut self) -> bool {
        // SAFETY: as in `last_row`.
        self.read(|scan, slot| unsafe { pg_sys::index_getnext_slot(scan, ForwardScanDirection, slot) })
    }

    /// Moves to the next index entry, visible or not, and gives its first columns. Its cost does
    /// not grow with the dead rows that a long transaction leaves.
    pub fn next_entry<const N: usize>(&mut self) -> Option<[Datum; N]> {
        const MOST: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let (scan, mut values, mut nulls) = (self.scan, [Datum::from(0); MOST], [false; MOST]);
        // SAFETY: the scan returns index tuples, and no index is wider than the buffers.
        self.heap.in_own_memory(|| unsafe {
            pg_sys::index_getnext_tid(scan, ForwardScanDirection).as_ref()?;
            pg_sys::index_deform_tuple((*scan).xs_itup, (*scan).xs_itupdesc, values.as_mut_ptr(), nulls.as_mut_ptr());
            values.first_chunk().copied()
        })
    }

    /// The same for an index on a bytea.
    pub fn next_key(&mut self) -> Option<&[u8]> {
        // SAFETY: the type is checked, and the entry stays until the scan moves.
        unsafe {
            assert_eq!(*(*(*self.scan).indexRelation).rd_opcintype, pg_sys::BYTEAOID);
            self.next_entry().map(|[key]| datum::bytes(key))
        }
    }

    /// Moves to the row of the current index entry; false if that is not visible.
    pub fn entry_row(&mut self) -> bool {
        // SAFETY: `next_entry` has placed the scan.
        self.read(|scan, slot| unsafe { pg_sys::index_fetch_heap(scan, slot) })
    }

    /// A column of the current row, which must not be NULL.
    pub fn get(&self, column: usize) -> Datum {
        // SAFETY: the row's columns have been read.
        unsafe {
            assert!(column < (*self.heap.slot()).tts_nvalid as usize);
            *(*self.heap.slot()).tts_values.add(column)
        }
    }

    /// The same for a bytea column, which may be NULL.
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        // SAFETY: the type is checked, and the row stays until the scan moves.
        unsafe {
            assert_eq!(spi::column_types((*self.heap.table).rd_att)[column], pg_sys::BYTEAOID);
            let value = self.get(column);
            (!*(*self.heap.slot()).tts_isnull.add(column)).then(|| datum::bytes(value))
        }
    }

    /// The same for a text column.
    pub fn text(&self, column: usize) -> String {
        // SAFETY: the type is checked.
        unsafe {
            assert_eq!(spi::column_types((*self.heap.table).rd_att)[column], pg_sys::TEXTOID);
            datum::to_string(self.get(column))
        }
    }

    pub fn row(&self) -> RowId {
        // SAFETY: the slot holds a row of the table, which is a heap.
        unsafe {
            let row = &*pg_sys::ExecFetchSlotHeapTuple(self.heap.slot(), false, std::ptr::null_mut());
            RowId { place: (*self.heap.slot()).tts_tid, command: (*row.t_data).t_choice.t_heap.t_field3.t_cid }
        }
    }

    /// Deletes the current row.
    pub fn delete(&mut self) {
        self.heap.delete(self.row());
    }

    /// The transaction that is still adding the scan's rows, if none of them is visible.
    pub fn pending_writer(&mut self) -> Option<pg_sys::TransactionId> {
        let mut dirty = snapshot::dirty();
        let (dirty, mut writer) = (&raw mut dirty, None);
        // SAFETY: the scan is open, and has its own snapshot again before this one goes. After an error it is not used.
        unsafe {
            let own = std::mem::replace(&mut (*self.scan).xs_snapshot, dirty);
            while self.next_row() {
                writer = Some((*dirty).xmin).filter(|writer| *writer != pg_sys::InvalidTransactionId);
                if writer.is_none() {
                    break;
                }
            }
            (*self.scan).xs_snapshot = own;
        }
        writer
    }
}
