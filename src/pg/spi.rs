//! Kept plans and their execution. pgrx's SPI chooses the snapshot itself, keeps every result until
//! it disconnects, and rebuilds users' errors.

use super::acting;
use super::datum::{self, Typed};
use super::encoding::c_string;
use super::error::{Code, Error, Result};
use super::global::Global;
use super::guard::catch;
use super::memory::scratch;
use super::sys as pg_sys;
use super::{progress, snapshot};
use pgrx::pg_sys::{Datum, Oid, SPIPlanPtr, Snapshot};
use pgrx::{IntoDatum, PgTupleDesc};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_long};
use std::ptr::null_mut;
use std::rc::Rc;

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
    fn SPI_execute_plan_extended(plan: SPIPlanPtr, options: *const pg_sys::SPIExecuteOptions) -> i32;
    fn SPI_getargtypeid(plan: SPIPlanPtr, number: i32) -> Oid;
    fn makeParamList(count: i32) -> pg_sys::ParamListInfo;
    fn SPI_plan_get_cached_plan(plan: SPIPlanPtr) -> *mut pg_sys::CachedPlan;
    fn AfterTriggerEndQuery(state: *mut pg_sys::EState);
}

/// Whether the latest connection to SPI is that of the innermost [`connecting`].
static IS_CONNECTED: Global<Cell<bool>> = Global::new();

/// Dropping it puts back whether the work around was connected.
struct Outer(bool);

impl Drop for Outer {
    fn drop(&mut self) {
        IS_CONNECTED.set(self.0);
    }
}

/// Runs `work`, whose first query connects it to SPI.
#[inline]
pub(super) fn connecting<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let _outer = Outer(IS_CONNECTED.replace(false));
    // SAFETY: a plain read.
    let (memory, result) = (unsafe { pg_sys::CurrentMemoryContext }, work());
    if IS_CONNECTED.get() && !Error::needs_abort(&result) {
        // SAFETY: the connection is that of `work`. After PostgreSQL's error the abort disconnects.
        unsafe {
            pg_sys::SPI_finish();
            pg_sys::CurrentMemoryContext = memory;
        }
    }
    result
}

/// Must come before each call that needs a connection.
pub(super) fn connect() {
    if !IS_CONNECTED.get() {
        // SAFETY: `connecting` disconnects. SPI goes back to the context that it finds, which must last until then.
        unsafe {
            let memory = (&raw mut pg_sys::CurrentMemoryContext).replace(pg_sys::TopMemoryContext);
            pg_sys::SPI_connect();
            pg_sys::CurrentMemoryContext = memory;
        }
        IS_CONNECTED.set(true);
    }
}

/// Runs `work` with a connection to SPI of its own. What it allocates in PostgreSQL's memory is freed after it.
pub fn connected<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    connecting(|| {
        // SAFETY: `connecting` disconnects.
        unsafe { pg_sys::SPI_connect() };
        IS_CONNECTED.set(true);
        work()
    })
}

/// Runs `work` as a statement: the AFTER triggers that plans leave to it fire when it ends.
/// With `may_defer`, a security-restricted one can leave checks for the commit.
pub fn as_statement<T>(may_defer: bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the calls are paired, as in the executor; after an error the abort cleans up.
    unsafe {
        pg_sys::AfterTriggerBeginQuery();
        let result = work()?;
        let state = pg_sys::CreateExecutorState();
        let fire = || snapshot::fresh(|| acting::in_users_code(|| catch(|| AfterTriggerEndQuery(state))));
        if may_defer {
            acting::briefly_unrestricted(fire)?
        } else {
            fire()?
        }
        pg_sys::ExecResetTupleTable((*state).es_tupleTable, false);
        pg_sys::ExecCloseResultRelations(state);
        pg_sys::FreeExecutorState(state);
        Ok(result)
    }
}

/// Runs a utility statement as a part of the one in progress, so that no event trigger fires for it.
pub fn run_as_subcommand(sql: &str) -> Result<()> {
    // SAFETY: the text is one utility statement, and the copy of it outlives the call.
    scratch(|| unsafe {
        let text = c_string(sql);
        let parsed = super::object::items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text))[0];
        let mut statement = pg_sys::PlannedStmt {
            type_: pg_sys::NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_UTILITY,
            utilityStmt: (*parsed).stmt,
            ..Default::default()
        };
        let (part, nowhere) = (pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND, pg_sys::None_Receiver);
        snapshot::fresh(|| {
            pg_sys::ProcessUtility(&raw mut statement, text, false, part, null_mut(), null_mut(), nowhere, null_mut());
            Ok(())
        })?;
        pg_sys::CommandCounterIncrement();
        Ok(())
    })
}

/// While it lives, the planner takes an index however small or empty it believes the table to be.
/// A kept plan outlives that belief, and a table can grow by millions within one transaction.
/// A kept plan stays generic too, whatever `plan_cache_mode` says.
pub(super) struct IndexesOnly([bool; 4], i32);

impl IndexesOnly {
    fn swap(flags: [bool; 4], mode: i32) -> ([bool; 4], i32) {
        // SAFETY: a backend has one thread, and these are plain flags.
        unsafe {
            let old = [pg_sys::enable_seqscan, pg_sys::enable_bitmapscan, pg_sys::enable_sort, pg_sys::jit_enabled];
            [pg_sys::enable_seqscan, pg_sys::enable_bitmapscan, pg_sys::enable_sort, pg_sys::jit_enabled] = flags;
            (old, (&raw mut pg_sys::plan_cache_mode).replace(mode))
        }
    }

    pub(super) fn begin() -> Self {
        let (flags, mode) = Self::swap([false; 4], pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN as i32);
        Self(flags, mode)
    }
}

impl Drop for IndexesOnly {
    fn drop(&mut self) {
        Self::swap(self.0, self.1);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Reads under the active snapshot.
    Read,
    /// The same, on indexes.
    Probe,
    /// Locks the rows that it finds on indexes, under a new snapshot.
    Lock,
    Write,
    /// Writes rows that it finds by their address.
    WriteByAddress,
}

/// One row of a result.
pub struct Row<'a> {
    pub values: &'a [Datum],
    pub nulls: &'a [bool],
    pub types: &'a [Oid],
}

impl Row<'_> {
    pub fn get(&self, column: usize) -> Option<Datum> {
        (!self.nulls[column]).then_some(self.values[column])
    }

    /// The value, which is of this type or an error. A datum read as another type can crash the server.
    pub fn of_type(&self, column: usize, type_oid: Oid) -> Result<Option<Datum>> {
        let changed = || Code::BadState.error("a column changed its type during the call").hint("Run the call again.");
        if self.types.get(column) == Some(&type_oid) { Ok(self.get(column)) } else { Err(changed()) }
    }

    pub fn typed(&self, column: usize) -> Option<Typed> {
        self.get(column).map(|datum| Typed { type_oid: self.types[column], datum })
    }

    pub fn text(&self, column: usize) -> Result<Option<String>> {
        // SAFETY: the type is checked.
        Ok(self.of_type(column, pg_sys::TEXTOID)?.map(|text| unsafe { datum::to_string(text) }))
    }

    pub fn count(&self, column: usize) -> Result<i64> {
        Ok(self.of_type(column, pg_sys::INT8OID)?.map_or(0, |count| count.value() as i64))
    }

    /// The `tableoid` and `ctid` that start at this column.
    pub fn address(&self, column: usize) -> Result<Address> {
        let table = self.of_type(column, pg_sys::OIDOID)?.expect("a row is in a table");
        let place = self.of_type(column + 1, pg_sys::TIDOID)?.expect("a row has a place");
        // SAFETY: the type is checked, and the value is copied.
        let (block, offset) = pgrx::itemptr::item_pointer_get_both(unsafe { *place.cast_mut_ptr() });
        Ok(Address { table: Oid::from(table.value() as u32), block, offset })
    }
}

/// Where a row is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Address {
    pub table: Oid,
    block: u32,
    offset: u16,
}

impl Address {
    pub const TYPES: [Oid; 2] = [pg_sys::OIDOID, pg_sys::TIDOID];

    pub(super) fn place(self) -> pg_sys::ItemPointerData {
        let mut place = pg_sys::ItemPointerData::default();
        pgrx::itemptr::item_pointer_set_all(&mut place, self.block, self.offset);
        place
    }

    pub fn datums(self) -> [Option<Datum>; 2] {
        [Some(self.table.into()), self.place().into_datum()]
    }
}

/// # Safety
/// The descriptor is valid.
#[inline(never)]
pub(super) unsafe fn column_types(descriptor: pg_sys::TupleDesc) -> SmallVec<[Oid; 16]> {
    unsafe { PgTupleDesc::from_pg_unchecked(descriptor) }.iter().map(|column| column.atttypid).collect()
}

pub type Visit<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

/// Shows the rows of the last query to `visit`, which must not run another, and frees them.
pub(super) fn visit_result(visit: Visit) -> Result<usize> {
    // SAFETY: SPI has just set these.
    unsafe {
        let (table, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
        if !table.is_null() {
            visit_tuples(
                (*table).tupdesc,
                std::slice::from_raw_parts((*table).vals, (*table).numvals as usize),
                visit,
            )?;
            pg_sys::SPI_freetuptable(table);
        }
        Ok(count)
    }
}

/// # Safety
/// The rows are of this descriptor.
pub(super) unsafe fn visit_tuples(
    descriptor: pg_sys::TupleDesc,
    rows: &[pg_sys::HeapTuple],
    visit: Visit,
) -> Result<()> {
    let types = unsafe { column_types(descriptor) };
    let mut values = SmallVec::<[Datum; 16]>::from_elem(Datum::from(0), types.len());
    let mut nulls = SmallVec::<[bool; 16]>::from_elem(false, types.len());
    rows.iter().try_for_each(|row| {
        progress::tick()?;
        unsafe { pg_sys::heap_deform_tuple(*row, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr()) };
        visit(Row { values: &values, nulls: &nulls, types: &types })
    })
}

/// The values and the marks for SQL NULL, as SPI takes them.
pub(super) fn parameters(arguments: &[Option<Datum>]) -> (SmallVec<[Datum; 8]>, SmallVec<[u8; 8]>) {
    let (values, nulls) = datum::split(arguments);
    (values, nulls.iter().map(|null| if *null { b'n' } else { b' ' }).collect())
}

pub struct Plan {
    pub(super) plan: SPIPlanPtr,
    pub(super) mode: Mode,
}

impl Drop for Plan {
    fn drop(&mut self) {
        // SAFETY: this only frees memory, and no execution holds the plan without holding `self`.
        unsafe { pg_sys::SPI_freeplan(self.plan) };
    }
}

/// SQL text, the types of its parameters, and how it runs.
type Query = (String, Vec<Oid>, Mode);

const MOST_PLANS: usize = 4096;

static PLANS: Global<RefCell<FxHashMap<Query, Rc<Plan>>>> = Global::new();

impl Plan {
    /// The backend's one plan for this query. PostgreSQL makes it again when its tables change.
    pub fn shared(sql: String, types: Vec<Oid>, mode: Mode) -> Result<Rc<Self>> {
        let query = (sql, types, mode);
        if let Some(plan) = PLANS.with_borrow(|plans| plans.get(&query).cloned()) {
            return Ok(plan);
        }
        let plan = Rc::new(Self::new(&query.0, &query.1, mode)?);
        PLANS.with_borrow_mut(|plans| {
            if plans.len() >= MOST_PLANS {
                plans.clear();
            }
            plans.insert(query, plan.clone());
        });
        Ok(plan)
    }

    pub fn new(sql: &str, types: &[Oid], mode: Mode) -> Result<Self> {
        let (sql, count, types) = (c_string(sql), types.len() as i32, types.as_ptr().cast_mut());
        connect();
        // SAFETY: SPI copies the text and the types, and the closure owns nothing.
        unsafe {
            let plan = catch(|| SPI_prepare_cursor(sql, count, types, pg_sys::CURSOR_OPT_GENERIC_PLAN as i32))?;
            pg_sys::SPI_keepplan(plan);
            pg_sys::pfree(sql.cast());
            Ok(Self { plan, mode })
        }
    }

    /// Plans now what `run` would plan, so that users' triggers do not run under the planner's settings.
    pub fn optimise(&self) -> Result<()> {
        let _planner = (self.mode == Mode::WriteByAddress).then(IndexesOnly::begin);
        // SAFETY: the plan is kept, and the closure owns nothing.
        unsafe {
            pg_sys::ReleaseCachedPlan(catch(|| SPI_plan_get_cached_plan(self.plan))?, pg_sys::CurrentResourceOwner)
        };
        Ok(())
    }

    /// Runs the plan for up to `limit` rows, or all if 0, and returns how many there were.
    /// The arguments must be of the plan's types.
    pub fn run(&self, arguments: &[Option<Datum>], limit: usize, visit: Visit) -> Result<usize> {
        self.execute(arguments, limit, true, visit)
    }

    /// Leaves its AFTER triggers to the statement in progress, as a foreign key's action does.
    pub fn run_within_statement(&self, arguments: &[Option<Datum>], visit: Visit) -> Result<usize> {
        self.execute(arguments, 0, false, visit)
    }

    /// Whether it gives a row under a new snapshot. The arguments must be of its types, and none SQL NULL.
    pub fn finds(&self, arguments: &[Datum]) -> Result<bool> {
        // SAFETY: the plan is kept, and the list has room for each argument.
        self.start(|| unsafe {
            let params = makeParamList(arguments.len() as i32);
            for (at, value) in arguments.iter().enumerate() {
                let (pflags, ptype) = (pg_sys::PARAM_FLAG_CONST as u16, SPI_getargtypeid(self.plan, at as i32));
                let param = pg_sys::ParamExternData { value: *value, isnull: false, pflags, ptype };
                (*params).params.as_mut_ptr().add(at).write(param);
            }
            // A table for the result would take a memory context of its own.
            let options =
                pg_sys::SPIExecuteOptions { params, tcount: 1, dest: pg_sys::None_Receiver, ..Default::default() };
            SPI_execute_plan_extended(self.plan, &raw const options)
        })?;
        // SAFETY: SPI has just set it.
        Ok(unsafe { pg_sys::SPI_processed } > 0)
    }

    fn execute(&self, arguments: &[Option<Datum>], limit: usize, fires: bool, visit: Visit) -> Result<usize> {
        let (mut values, nulls) = parameters(arguments);
        let writes = matches!(self.mode, Mode::Write | Mode::WriteByAddress);
        if self.mode == Mode::WriteByAddress || (writes && acting::passes_row_security()) {
            self.optimise()?;
        }
        let (values, nulls, limit) = (values.as_mut_ptr(), nulls.as_ptr().cast(), c_long::try_from(limit).unwrap_or(0));
        // One that only reads runs under the active snapshot.
        let reads = matches!(self.mode, Mode::Read | Mode::Probe);
        // SAFETY: the plan is kept, and the buffers outlive the call.
        let run = || {
            self.start(|| unsafe {
                SPI_execute_snapshot(self.plan, values, nulls, null_mut(), null_mut(), reads, fires, limit)
            })
        };
        if writes {
            acting::in_users_code(run)?
        } else {
            run()?
        }
        visit_result(visit)
    }

    /// `call` runs the plan and gives SPI's status. It is as [`catch`] needs it.
    fn start(&self, call: impl FnOnce() -> i32 + Copy) -> Result<()> {
        connect();
        // SAFETY: a closure that can be copied owns nothing.
        let status = unsafe {
            let _planner = matches!(self.mode, Mode::Probe | Mode::Lock).then(IndexesOnly::begin);
            // SPI leaves its own memory context current, which `catch` undoes.
            catch(call)?
        };
        if status < 0 { Err(Code::BadState.error(format!("SPI refused a query with status {status}"))) } else { Ok(()) }
    }

    /// Runs a query of one text column, and returns its values.
    pub fn strings(&self, arguments: &[Option<Datum>]) -> Result<Vec<String>> {
        let mut found = Vec::new();
        self.run(arguments, 0, &mut |row| {
            found.extend(row.text(0)?);
            Ok(())
        })?;
        Ok(found)
    }
}
