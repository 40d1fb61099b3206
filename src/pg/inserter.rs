//! Stores rows in a user's table as `COPY` does, and checks their constraints. No trigger fires, no foreign key acts and
//! no right is checked.

use std::ptr::null_mut;

use pgrx::pg_sys::{EState, Oid, ResultRelInfo, TupleTableSlot};
use smallvec::SmallVec;

use super::error::{Error, Result};
use super::guard::catch;
use super::owned::Owned;
use super::{acting, progress, snapshot, spi, sys as pg_sys};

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

/// Inserts rows, whose `values` come one row after another. `columns` are their numbers in the table, which must be a plain
/// one. Each value must be of its column's own type, and all other columns get SQL NULL.
pub fn insert(table: Oid, columns: &[i16], values: &[Option<Owned>]) -> Result<()> {
    // SAFETY: the table is open, the type of each value is checked, and all that is made here goes with the state.
    unsafe {
        let table = pg_sys::table_open(table, pg_sys::RowExclusiveLock as _);
        assert_eq!((*(*table).rd_rel).relkind as u8, pg_sys::RELKIND_RELATION);
        let (state, mut target) = (pg_sys::CreateExecutorState(), ResultRelInfo::default());
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace((*state).es_query_cxt);
        let (target, per_row) = (&raw mut target, pg_sys::MakePerTupleExprContext(state));
        pg_sys::InitResultRelInfo(target, table, 0, null_mut(), 0);
        pg_sys::ExecOpenIndices(target, false);

        let (types, mut slots) = (spi::column_types((*table).rd_att), SmallVec::<[_; 1]>::new());
        let result = values.chunks(columns.len() * ROWS_AT_A_TIME).try_for_each(|rows| {
            progress::tick()?;
            for (at, row) in rows.chunks(columns.len()).enumerate() {
                if at == slots.len() {
                    slots.push(pg_sys::table_slot_create(table, &raw mut (*state).es_tupleTable));
                }
                let slot = pg_sys::ExecStoreAllNullTuple(slots[at]);
                (*slot).tts_tableOid = (*table).rd_id;
                for (number, value) in columns.iter().zip(row) {
                    let (at, Some(value)) = (*number as usize - 1, value) else { continue };
                    (*(*slot).tts_values.add(at), *(*slot).tts_isnull.add(at)) = (value.datum_as(types[at]), false);
                }
            }
            acting::in_users_code(|| store(target, state, &mut slots[..rows.len() / columns.len()]))?;
            pg_sys::MemoryContextReset((*per_row).ecxt_per_tuple_memory);
            Ok(())
        });
        pg_sys::CurrentMemoryContext = outer;
        if !Error::needs_abort(&result) {
            pg_sys::ExecResetTupleTable((*state).es_tupleTable, false);
            pg_sys::ExecCloseIndices(target);
            pg_sys::FreeExecutorState(state);
            pg_sys::table_close(table, pg_sys::NoLock as _);
            snapshot::next_command();
        }
        result
    }
}

/// # Safety
/// The slots hold rows of the target, whose indexes are open.
unsafe fn store(target: *mut ResultRelInfo, state: *mut EState, slots: &mut [*mut TupleTableSlot]) -> Result<()> {
    unsafe {
        let (table, command) = ((*target).ri_RelationDesc, pg_sys::GetCurrentCommandId(true));
        let methods = &*(*table).rd_tableam;
        let (insert_one, insert_many) = methods.tuple_insert.zip(methods.multi_insert).expect("a table can store rows");
        catch(|| {
            if !(*(*table).rd_att).constr.is_null() {
                slots.iter().for_each(|slot| ExecConstraints(target, *slot, state));
            }
            match slots {
                [slot] => insert_one(table, *slot, command, 0, null_mut()),
                _ => insert_many(table, slots.as_mut_ptr(), slots.len() as i32, command, 0, null_mut()),
            }
            for slot in slots.iter().filter(|_| (*target).ri_NumIndices > 0) {
                #[cfg(feature = "pg15")]
                ExecInsertIndexTuples(target, *slot, state, false, false, null_mut(), null_mut());
                #[cfg(not(feature = "pg15"))]
                ExecInsertIndexTuples(target, *slot, state, false, false, null_mut(), null_mut(), false);
            }
        })
    }
}
