//! The rows that a trigger is told of. pgrx's `PgTrigger` cannot read transition tables.

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{Oid, TupleDesc, TupleTableSlot, Tuplestorestate};
use smallvec::SmallVec;

use super::datum::Typed;
use super::encoding::c_string;
use super::error::{Error, Result};
use super::guard::catch;
use super::memory::{Lease, scratch};
use super::spi::{Row, Visit, column_types};
use super::{memory, progress, sys as pg_sys};

unsafe extern "C-unwind" {
    fn tuplestore_gettupleslot(
        store: *mut Tuplestorestate,
        forward: bool,
        copy: bool,
        slot: *mut TupleTableSlot,
    ) -> bool;
    fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, columns: i32);
}

/// A transition table, or else the one row of a row trigger, or no row. It lasts as long as the trigger's call.
pub struct Transition<'t> {
    /// The table or partition whose columns the rows have.
    table: Oid,
    descriptor: TupleDesc,
    store: *mut Tuplestorestate,
    /// That of a row trigger without a transition table, until it is read.
    row: *mut TupleTableSlot,
    /// Our own place in the store, since users' triggers may read the same table.
    pointer: Option<i32>,
    owner: PhantomData<&'t ()>,
}

/// Goes on where the last reader of a transition table stopped.
pub struct Reader<'r> {
    store: *mut Tuplestorestate,
    slot: *mut TupleTableSlot,
    descriptor: TupleDesc,
    types: SmallVec<[Oid; 16]>,
    owner: PhantomData<&'r mut ()>,
}

/// Whether two values have the same bytes, as they are stored.
///
/// # Safety
/// Both are of the column's type.
unsafe fn is_same(column: &pg_sys::FormData_pg_attribute, one: Option<Typed>, other: Option<Typed>) -> bool {
    let bytes = |value: Typed| unsafe {
        let start = value.datum().cast_mut_ptr::<u8>();
        std::slice::from_raw_parts(
            start,
            usize::try_from(column.attlen).unwrap_or_else(|_| pgrx::varsize_any(start.cast())),
        )
    };
    if column.attbyval { one.map(Typed::bits) == other.map(Typed::bits) } else { one.map(bytes) == other.map(bytes) }
}

impl Reader<'_> {
    /// Reads both to their ends, and says of each column whether its bytes differ in any pair of rows. `visit` sees each row.
    pub fn compare(&mut self, other: &mut Reader, visit: Visit) -> Result<SmallVec<[bool; 16]>> {
        assert!(self.descriptor == other.descriptor);
        // SAFETY: the descriptor is that of the rows.
        let columns = unsafe { PgTupleDesc::from_pg_unchecked(self.descriptor) };
        let mut changed = SmallVec::from_elem(false, columns.len());
        loop {
            let (old, new) = (self.next_row()?, other.next_row()?);
            match (&old, &new) {
                (None, None) => return Ok(changed),
                (Some(old), Some(new)) => {
                    for (at, column) in columns.iter().enumerate() {
                        // SAFETY: both rows are of this descriptor.
                        changed[at] = changed[at] || !unsafe { is_same(column, old.typed(at), new.typed(at)) };
                    }
                }
                _ => changed.fill(true),
            }
            old.into_iter().chain(new).try_for_each(&mut *visit)?;
        }
    }

    pub fn next_row(&mut self) -> Result<Option<Row<'_>>> {
        progress::tick()?;
        let (store, slot, width) = (self.store, self.slot, self.types.len());
        if slot.is_null() {
            return Ok(None);
        } else if store.is_null() {
            self.slot = null_mut();
        }
        // SAFETY: the store holds rows of the slot's descriptor, and a row stays until the next is read.
        unsafe {
            let is_found = catch(|| {
                // A row that is read from disk is freed with the slot, so it must be in the slot's memory.
                pg_sys::CurrentMemoryContext = (*slot).tts_mcxt;
                let is_found = store.is_null() || tuplestore_gettupleslot(store, true, false, slot);
                if is_found && ((*slot).tts_nvalid as usize) < width {
                    slot_getsomeattrs_int(slot, width as i32);
                }
                is_found
            })?;
            Ok(is_found.then(|| {
                let values = std::slice::from_raw_parts((*slot).tts_values, width);
                Row::new(values, std::slice::from_raw_parts((*slot).tts_isnull, width), &self.types)
            }))
        }
    }
}

impl Transition<'_> {
    /// # Safety
    /// The store and the slot are null or hold rows of the descriptor, and all three outlive the result.
    pub(super) unsafe fn new(
        table: Oid,
        descriptor: TupleDesc,
        store: *mut Tuplestorestate,
        row: *mut TupleTableSlot,
    ) -> Self {
        Self { table, descriptor, store, row, pointer: None, owner: PhantomData }
    }

    pub fn table(&self) -> Oid {
        self.table
    }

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
        if self.store.is_null() {
            return usize::from(!self.row.is_null());
        }
        // SAFETY: the store is there.
        unsafe { pg_sys::tuplestore_tuple_count(self.store) as usize }
    }

    /// Lends `work` a reader. What it allocates in PostgreSQL's memory is freed after it. It must not run users' code.
    pub fn read<T>(&mut self, work: impl FnOnce(&mut Reader) -> Result<T>) -> Result<T> {
        let (store, descriptor, owner) = (self.store, self.descriptor, PhantomData);
        if self.count() == 0 {
            return work(&mut Reader {
                store: null_mut(),
                slot: null_mut(),
                descriptor,
                types: SmallVec::new(),
                owner,
            });
        }
        // SAFETY: the store and the descriptor are valid, and the slot is dropped after its last use.
        scratch(|| unsafe {
            let types = column_types(descriptor);
            if store.is_null() {
                return work(&mut Reader { store, slot: std::mem::take(&mut self.row), descriptor, types, owner });
            }
            let is_new = self.pointer.is_none();
            let allocate = || pg_sys::tuplestore_alloc_read_pointer(store, pg_sys::EXEC_FLAG_REWIND as _);
            pg_sys::tuplestore_select_read_pointer(store, *self.pointer.get_or_insert_with(allocate));
            if is_new {
                pg_sys::tuplestore_rescan(store);
            }
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
            let result = work(&mut Reader { store, slot, descriptor, types, owner });
            if !Error::needs_abort(&result) {
                pg_sys::ExecDropSingleTupleTableSlot(slot);
            }
            result
        })
    }

    /// A copy of a transition table that outlives the trigger's call.
    pub fn keep(mut self) -> Result<KeptRows> {
        assert!(!self.store.is_null());
        // SAFETY: the copy is made in a context of its own, for which the lease stands.
        let kept = unsafe {
            let memory = memory::create_in(pg_sys::CurTransactionContext);
            let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(memory);
            let descriptor = pg_sys::CreateTupleDescCopy(self.descriptor);
            let store = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
            let kept = KeptRows { table: self.table, descriptor, store, memory, lease: Lease::on_current_context() };
            pg_sys::CurrentMemoryContext = outer;
            kept
        };
        self.read(|reader| {
            while reader.next_row()?.is_some() {
                // SAFETY: the slot holds a row of the copy's descriptor.
                unsafe { pg_sys::tuplestore_puttupleslot(kept.store, reader.slot) };
            }
            Ok(())
        })?;
        Ok(kept)
    }
}

/// Rows in a tuplestore of our own, which spills to disk past `work_mem`.
pub struct KeptRows {
    table: Oid,
    descriptor: TupleDesc,
    store: *mut Tuplestorestate,
    memory: pg_sys::MemoryContext,
    lease: Lease,
}

/// A place in [`KeptRows`].
pub struct KeptPlace {
    kept: Rc<KeptRows>,
    rows: Transition<'static>,
}

impl KeptPlace {
    /// The rows from this place on.
    pub fn rows<T>(&mut self, work: impl for<'t> FnOnce(&mut Transition<'t>) -> T) -> T {
        self.kept.lease.require();
        work(&mut self.rows)
    }
}

impl KeptRows {
    pub fn first(self: &Rc<Self>) -> KeptPlace {
        // SAFETY: the place lends its rows only while the lease holds, and `close` cannot be called while it lives.
        KeptPlace {
            kept: self.clone(),
            rows: unsafe { Transition::new(self.table, self.descriptor, self.store, null_mut()) },
        }
    }

    /// Must follow the last read, unless the transaction aborts.
    pub fn close(self) {
        self.lease.require();
        // SAFETY: this consumes the handle.
        unsafe {
            pg_sys::tuplestore_end(self.store);
            pg_sys::MemoryContextDelete(self.memory);
        }
    }
}
