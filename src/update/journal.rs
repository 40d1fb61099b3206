//! The row changes of the statement in progress.
//!
//! One statement can write several relations, through CTEs, foreign keys and users' triggers, and
//! must count as one update. Each BEFORE trigger opens a write and each AFTER trigger closes one,
//! and the last to close acts on them all. Our own writes are recorded in the same way, to find
//! what users' triggers made of them.

use crate::error::{Code, Result};
use crate::pg::trigger::Operation;
use crate::pg::{guard, object};
use chase_engine::{Atom, Constants, RelationId};
use pgrx::pg_sys::{self, Oid, SubTransactionId, SubXactEvent, XactEvent};
use std::cell::RefCell;
use std::ffi::c_void;
use std::rc::Rc;

/// One trigger's transition tables. For an update, rows are in matching order.
pub struct Event {
    pub relation: RelationId,
    pub operation: Operation,
    pub old: Vec<Atom>,
    pub new: Vec<Atom>,
}

/// Each part is stamped with its subtransaction, and goes if that rolls back.
#[derive(Default)]
pub struct Journal {
    began: SubTransactionId,
    /// Who began the statement. From PostgreSQL 18 on, a foreign key's cascade fires AFTER triggers
    /// as its table's owner.
    pub user: Oid,
    /// Whoever made the journal takes it; else the last AFTER trigger does.
    owned: bool,
    open: Vec<SubTransactionId>,
    events: Vec<(SubTransactionId, Event)>,
    pub constants: Rc<Constants>,
    /// A call from a user's trigger changed rows that are not recorded here.
    pub disturbed: bool,
}

thread_local! {
    static JOURNALS: RefCell<Vec<Journal>> = const { RefCell::new(Vec::new()) };
}

fn now() -> SubTransactionId {
    // SAFETY: a plain read.
    unsafe { pg_sys::GetCurrentSubTransactionId() }
}

fn with_top<T>(work: impl FnOnce(&mut Journal) -> T) -> T {
    JOURNALS.with_borrow_mut(|journals| {
        if journals.is_empty() {
            journals.push(Journal { began: now(), user: object::current_user(), ..Journal::default() });
        }
        work(journals.last_mut().expect("there is a journal"))
    })
}

impl Journal {
    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().map(|(_, event)| event)
    }

    pub fn push(&mut self, event: Event) {
        self.events.push((now(), event));
    }
}

/// Whether a statement on a relation is under way.
pub fn in_statement() -> bool {
    JOURNALS.with_borrow(|journals| !journals.is_empty())
}

pub fn open_write() {
    with_top(|journal| journal.open.push(now()));
}

/// Returns the journal if this was the statement's last open write.
pub fn close_write() -> Option<Journal> {
    let is_last = with_top(|journal| {
        journal.open.pop();
        journal.open.is_empty() && !journal.owned
    });
    is_last.then(|| JOURNALS.with_borrow_mut(Vec::pop)).flatten()
}

pub fn constants() -> Rc<Constants> {
    with_top(|journal| journal.constants.clone())
}

pub fn record(event: Event) {
    with_top(|journal| journal.push(event));
}

/// Runs `write`, and returns what the triggers saw of it.
pub fn capture<T>(constants: &Rc<Constants>, write: impl FnOnce() -> Result<T>) -> Result<(T, Journal)> {
    JOURNALS.with_borrow_mut(|journals| {
        journals.iter_mut().for_each(|outer| outer.disturbed = true);
        journals.push(Journal { began: now(), owned: true, constants: constants.clone(), ..Journal::default() });
    });
    let result = write()?;
    let journal = JOURNALS.with_borrow_mut(Vec::pop).unwrap_or_default();
    if journal.open.is_empty() { Ok((result, journal)) } else { Err(unfinished()) }
}

fn unfinished() -> crate::error::Error {
    let error = Code::BadState.error("a statement changed a relation without finishing its update");
    error.hint("A trigger of chase_update is disabled or missing. chase_register(table) restores them.")
}

unsafe extern "C-unwind" fn transaction_event(event: XactEvent::Type, _: *mut c_void) {
    let commits = matches!(event, XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE);
    if !JOURNALS.try_with(|journals| journals.take().is_empty()).unwrap_or(true) && commits {
        // SAFETY: PostgreSQL calls this, and a transaction may still fail before its commit.
        unsafe { guard::boundary(|| Err(unfinished())) };
    }
}

extern "C-unwind" fn subtransaction_event(
    event: SubXactEvent::Type,
    id: SubTransactionId,
    _: SubTransactionId,
    _: *mut c_void,
) {
    // Subtransactions are numbered as they start, so later numbers belong to this one's children.
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        _ = JOURNALS.try_with(|journals| {
            let mut journals = journals.borrow_mut();
            journals.retain(|journal| journal.began < id);
            if let Some(journal) = journals.last_mut() {
                journal.open.retain(|opened| *opened < id);
                journal.events.truncate(journal.events.partition_point(|(recorded, _)| *recorded < id));
            }
        });
    }
}

pub fn listen() {
    // SAFETY: called once, and libraries are never unloaded.
    unsafe {
        pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
    }
}
