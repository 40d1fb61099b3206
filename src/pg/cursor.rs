//! SPI's cursors: for a long result, and for a lookup that is made again and again.

use super::acting::with_settings;
use super::datum::with_array_nulls;
use super::encoding::c_string;
use super::error::{Code, Result};
use super::guard::catch;
use super::memory::scratch;
use super::spi::{IndexesOnly, Mode, Plan, Visit, connect, parameters, visit_result};
use super::sys as pg_sys;
use pgrx::pg_sys::{Datum, MemoryContextCallback, NodeTag, Portal};
use std::cell::Cell;
use std::ffi::{c_char, c_long, c_void};
use std::ptr::{null, null_mut};
use std::rc::Rc;

/// Opening a cursor costs about as much as this many runs can save.
const RUNS_BEFORE_OPENING: usize = 4;

unsafe extern "C-unwind" {
    fn SPI_cursor_parse_open(
        name: *const c_char,
        sql: *const c_char,
        options: *const pg_sys::SPIParseOpenOptions,
    ) -> Portal;
    fn SPI_cursor_open(
        name: *const c_char,
        plan: pg_sys::SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        read_only: bool,
    ) -> Portal;
    fn SPI_cursor_fetch(portal: Portal, forward: bool, count: c_long);
    fn ExecutorRewind(query: *mut pg_sys::QueryDesc);
}

/// Reads a long result in pieces, under the snapshot that was active when it was opened.
///
/// Users' triggers may run between two pieces. Its portal is pinned, as that of a PL/pgSQL loop is, so they cannot close it.
pub struct Cursor {
    portal: Portal,
    rows_read: u64,
}

impl Cursor {
    pub fn open(sql: &str) -> Result<Self> {
        let cursor_options = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        let options =
            pg_sys::SPIParseOpenOptions { params: null_mut(), cursorOptions: cursor_options, read_only: true };
        let sql = c_string(sql);
        connect();
        // SAFETY: the query has no parameters, and SPI copies what it needs.
        unsafe {
            let portal = with_array_nulls(|| catch(|| SPI_cursor_parse_open(null(), sql, &raw const options)))?;
            pg_sys::PinPortal(portal);
            Ok(Self { portal, rows_read: 0 })
        }
    }

    /// The same with a plan that joins by looking rows up, whatever the planner believes of their number.
    pub fn open_by_lookups(sql: &str) -> Result<Self> {
        let off = [c"enable_hashjoin", c"enable_mergejoin", c"enable_seqscan", c"jit"].map(|name| (name, c"off"));
        with_settings(&off, || Self::open(sql))
    }

    /// Shows up to `count` more rows to `visit`; false once there are none left.
    pub fn fetch(&mut self, count: usize, visit: Visit) -> Result<bool> {
        connect();
        // SAFETY: the portal is open.
        unsafe {
            if (*self.portal).portalPos != self.rows_read {
                let error = Code::BadState.error("a trigger or function has moved a cursor of chase_update");
                return Err(error.hint("FETCH and MOVE only cursors of your own."));
            }
            catch(|| SPI_cursor_fetch(self.portal, true, count as c_long))?;
            self.rows_read = (*self.portal).portalPos;
        }
        Ok(scratch(|| visit_result(visit))? == count)
    }

    pub fn close(self) {
        // SAFETY: the portal is open, and this consumes its handle.
        unsafe {
            pg_sys::UnpinPortal(self.portal);
            pg_sys::SPI_cursor_close(self.portal);
        }
    }
}

/// A plan that is likely to run often. Starting its executor costs more than its index descent, so
/// after a few runs it keeps a cursor open, and rewinds that with new arguments.
///
/// A read runs under the active snapshot. A plan that locks rows keeps the snapshot of its cursor.
pub struct Repeated {
    plan: Rc<Plan>,
    runs: usize,
    /// Emptied when the portal goes, as by a user's `CLOSE ALL` or at the transaction's end.
    portal: Option<Rc<Cell<Option<Portal>>>>,
}

/// # Safety
/// The argument is a handle that was given away for this one call.
unsafe extern "C-unwind" fn forget(portal: *mut c_void) {
    unsafe { Rc::from_raw(portal.cast::<Cell<Option<Portal>>>()) }.set(None);
}

/// Whether it reads its arguments afresh when it is rewound. A partitioned table's plan, for one,
/// drops partitions by them when it starts.
///
/// # Safety
/// `plan` is a node of a plan.
unsafe fn is_plain_scan(plan: *const pg_sys::Plan) -> bool {
    unsafe {
        match (*plan).type_ {
            NodeTag::T_LockRows => is_plain_scan((*plan).lefttree),
            scan => matches!(scan, NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan | NodeTag::T_SeqScan),
        }
    }
}

/// # Safety
/// The portal is open, and the arguments have its parameters' types.
unsafe fn set_arguments(portal: Portal, arguments: impl Iterator<Item = Option<Datum>>) {
    let Some(list) = (unsafe { (*portal).portalParams.as_mut() }) else { return };
    for (parameter, argument) in unsafe { list.params.as_mut_slice(list.numParams as usize) }.iter_mut().zip(arguments)
    {
        (parameter.value, parameter.isnull) = (argument.unwrap_or(Datum::from(0)), argument.is_none());
    }
}

impl Repeated {
    pub fn new(plan: Rc<Plan>) -> Self {
        Self { plan, runs: 0, portal: None }
    }

    fn portal(&self) -> Option<Portal> {
        self.portal.as_ref()?.get()
    }

    /// As [`Plan::run`].
    pub fn run(&mut self, arguments: &[Option<Datum>], limit: usize, visit: Visit) -> Result<usize> {
        // SAFETY: the portal is open. It holds its snapshot, so no other can have that address.
        let is_outdated = |portal: Portal| unsafe { (*(*portal).queryDesc).snapshot != pg_sys::GetActiveSnapshot() };
        if self.plan.mode != Mode::Lock && self.portal().is_some_and(is_outdated) {
            self.close();
        }
        self.runs += 1;
        if self.runs == RUNS_BEFORE_OPENING {
            self.open(arguments)?;
        }
        self.rerun(arguments, limit, visit)?.map_or_else(|| self.plan.run(arguments, limit, visit), Ok)
    }

    /// The same under the snapshot and the rights that its cursor was opened with; `None` if it has none open.
    pub fn rerun(&self, arguments: &[Option<Datum>], limit: usize, visit: Visit) -> Result<Option<usize>> {
        let Some(portal) = self.portal() else { return Ok(None) };
        let count = c_long::try_from(limit).ok().filter(|limit| *limit > 0).unwrap_or(c_long::MAX);
        connect();
        // SAFETY: the portal has its own list of parameters, one for each argument, which a plain scan reads when it is
        // rewound. That also lets go of pages that are pinned in the portal's name.
        unsafe {
            set_arguments(portal, arguments.iter().copied());
            ((*portal).atStart, (*portal).atEnd, (*portal).portalPos) = (true, false, 0);
            let owner = pg_sys::CurrentResourceOwner;
            let fetched = catch(|| {
                pg_sys::CurrentResourceOwner = (*portal).resowner;
                ExecutorRewind((*portal).queryDesc);
                pg_sys::CurrentResourceOwner = owner;
                SPI_cursor_fetch(portal, true, count);
            });
            pg_sys::CurrentResourceOwner = owner;
            // A user's FETCH in between must not run it: the arguments are gone by then, and the rights may be another's.
            ((*portal).atStart, (*portal).atEnd) = (false, true);
            // Nor may auto_explain read them when the cursor closes.
            set_arguments(portal, std::iter::repeat(None));
            fetched?;
        }
        visit_result(visit).map(Some)
    }

    fn open(&mut self, arguments: &[Option<Datum>]) -> Result<()> {
        let (mut values, nulls) = parameters(arguments);
        let (values, nulls, reads) = (values.as_mut_ptr(), nulls.as_ptr().cast(), self.plan.mode != Mode::Lock);
        // A plan for these very arguments would ignore later ones.
        let _planner = (!arguments.is_empty() || self.plan.mode != Mode::Read).then(IndexesOnly::begin);
        connect();
        // SAFETY: the plan is kept, SPI copies the arguments, and the closure owns nothing. The callback lives in the
        // portal's memory, and runs once, as that goes.
        unsafe {
            let portal = catch(|| SPI_cursor_open(null(), self.plan.plan, values, nulls, reads))?;
            if !(*portal).queryDesc.as_ref().is_some_and(|query| is_plain_scan((*query.plannedstmt).planTree)) {
                pg_sys::SPI_cursor_close(portal);
                return Ok(());
            }
            ((*portal).visible, (*portal).cursorOptions) = (false, pg_sys::CURSOR_OPT_NO_SCROLL as i32);
            let (memory, handle) = ((*portal).portalContext, Rc::new(Cell::new(Some(portal))));
            let callback = pg_sys::MemoryContextAllocZero(memory, size_of::<MemoryContextCallback>())
                .cast::<MemoryContextCallback>();
            ((*callback).func, (*callback).arg) = (Some(forget as _), Rc::into_raw(handle.clone()).cast_mut().cast());
            pg_sys::MemoryContextRegisterResetCallback(memory, callback);
            self.portal = Some(handle);
        }
        Ok(())
    }

    /// Must follow the last run, unless the transaction aborts. It may run again after that.
    pub fn close(&mut self) {
        if let Some(handle) = self.portal.take() {
            self.runs = 0;
            // SAFETY: the portal is open.
            handle.get().into_iter().for_each(|portal| unsafe { pg_sys::SPI_cursor_close(portal) });
        }
    }
}
