//! A lookup that is made again and again.
//!
//! Starting an executor costs more than descending an index. So after a few runs this keeps one started, as a SQL function does
//! between its rows, and rewinds it with new arguments.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{DestReceiver, NodeTag, Oid, QueryDesc, TupleTableSlot};

use super::error::Result;
use super::guard::catch;
use super::memory::Lease;
use super::owned::Owned;
use super::spi::{Plan, QueryMode, Visit};
use super::{memory, object, snapshot, spi, sys as pg_sys};

/// Starting an executor that stays costs about as much as this many runs can save.
const RUNS_BEFORE_KEEPING: usize = 4;

unsafe extern "C-unwind" {
    fn SPI_plan_get_cached_plan(plan: pg_sys::SPIPlanPtr) -> *mut pg_sys::CachedPlan;
    fn ExecutorStart(query: *mut QueryDesc, flags: i32);
    fn ExecutorRewind(query: *mut QueryDesc);
    fn ExecutorRun(
        query: *mut QueryDesc,
        direction: pg_sys::ScanDirection::Type,
        count: u64,
        #[cfg(not(feature = "pg18"))] execute_once: bool,
    );
    fn lappend(list: *mut pg_sys::List, item: *mut std::ffi::c_void) -> *mut pg_sys::List;
}

/// A read runs under the active snapshot. A plan that locks rows keeps the snapshot under which its executor started.
pub struct Repeated {
    plan: Rc<Plan>,
    runs: usize,
    executor: Option<Executor>,
}

/// All that it holds belongs to a resource owner and a memory context of its own, which an abort releases.
struct Executor {
    query: *mut QueryDesc,
    cached: *mut pg_sys::CachedPlan,
    owner: pg_sys::ResourceOwner,
    memory: pg_sys::MemoryContext,
    lease: Lease,
}

/// Copies the rows of one run into a list.
#[repr(C)]
struct Collector {
    receiver: DestReceiver,
    memory: pg_sys::MemoryContext,
    rows: *mut pg_sys::List,
}

/// # Safety
/// The receiver is that of a [`Collector`].
unsafe extern "C-unwind" fn collect(slot: *mut TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    unsafe {
        let collector = &mut *receiver.cast::<Collector>();
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(collector.memory);
        let copy = (*(*slot).tts_ops).copy_heap_tuple.expect("a slot can copy its row");
        collector.rows = lappend(collector.rows, copy(slot).cast());
        pg_sys::CurrentMemoryContext = outer;
    }
    true
}

/// Whether it reads its arguments afresh when it is rewound. A partitioned table's plan, for one, drops partitions by
/// them when it starts.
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

/// Runs `work` with this resource owner and memory context as the current ones.
///
/// # Safety
/// Both exist. After an error of PostgreSQL's, the abort sets its own.
unsafe fn owned_by<T>(owner: pg_sys::ResourceOwner, memory: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    unsafe {
        let outer = (pg_sys::CurrentResourceOwner, pg_sys::CurrentMemoryContext);
        (pg_sys::CurrentResourceOwner, pg_sys::CurrentMemoryContext) = (owner, memory);
        let result = work();
        (pg_sys::CurrentResourceOwner, pg_sys::CurrentMemoryContext) = outer;
        result
    }
}

impl Executor {
    /// `None` if the plan cannot be rewound.
    fn start(plan: &Plan) -> Result<Option<Self>> {
        spi::connect();
        // SAFETY: the plan is kept, and is one SELECT. This does what `PortalStart` does.
        unsafe {
            let owner = pg_sys::ResourceOwnerCreate(pg_sys::CurTransactionResourceOwner, c"chase_update".as_ptr());
            let memory = memory::create_in(pg_sys::CurTransactionContext);
            let mut this = owned_by(owner, memory, || -> Result<Self> {
                let _planner = plan.planner_settings();
                let cached = catch(|| SPI_plan_get_cached_plan(plan.plan))?;
                Ok(Self { query: null_mut(), cached, owner, memory, lease: Lease::on_current_context() })
            })?;
            let statement = object::items::<pg_sys::PlannedStmt>((*this.cached).stmt_list)[0];
            if !is_plain_scan((*statement).planTree) {
                this.end();
                return Ok(None);
            }
            let start = || {
                let (snapshot, parameters) =
                    (pg_sys::GetActiveSnapshot(), pg_sys::makeParamList(plan.types.len() as i32));
                set_arguments(parameters, &plan.types, &vec![None; plan.types.len()]);
                let (text, nowhere) = (c"chase_update lookup".as_ptr(), pg_sys::None_Receiver);
                let query =
                    pg_sys::CreateQueryDesc(statement, text, snapshot, null_mut(), nowhere, parameters, null_mut(), 0);
                catch(|| ExecutorStart(query, 0)).map(|()| query)
            };
            let start = || owned_by(owner, memory, start);
            this.query = if plan.mode == QueryMode::Lock { snapshot::of_transaction(start) } else { start() }?;
            Ok(Some(this))
        }
    }

    fn run(&self, plan: &Plan, arguments: &[Option<Owned>], limit: usize, visit: Visit) -> Result<usize> {
        self.lease.require();
        let query = self.query;
        // SAFETY: the executor is started, and a plain scan reads its parameters when it is rewound. The collector and
        // the arguments outlive the run, and the executor forgets both after it.
        unsafe {
            let receiver = DestReceiver { receiveSlot: Some(collect), ..*pg_sys::None_Receiver };
            let mut collector = Collector { receiver, memory: pg_sys::CurrentMemoryContext, rows: null_mut() };
            set_arguments((*query).params, &plan.types, arguments);
            (*query).dest = (&raw mut collector).cast();
            pg_sys::PushActiveSnapshot((*query).snapshot);
            let ran = owned_by(self.owner, self.memory, || {
                catch(|| {
                    ExecutorRewind(query);
                    #[cfg(not(feature = "pg18"))]
                    ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, limit as u64, false);
                    #[cfg(feature = "pg18")]
                    ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, limit as u64);
                })
            });
            (*query).dest = pg_sys::None_Receiver;
            // auto_explain reads the parameters when the executor ends.
            for parameter in (*(*query).params).params.as_mut_slice(arguments.len()) {
                parameter.isnull = true;
            }
            ran?;
            pg_sys::PopActiveSnapshot();
            let rows = object::items::<pg_sys::HeapTupleData>(collector.rows);
            spi::visit_tuples((*query).tupDesc, &rows, visit)?;
            pg_sys::list_free_deep(collector.rows);
            Ok(rows.len())
        }
    }

    fn end(self) {
        use pg_sys::ResourceReleasePhase::{
            RESOURCE_RELEASE_AFTER_LOCKS, RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS,
        };
        self.lease.require();
        // SAFETY: this consumes the handle. As in `PortalDrop`, the owner's locks go to its parent.
        unsafe {
            owned_by(self.owner, self.memory, || {
                if !self.query.is_null() {
                    pg_sys::ExecutorFinish(self.query);
                    pg_sys::ExecutorEnd(self.query);
                    pg_sys::FreeQueryDesc(self.query);
                }
                pg_sys::ReleaseCachedPlan(self.cached, self.owner);
            });
            for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
                pg_sys::ResourceOwnerRelease(self.owner, phase, true, false);
            }
            pg_sys::ResourceOwnerDelete(self.owner);
            pg_sys::MemoryContextDelete(self.memory);
        }
    }
}

/// # Safety
/// The list has room for a parameter of each type.
unsafe fn set_arguments(list: pg_sys::ParamListInfo, types: &[Oid], arguments: &[Option<Owned>]) {
    assert_eq!(types.len(), arguments.len());
    for (at, (ptype, argument)) in types.iter().zip(arguments).enumerate() {
        let value = argument.as_ref().map_or(0.into(), |argument| argument.datum_as(*ptype));
        let parameter = pg_sys::ParamExternData { value, isnull: argument.is_none(), pflags: 0, ptype: *ptype };
        unsafe { (*list).params.as_mut_ptr().add(at).write(parameter) };
    }
}

impl Repeated {
    pub fn new(plan: Rc<Plan>) -> Self {
        Self { plan, runs: 0, executor: None }
    }

    pub fn runs(&self, plan: &Rc<Plan>) -> bool {
        Rc::ptr_eq(&self.plan, plan)
    }

    /// As [`Plan::run`].
    pub fn run(&mut self, arguments: &[Option<Owned>], limit: usize, visit: Visit) -> Result<usize> {
        let is_outdated = |executor: &Executor| {
            executor.lease.require();
            // SAFETY: the executor holds its snapshot, so no other can have that address.
            unsafe { (*executor.query).snapshot != pg_sys::GetActiveSnapshot() }
        };
        if self.plan.mode != QueryMode::Lock && self.executor.as_ref().is_some_and(is_outdated) {
            self.close();
        }
        self.runs += 1;
        if self.runs == RUNS_BEFORE_KEEPING {
            self.executor = Executor::start(&self.plan)?;
        }
        self.rerun(arguments, limit, visit)?.map_or_else(|| self.plan.run(arguments, limit, visit), Ok)
    }

    /// The same under the snapshot and the rights with which its executor started, or `None` if it has none.
    pub fn rerun(&self, arguments: &[Option<Owned>], limit: usize, visit: Visit) -> Result<Option<usize>> {
        self.executor.as_ref().map(|executor| executor.run(&self.plan, arguments, limit, visit)).transpose()
    }

    /// Must follow the last run, unless the transaction aborts. It may run again after that.
    pub fn close(&mut self) {
        if let Some(executor) = self.executor.take() {
            self.runs = 0;
            executor.end();
        }
    }
}
