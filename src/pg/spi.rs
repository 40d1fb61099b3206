//! Kept plans and their execution.

use super::datum::{self, c_string, scratch};
use super::guard::catch;
use crate::error::{Code, Result};
use pgrx::pg_sys::{self, Datum, Oid, SPIPlanPtr, Snapshot};
use smallvec::SmallVec;
use std::ffi::{c_char, c_long};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn SPI_prepare_cursor(sql: *const c_char, count: i32, types: *mut Oid, options: i32) -> SPIPlanPtr;
    fn SPI_execute_snapshot(
        plan: SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        snapshot: Snapshot,
        crosscheck: Snapshot,
        read_only: bool,
        fire_triggers: bool,
        limit: c_long,
    ) -> i32;
}

/// Runs `work` connected to SPI. What it allocates in PostgreSQL's memory is freed after it.
pub fn connected<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the calls are paired; after an error the abort disconnects.
    unsafe {
        pg_sys::SPI_connect();
        let result = work()?;
        pg_sys::SPI_finish();
        Ok(result)
    }
}

/// Runs `work` under a snapshot that has this transaction's writes so far and, at READ COMMITTED,
/// all that is committed now. The calling statement's snapshot predates any wait for a lock.
pub fn with_fresh_snapshot<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the push and pop are paired; after an error the abort pops.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work()?;
        pg_sys::PopActiveSnapshot();
        Ok(result)
    }
}

/// While it lives, the planner takes an index however small or empty it believes the table to be.
/// A kept plan outlives that belief, and a table can grow by millions within one transaction.
struct IndexesOnly([bool; 4]);

impl IndexesOnly {
    fn swap(flags: [bool; 4]) -> [bool; 4] {
        // SAFETY: a backend has one thread, and these are plain flags.
        unsafe {
            let old = [pg_sys::enable_seqscan, pg_sys::enable_bitmapscan, pg_sys::enable_sort, pg_sys::jit_enabled];
            [pg_sys::enable_seqscan, pg_sys::enable_bitmapscan, pg_sys::enable_sort, pg_sys::jit_enabled] = flags;
            old
        }
    }

    fn begin() -> Self {
        Self(Self::swap([false; 4]))
    }
}

impl Drop for IndexesOnly {
    fn drop(&mut self) {
        Self::swap(self.0);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Reads under the active snapshot.
    Read,
    /// The same, on indexes.
    Probe,
    /// Reads what is committed now, at any isolation level.
    Latest,
    Write,
    /// Writes rows that it finds by their address.
    WriteByAddress,
}

/// One row of a result.
pub struct Row<'a> {
    pub values: &'a [Datum],
    pub nulls: &'a [bool],
}

impl Row<'_> {
    pub fn get(&self, column: usize) -> Option<Datum> {
        (!self.nulls[column]).then_some(self.values[column])
    }
}

pub type Visit<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

/// Shows the rows of the last query to `visit`, which must not run another, and frees them.
fn visit_result(visit: Visit) -> Result<usize> {
    // SAFETY: SPI has just set these, and the buffers are as long as its rows.
    unsafe {
        let (table, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
        if !table.is_null() {
            let width = (*(*table).tupdesc).natts as usize;
            let mut values = SmallVec::<[Datum; 16]>::from_elem(Datum::from(0), width);
            let mut nulls = SmallVec::<[bool; 16]>::from_elem(false, width);
            for index in 0..count {
                crate::watch::tick()?;
                pg_sys::heap_deform_tuple(
                    *(*table).vals.add(index),
                    (*table).tupdesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                visit(Row { values: &values, nulls: &nulls })?;
            }
            pg_sys::SPI_freetuptable(table);
        }
        Ok(count)
    }
}

pub struct Plan {
    plan: SPIPlanPtr,
    mode: Mode,
}

impl Drop for Plan {
    fn drop(&mut self) {
        // SAFETY: this only frees memory, and no execution holds the plan without holding `self`.
        unsafe { pg_sys::SPI_freeplan(self.plan) };
    }
}

impl Plan {
    pub fn new(sql: &str, types: &[Oid], mode: Mode) -> Result<Self> {
        let (sql, count, types) = (c_string(sql), types.len() as i32, types.as_ptr().cast_mut());
        // SAFETY: SPI copies the text and the types, and the closure owns nothing.
        unsafe {
            let plan = catch(|| SPI_prepare_cursor(sql, count, types, pg_sys::CURSOR_OPT_GENERIC_PLAN as i32))?;
            pg_sys::SPI_keepplan(plan);
            pg_sys::pfree(sql.cast());
            Ok(Self { plan, mode })
        }
    }

    /// Runs the plan for up to `limit` rows, or all if 0, and returns how many there were.
    /// The arguments must be of the plan's types.
    pub fn run(&self, arguments: &[Option<Datum>], limit: usize, visit: Visit) -> Result<usize> {
        let mut values: SmallVec<[Datum; 8]> = arguments.iter().map(|value| value.unwrap_or(Datum::from(0))).collect();
        let nulls: SmallVec<[u8; 8]> =
            arguments.iter().map(|value| if value.is_some() { b' ' } else { b'n' }).collect();
        let (values, nulls, limit) = (values.as_mut_ptr(), nulls.as_ptr().cast(), c_long::try_from(limit).unwrap_or(0));
        let read_only = matches!(self.mode, Mode::Read | Mode::Probe | Mode::Latest);
        // SAFETY: the plan is kept, the buffers outlive the call, and the closure owns nothing.
        let status = unsafe {
            if self.mode == Mode::WriteByAddress {
                // Planned apart, so that users' triggers run under their own settings.
                let _planner = IndexesOnly::begin();
                pg_sys::ReleaseCachedPlan(pg_sys::SPI_plan_get_cached_plan(self.plan), pg_sys::CurrentResourceOwner);
            }
            let _planner = (self.mode == Mode::Probe).then(IndexesOnly::begin);
            let snapshot = if self.mode == Mode::Latest { pg_sys::GetLatestSnapshot() } else { null_mut() };
            catch(|| SPI_execute_snapshot(self.plan, values, nulls, snapshot, null_mut(), read_only, true, limit))?
        };
        if status < 0 {
            return Err(Code::BadState.error(format!("SPI refused a query with status {status}")));
        }
        visit_result(visit)
    }

    /// Runs a query of one text or JSON column, and returns its values.
    pub fn strings(&self, arguments: &[Option<Datum>]) -> Result<Vec<String>> {
        let mut found = Vec::new();
        self.run(arguments, 0, &mut |row| {
            // SAFETY: the column is text.
            found.extend(
                row.get(0)
                    .map(|text| String::from_utf8_lossy(&datum::to_utf8(unsafe { datum::bytes(text) })).into_owned()),
            );
            Ok(())
        })?;
        Ok(found)
    }
}

/// Reads a long result in pieces, under the snapshot that was active when it was opened.
pub struct Cursor(pg_sys::Portal);

impl Cursor {
    pub fn open(sql: &str) -> Self {
        let options = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        // SAFETY: the query has no parameters, and SPI copies what it needs.
        Self(unsafe {
            pg_sys::SPI_cursor_open_with_args(
                std::ptr::null(),
                c_string(sql),
                0,
                null_mut(),
                null_mut(),
                std::ptr::null(),
                true,
                options,
            )
        })
    }

    /// Shows up to `count` more rows to `visit`; false once there are none left.
    pub fn fetch(&mut self, count: usize, visit: Visit) -> Result<bool> {
        // SAFETY: the portal is open. SPI leaves its own context current, which is undone here.
        unsafe {
            let memory = pg_sys::CurrentMemoryContext;
            pg_sys::SPI_cursor_fetch(self.0, true, count as c_long);
            pg_sys::CurrentMemoryContext = memory;
        }
        Ok(scratch(|| visit_result(visit))? == count)
    }

    pub fn close(self) {
        // SAFETY: the portal is open, and this consumes its handle.
        unsafe { pg_sys::SPI_cursor_close(self.0) }
    }
}
