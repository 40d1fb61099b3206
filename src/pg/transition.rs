//! The rows that a trigger is told of. pgrx's `PgTrigger` cannot read transition tables.

use super::encoding::c_string;
use super::error::Result;
use super::guard::catch;
use super::memory::scratch;
use super::progress;
use super::spi::{self, Row, Visit, column_types};
use super::sys as pg_sys;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{Datum, Oid};
use smallvec::SmallVec;

unsafe extern "C-unwind" {
    fn tuplestore_gettupleslot(
        store: *mut pg_sys::Tuplestorestate,
        forward: bool,
        copy: bool,
        slot: *mut pg_sys::TupleTableSlot,
    ) -> bool;
    fn tuplestore_alloc_read_pointer(store: *mut pg_sys::Tuplestorestate, flags: i32) -> i32;
    fn tuplestore_select_read_pointer(store: *mut pg_sys::Tuplestorestate, pointer: i32);
    fn tuplestore_rescan(store: *mut pg_sys::Tuplestorestate);
    fn MakeSingleTupleTableSlot(
        descriptor: pg_sys::TupleDesc,
        kind: *const pg_sys::TupleTableSlotOps,
    ) -> *mut pg_sys::TupleTableSlot;
    fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, columns: i32);
}

/// A transition table, valid until its statement's last AFTER trigger has returned; or a row trigger's one row.
#[derive(Clone)]
pub struct Transition {
    /// The table or partition whose columns the rows have.
    pub table: Oid,
    pub(super) store: *mut pg_sys::Tuplestorestate,
    /// That of a row trigger, which the store has too if there is one.
    pub(super) row: Option<pg_sys::HeapTuple>,
    pub(super) descriptor: pg_sys::TupleDesc,
    /// Our own place in it: users' triggers may read the same table.
    pub(super) pointer: Option<i32>,
}

/// Goes on where the last reader of a transition table stopped.
struct Reader {
    store: *mut pg_sys::Tuplestorestate,
    slot: *mut pg_sys::TupleTableSlot,
    types: SmallVec<[Oid; 16]>,
}

impl Reader {
    fn next(&mut self) -> Result<Option<Row<'_>>> {
        progress::tick()?;
        let (store, slot, width) = (self.store, self.slot, self.types.len());
        // SAFETY: the store holds rows of the slot's descriptor, and a row stays until the next is read.
        unsafe {
            let found = catch(|| {
                tuplestore_gettupleslot(store, true, false, slot).then(|| slot_getsomeattrs_int(slot, width as i32))
            })?;
            Ok(found.map(|()| Row {
                values: std::slice::from_raw_parts((*slot).tts_values, width),
                nulls: std::slice::from_raw_parts((*slot).tts_isnull, width),
                types: &self.types,
            }))
        }
    }

    fn close(self) {
        // SAFETY: this consumes the slot's handle.
        unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot) }
    }
}

/// Whether two values of a column have the same bytes.
///
/// # Safety
/// Both are of the column's type.
unsafe fn is_same(column: &pg_sys::FormData_pg_attribute, one: Datum, other: Datum) -> bool {
    let bytes = |value: Datum| unsafe {
        let length = usize::try_from(column.attlen).unwrap_or_else(|_| pgrx::varsize_any(value.cast_mut_ptr()));
        std::slice::from_raw_parts(value.cast_mut_ptr::<u8>(), length)
    };
    if column.attbyval { one == other } else { bytes(one) == bytes(other) }
}

impl Transition {
    /// The place of a column in these rows.
    pub fn column(&self, name: &str) -> Option<usize> {
        // SAFETY: the descriptor is valid and the name a C string.
        usize::try_from(unsafe { pg_sys::SPI_fnumber(self.descriptor, c_string(name)) } - 1).ok()
    }

    /// The same for all row triggers of one write, if they have a transition table.
    pub fn identity(&self) -> Option<usize> {
        (!self.store.is_null()).then(|| self.store.addr())
    }

    pub fn count(&self) -> usize {
        // SAFETY: the store is checked to be there.
        if self.store.is_null() {
            self.row.iter().count()
        } else {
            unsafe { pg_sys::tuplestore_tuple_count(self.store) as usize }
        }
    }

    /// It must have a store.
    fn reader(&mut self) -> Result<Reader> {
        let Self { store, descriptor, pointer: known, .. } = *self;
        // SAFETY: the store and the descriptor are the trigger's.
        unsafe {
            let (pointer, slot) = catch(|| {
                let pointer =
                    known.unwrap_or_else(|| tuplestore_alloc_read_pointer(store, pg_sys::EXEC_FLAG_REWIND as _));
                tuplestore_select_read_pointer(store, pointer);
                if known.is_none() {
                    tuplestore_rescan(store);
                }
                (pointer, MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple))
            })?;
            self.pointer = Some(pointer);
            Ok(Reader { store, slot, types: column_types(descriptor) })
        }
    }

    /// Shows up to `count` more rows to `visit`; false once there are none left.
    pub fn fetch(&mut self, count: usize, visit: Visit) -> Result<bool> {
        if self.store.is_null() {
            // SAFETY: the row is of this descriptor.
            return self.row.take().map_or(Ok(false), |row| {
                scratch(|| unsafe { spi::visit_tuples(self.descriptor, &[row], visit) }).map(|()| false)
            });
        }
        let is_single = self.count() == 1;
        let mut read = || {
            let (mut reader, mut seen) = (self.reader()?, 0);
            while seen < count
                && let Some(row) = reader.next()?
            {
                visit(row)?;
                seen += 1;
            }
            reader.close();
            Ok(seen == count)
        };
        // What one row leaves behind goes with its trigger's call.
        if is_single { read() } else { scratch(read) }
    }

    /// Shows its one row to `visit`. What that leaves behind goes with the trigger's call.
    pub fn only(mut self, visit: Visit) -> Result<()> {
        match self.row {
            // SAFETY: the row is of this descriptor.
            Some(row) => unsafe { spi::visit_tuples(self.descriptor, &[row], visit) },
            None if self.store.is_null() => Ok(()),
            None => {
                let mut reader = self.reader()?;
                reader.next()?.map_or(Ok(()), visit).map(|()| reader.close())
            }
        }
    }

    /// Shows all old and new rows of an update to `visit`, and says of each column whether its bytes changed in any.
    pub fn compare(mut self, mut new: Self, visit: Visit) -> Result<SmallVec<[bool; 16]>> {
        // SAFETY: the descriptor is the trigger's.
        let columns = unsafe { PgTupleDesc::from_pg_unchecked(self.descriptor) };
        let is_paired = !self.store.is_null() && !new.store.is_null() && self.count() == new.count();
        let mut changed = SmallVec::from_elem(!is_paired, columns.len());
        if !is_paired {
            return [self, new]
                .iter_mut()
                .try_for_each(|rows| rows.fetch(usize::MAX, visit).map(drop))
                .map(|()| changed);
        }
        let (mut olds, mut news) = (self.reader()?, new.reader()?);
        for _ in 0..self.count() {
            let (old, new) = olds.next()?.zip(news.next()?).expect("both have so many rows");
            for (at, (column, changed)) in columns.iter().zip(&mut changed).enumerate().filter(|(_, (_, seen))| !**seen)
            {
                *changed = match (old.get(at), new.get(at)) {
                    // SAFETY: both rows are of this descriptor.
                    (Some(old), Some(new)) => !unsafe { is_same(column, old, new) },
                    (old, new) => old != new,
                };
            }
            visit(old)?;
            visit(new)?;
        }
        olds.close();
        news.close();
        Ok(changed)
    }
}
