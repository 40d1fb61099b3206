//! Stores rows in a user's table as `COPY` does, and checks their constraints. No trigger fires, no foreign key acts and
//! no right is checked.

use super::acting;
use super::error::Result;
use super::guard::catch;
use super::indexes::{self, Indexes};
use super::sys as pg_sys;
use super::{progress, snapshot};
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{Datum, EState, Oid, Relation, ResultRelInfo, TupleTableSlot};
use smallvec::SmallVec;
use std::ptr::null_mut;

/// About a page of them. Each needs a slot.
const ROWS_AT_A_TIME: usize = 100;

unsafe extern "C-unwind" {
    fn ExecConstraints(target: *mut ResultRelInfo, row: *mut TupleTableSlot, state: *mut EState);
    fn ExecInsertIndexTuples(
        target: *mut ResultRelInfo,
        row: *mut TupleTableSlot,
        state: *mut EState,
        update: bool,
        spare_duplicates: bool,
        conflict: *mut bool,
        arbiters: *mut pg_sys::List,
        #[cfg(not(feature = "pg15"))] only_summarizing: bool,
    ) -> *mut pg_sys::List;
}

type Values<'a> = &'a [Option<Datum>];
type Slots<'a> = &'a mut [*mut TupleTableSlot];

pub struct Inserter {
    table: Relation,
    indexes: Indexes,
    /// The table has no CHECK, and no index that takes an executor.
    is_plain: bool,
}

impl Inserter {
    /// The table must be locked for writing. `key_function` is `chase_key`.
    pub fn open(table: Oid, key_function: Oid) -> Self {
        // SAFETY: the relation is an open table.
        unsafe {
            let table = pg_sys::table_open(table, pg_sys::NoLock as _);
            let has_checks = (*(*table).rd_att).constr.as_ref().is_some_and(|it| it.num_check > 0);
            let mut indexes = indexes::open(table, pg_sys::RowExclusiveLock);
            let is_plain = !has_checks && indexes.iter_mut().all(|index| index.read(key_function));
            Self { table, indexes, is_plain }
        }
    }

    /// Whether storing a row runs no expression of a user's.
    pub fn is_plain(&self) -> bool {
        self.is_plain
    }

    /// The number of values in a row: one for each column, dropped ones too.
    pub fn width(&self) -> usize {
        // SAFETY: the table is open.
        unsafe { (*(*self.table).rd_att).natts as usize }
    }

    pub fn close(self) {
        // SAFETY: all are open, and this consumes their handles.
        unsafe {
            indexes::close(&self.indexes);
            pg_sys::table_close(self.table, pg_sys::NoLock as _);
        }
    }

    /// `values` has those of each row, each in its column's own type. What it allocates stays in the current context.
    pub fn insert(self, values: &[Option<Datum>]) -> Result<()> {
        // SAFETY: the table is open.
        let columns = unsafe { PgTupleDesc::from_pg_unchecked((*self.table).rd_att) };
        let is_whole = |row: &[Option<Datum>]| {
            row.iter().zip(columns.iter()).all(|(it, column)| it.is_some() || !column.attnotnull)
        };
        // SAFETY: the table is open.
        let is_heap = unsafe { (*(*self.table).rd_rel).relam } == pg_sys::HEAP_TABLE_AM_OID;
        if !self.is_plain || !values.chunks(self.width()).all(is_whole) {
            acting::in_users_code(|| self.insert_by_executor(values))?;
        } else if is_heap && values.len() == self.width() {
            // SAFETY: as just checked.
            unsafe { indexes::store(self.table, &self.indexes, values)? };
        } else {
            self.in_slots(values, &mut |slots, rows| {
                self.store(slots)?;
                // SAFETY: each slot has just been given the place of its row.
                slots.iter().zip(rows.chunks(self.width())).try_for_each(|(slot, row)| unsafe {
                    indexes::enter(self.table, &self.indexes, row, &raw mut (**slot).tts_tid)
                })
            })?;
        }
        self.close();
        snapshot::next_command();
        Ok(())
    }

    /// Shows the rows to `work`, a few at a time.
    fn in_slots(&self, values: &[Option<Datum>], work: &mut dyn FnMut(Slots, Values) -> Result<()>) -> Result<()> {
        let (width, mut slots) = (self.width(), SmallVec::<[*mut TupleTableSlot; 1]>::new());
        // SAFETY: the slots are the table's own, and as wide as a row.
        unsafe {
            for rows in values.chunks(width * ROWS_AT_A_TIME) {
                progress::tick()?;
                for (at, row) in rows.chunks(width).enumerate() {
                    if at == slots.len() {
                        slots.push(pg_sys::table_slot_create(self.table, null_mut()));
                    } else {
                        pg_sys::ExecClearTuple(slots[at]);
                    }
                    let slot = slots[at];
                    for (column, value) in row.iter().enumerate() {
                        *(*slot).tts_values.add(column) = value.unwrap_or(0.into());
                        *(*slot).tts_isnull.add(column) = value.is_none();
                    }
                    pg_sys::ExecStoreVirtualTuple(slot);
                    (*slot).tts_tableOid = (*self.table).rd_id;
                }
                work(&mut slots[..rows.len() / width], rows)?;
            }
            slots.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
        }
        Ok(())
    }

    fn store(&self, slots: Slots) -> Result<()> {
        // SAFETY: the slots hold rows of the table.
        unsafe {
            let (table, methods, command) = (self.table, &*(*self.table).rd_tableam, pg_sys::GetCurrentCommandId(true));
            let (one, many) = methods.tuple_insert.zip(methods.multi_insert).expect("a table can store rows");
            catch(|| match slots {
                [slot] => one(table, *slot, command, 0, null_mut()),
                _ => many(table, slots.as_mut_ptr(), slots.len() as i32, command, 0, null_mut()),
            })
        }
    }

    #[inline(never)]
    fn insert_by_executor(&self, values: &[Option<Datum>]) -> Result<()> {
        // SAFETY: the table is open, and all that is made here goes with the state.
        unsafe {
            let (state, outer, mut target) =
                (pg_sys::CreateExecutorState(), pg_sys::CurrentMemoryContext, ResultRelInfo::default());
            pg_sys::CurrentMemoryContext = (*state).es_query_cxt;
            let (target, context) = (&raw mut target, pg_sys::MakePerTupleExprContext(state));
            pg_sys::InitResultRelInfo(target, self.table, 0, null_mut(), 0);
            pg_sys::ExecOpenIndices(target, false);
            let result = self.in_slots(values, &mut |slots, _| {
                if !(*(*self.table).rd_att).constr.is_null() {
                    catch(|| slots.iter().for_each(|slot| ExecConstraints(target, *slot, state)))?;
                }
                self.store(slots)?;
                catch(|| {
                    for slot in slots.iter().filter(|_| (*target).ri_NumIndices > 0) {
                        #[cfg(feature = "pg15")]
                        ExecInsertIndexTuples(target, *slot, state, false, false, null_mut(), null_mut());
                        #[cfg(not(feature = "pg15"))]
                        ExecInsertIndexTuples(target, *slot, state, false, false, null_mut(), null_mut(), false);
                    }
                })?;
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
                Ok(())
            });
            pg_sys::CurrentMemoryContext = outer;
            result?;
            pg_sys::ExecResetTupleTable((*state).es_tupleTable, false);
            pg_sys::ExecCloseIndices(target);
            pg_sys::FreeExecutorState(state);
        }
        Ok(())
    }
}
