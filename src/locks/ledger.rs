//! The one ledger of the locks that this transaction holds.

use std::cell::RefCell;
use std::collections::hash_map::Entry::Occupied;

use pgrx::pg_sys::{Oid, SubTransactionId};
use rustc_hash::FxHashMap;

use super::request::{Extent, LockMode, LockRequest, Subject};
use crate::pg::callbacks::subtransaction_id as now;
use crate::pg::global::Global;
use crate::pg::lock;
use crate::pg::lock::{Lock, Taken};
use crate::pg::lock_table::Turn;

/// Each ticket adds a share of the lock table to a transaction's budget, which starts with one share.
const MOST_TICKETS: usize = 3;
const CLIENTS_PER_TICKET: u32 = 4;

/// For each of [`LockMode::ALL`], the subtransaction that took the lock in that mode, or 0.
type Takers = [SubTransactionId; 3];

/// Each part has the subtransaction that took it, and goes if that rolls back, as its lock does.
#[derive(Default)]
pub(super) struct Ledger {
    held: FxHashMap<(Subject, Extent), Takers>,
    /// How many of those are for one value.
    pub values: usize,
    /// Those that end with their statement. Some may be gone already.
    brief: Vec<LockRequest>,
    tickets: Vec<SubTransactionId>,
    /// The table that the gate is named after.
    gate: Option<(Oid, SubTransactionId)>,
    alone: Option<SubTransactionId>,
    /// The tables that are locked against all other writers, whose values need no locks.
    exclusive: FxHashMap<u32, SubTransactionId>,
    first_statement: Option<SubTransactionId>,
}

static LEDGER: Global<RefCell<Ledger>> = Global::new();

/// `work` must not wait for a lock.
pub(super) fn with<T>(work: impl FnOnce(&mut Ledger) -> T) -> T {
    LEDGER.with_borrow_mut(work)
}

impl Ledger {
    fn note(&mut self, request: LockRequest) {
        self.held.entry((request.subject, request.extent)).or_default()[request.mode.number()] = now();
        self.values += usize::from(request.is_for_value());
        if request.ends_with_statement() {
            self.brief.push(request);
        }
    }

    /// False if the lock was not in hand.
    fn forget(&mut self, request: LockRequest) -> bool {
        let Occupied(mut takers) = self.held.entry((request.subject, request.extent)) else { return false };
        let was_held = std::mem::take(&mut takers.get_mut()[request.mode.number()]) != 0;
        if *takers.get() == Takers::default() {
            takers.remove();
        }
        self.values -= usize::from(was_held && request.is_for_value());
        was_held
    }

    /// The subtransaction that took the lock in just this mode.
    pub fn taker(&self, request: LockRequest) -> Option<SubTransactionId> {
        let takers = self.held.get(&(request.subject, request.extent))?;
        Some(takers[request.mode.number()]).filter(|taker| *taker != 0)
    }

    fn each(&self) -> impl Iterator<Item = (LockRequest, SubTransactionId)> {
        self.held.iter().flat_map(|(&(subject, extent), takers)| {
            let taken = LockMode::ALL.into_iter().zip(*takers).filter(|(_, taker)| *taker != 0);
            taken.map(move |(mode, taker)| (LockRequest { subject, extent, mode }, taker))
        })
    }

    /// The modes in which this lock is in hand, taken together.
    pub fn mode(&self, subject: Subject, extent: Extent) -> LockMode {
        if self.exclusive.contains_key(&subject.1) {
            return LockMode::BOTH;
        }
        let Some(takers) = self.held.get(&(subject, extent)) else { return LockMode::NONE };
        LockMode::ALL.into_iter().filter(|mode| takers[mode.number()] != 0).fold(LockMode::NONE, LockMode::with)
    }

    /// The modes in which all values of the subject are locked.
    pub fn mode_of_all(&self, subject: Subject) -> LockMode {
        let is_held = |mode: &LockMode| self.mode(subject, Extent::all(*mode)).includes(*mode);
        LockMode::BOTH.parts().filter(is_held).fold(LockMode::NONE, LockMode::with)
    }

    /// The locks on values that can be given back. Those of an outer savepoint must outlive this one.
    pub fn returnable(&self) -> impl Iterator<Item = LockRequest> {
        let now = now();
        self.each().filter(move |(request, taken)| request.is_for_value() && *taken >= now).map(|(request, _)| request)
    }

    /// Whether the budget has room for so many locks on values. It takes tickets if that helps.
    pub fn has_room(&mut self, values: usize) -> bool {
        let (share, clients) = lock::table_shares();
        let is_enough = |ledger: &Self| values <= share * (1 + ledger.tickets.len());
        for number in (0..clients / CLIENTS_PER_TICKET).filter(|_| values <= largest_budget()) {
            if is_enough(self) {
                break;
            } else if Lock::Ticket(number).take(false) == Taken::Now {
                self.tickets.push(now());
            }
        }
        is_enough(self)
    }
}

/// The most locks on values that a transaction can hold, with all its tickets.
pub fn largest_budget() -> usize {
    lock::table_shares().0 * (1 + MOST_TICKETS)
}

/// False if the lock is busy, and `wait` is false.
pub(super) fn take(request: LockRequest, wait: bool) -> bool {
    let is_taken = request.lock().take(wait) != Taken::Busy;
    if is_taken {
        with(|ledger| ledger.note(request));
    }
    is_taken
}

/// Takes a lock that was busy.
pub(super) fn wait(request: LockRequest) -> Turn {
    let turn = request.lock().wait();
    with(|ledger| ledger.note(request));
    turn
}

/// The lock may be gone already: a user's default can run an update, which escalates, in the midst of a step.
pub(super) fn release(request: LockRequest) {
    if with(|ledger| ledger.forget(request)) {
        request.lock().release();
    }
}

/// Whether no earlier statement of the transaction has written. Only then can a prelock rule out a deadlock.
pub fn is_first_statement() -> bool {
    with(|ledger| ledger.first_statement.is_none() && ledger.alone.is_none())
}

/// Notes that the transaction has passed the writers' gate, which is named after this table.
pub(super) fn note_gate(table: Oid) {
    with(|ledger| ledger.gate = Some((table, now())));
}

pub(super) fn has_passed_gate(table: Oid) -> bool {
    with(|ledger| ledger.gate.is_some_and(|(held, _)| held == table))
}

/// Notes that the transaction has locked the table against all other writers.
pub(super) fn note_exclusive(table: Oid) {
    with(|ledger| _ = ledger.exclusive.entry(table.to_u32()).or_insert_with(now));
}

/// Whether the transaction is the only writer, and needs no lock on any value.
pub fn is_alone() -> bool {
    with(|ledger| ledger.alone.is_some())
}

pub(super) fn note_alone() {
    with(|ledger| _ = ledger.alone.get_or_insert(now()));
}

/// After the outermost statement or call.
pub fn statement_ends() {
    let now = now();
    let brief = with(|ledger| {
        ledger.first_statement.get_or_insert(now);
        std::mem::take(&mut ledger.brief)
    });
    for request in brief {
        match with(|ledger| ledger.taker(request)) {
            Some(taken) if taken < now => with(|ledger| ledger.brief.push(request)),
            _ => release(request),
        }
    }
}

pub fn transaction_ends() {
    with(|ledger| {
        let mut held = std::mem::take(&mut ledger.held);
        held.clear();
        *ledger = Ledger { held, ..Ledger::default() };
    });
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    with(|ledger| {
        ledger.held.retain(|_, takers| {
            *takers = takers.map(|taker| if taker < id { taker } else { 0 });
            *takers != Takers::default()
        });
        ledger.values = ledger.each().filter(|(request, _)| request.is_for_value()).count();
        ledger.tickets.retain(|taken| *taken < id);
        ledger.exclusive.retain(|_, taken| *taken < id);
        ledger.gate.take_if(|(_, taken)| *taken >= id);
        ledger.alone.take_if(|taken| *taken >= id);
        ledger.first_statement.take_if(|ended| *ended >= id);
    });
}
