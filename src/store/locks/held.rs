//! The locks that this transaction holds, and its budget for them.

use super::claim::{Claim, Scope};
use super::listed;
use super::needs::{Needs, Noted, Sides, Subject, Topic};
use crate::pg::callbacks::subtransaction_id as now;
use crate::pg::global::Global;
use crate::pg::lock::{self, Lock, Mode, Taken};
use crate::pg::lock_table::Turn;
use pgrx::pg_sys::{Oid, SubTransactionId};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::hash_map::Entry::{Occupied, Vacant};

/// Each ticket adds a share of the lock table to a transaction's budget, which has one of its own.
const MOST_TICKETS: usize = 3;
const CLIENTS_PER_TICKET: u32 = 4;

/// For reading, writing and both, the subtransaction that took such a lock, or 0.
type Takers = [SubTransactionId; 3];

/// Each part is stamped with its subtransaction, and goes if that rolls back, as its lock does.
#[derive(Default)]
struct Held {
    claims: FxHashMap<(Subject, Scope), Takers>,
    /// How many of them are for one value.
    values: usize,
    /// Those that end with their statement. Some may be gone already.
    brief: Vec<Claim>,
    tickets: Vec<SubTransactionId>,
    /// The table that the gate is named after.
    gate: Option<(Oid, SubTransactionId)>,
    alone: Option<SubTransactionId>,
    first_statement: Option<SubTransactionId>,
}

static HELD: Global<RefCell<Held>> = Global::new();

impl Held {
    fn note(&mut self, claim: Claim, taker: SubTransactionId) {
        self.claims.entry((claim.subject, claim.scope)).or_default()[claim.sides.number()] = taker;
        self.values += usize::from(claim.is_for_value());
        self.brief.extend((claim.subject.0 == Topic::Entering).then_some(claim));
    }

    /// The subtransaction that took it.
    fn taker(&self, claim: Claim) -> Option<SubTransactionId> {
        self.claims.get(&(claim.subject, claim.scope)).map(|takers| takers[claim.sides.number()]).filter(|it| *it != 0)
    }

    fn each(&self) -> impl Iterator<Item = (Claim, SubTransactionId)> {
        self.claims.iter().flat_map(|(&(subject, scope), takers)| {
            let taken = Sides::ALL.into_iter().zip(*takers).filter(|(_, taker)| *taker != 0);
            taken.map(move |(sides, taker)| (Claim { subject, scope, sides }, taker))
        })
    }

    fn sides(&self, subject: Subject, scope: Scope) -> Sides {
        let takers = self.claims.get(&(subject, scope)).copied().unwrap_or_default();
        Sides::ALL.into_iter().filter(|sides| takers[sides.number()] != 0).fold(Sides::NONE, Sides::with)
    }

    /// The sides of which it holds all values.
    fn all(&self, subject: Subject) -> Sides {
        let has = |side: &Sides| side.without(self.sides(subject, Scope::all(*side))) == Sides::NONE;
        Sides::BOTH.each().filter(has).fold(Sides::NONE, Sides::with)
    }

    /// The locks on values that can be given back: those of an outer savepoint must outlive this one.
    fn returnable(&self) -> impl Iterator<Item = Claim> {
        let now = now();
        self.each().filter(move |(claim, taken)| claim.is_for_value() && *taken >= now).map(|(claim, _)| claim)
    }

    fn missing_values(&self, noted: &Noted) -> Vec<Claim> {
        let claim = |(subject, hash): &(Subject, u32)| {
            let (subject, scope) = (*subject, Scope::Value(*hash));
            let sides = needed(noted, subject, scope).without(self.sides(subject, scope));
            (sides != Sides::NONE).then_some(Claim { subject, scope, sides })
        };
        noted.values.keys().filter_map(claim).collect()
    }
}

fn needed(noted: &Noted, subject: Subject, scope: Scope) -> Sides {
    let Some(tally) = noted.subjects.get(&subject) else { return Sides::NONE };
    match scope {
        Scope::Value(hash) => noted.values.get(&(subject, hash)).copied().unwrap_or_default().without(tally.all),
        Scope::ReadsAll => tally.all.without(Sides::WRITE).with(tally.any.without(Sides::READ)),
        Scope::WritesAll => tally.all.without(Sides::READ).with(tally.any.without(Sides::WRITE)),
    }
}

/// Whether all its locks but the gate are [`listed`].
pub fn are_all_listed() -> bool {
    HELD.with_borrow(|held| held.claims.is_empty() && held.alone.is_none())
}

/// The sides of the subject of which the transaction holds all values.
pub fn whole_sides(subject: Subject) -> Sides {
    HELD.with_borrow(|held| held.all(subject))
}

/// Whether a write of any value under the topic needs no further lock.
pub fn writes_all(topic: Topic, table: Oid) -> bool {
    is_alone() || Sides::WRITE.without(whole_sides((topic, table.to_u32()))) == Sides::NONE
}

/// Whether no value of these subjects needs a further lock for these sides.
#[inline(never)]
pub fn has_all(subjects: &[(Subject, Sides)]) -> bool {
    let held = HELD.borrow();
    let has = |(subject, sides): &(Subject, Sides)| {
        [Scope::ReadsAll, Scope::WritesAll]
            .iter()
            .all(|scope| sides.without(held.sides(*subject, *scope)) == Sides::NONE)
    };
    held.alone.is_some() || subjects.iter().all(has)
}

pub fn largest_budget() -> usize {
    lock::table_shares().0 * (1 + MOST_TICKETS)
}

/// Whether the budget has room for so many locks on values, or tickets can be had for them.
fn has_room(held: &mut Held, values: usize) -> bool {
    let (share, clients) = lock::table_shares();
    let is_enough = |held: &Held| values <= share * (1 + held.tickets.len());
    for number in (0..clients / CLIENTS_PER_TICKET).filter(|_| values <= largest_budget()) {
        if is_enough(held) {
            break;
        } else if Lock::Ticket(number).take(false) == Taken::Now {
            held.tickets.push(now());
        }
    }
    is_enough(held)
}

/// The locks that the needs call for beside those in hand, in the order to take them. Past the budget,
/// the subjects with the most values are locked whole.
pub fn missing(needs: &Needs) -> Vec<Claim> {
    let held = &mut HELD.borrow_mut();
    listed::drain(|claim, taker| held.note(claim, taker));
    lacking(held, &mut needs.0.borrow_mut())
}

fn lacking(held: &mut Held, noted: &mut Noted) -> Vec<Claim> {
    noted.subjects.iter_mut().for_each(|(subject, tally)| tally.all = tally.all.with(held.all(*subject)));
    let mut claims = held.missing_values(noted);
    let mut kept = held.values;
    while !claims.is_empty() && !has_room(held, kept + claims.len()) {
        let open = |noted: &Noted, claim: &Claim| {
            claim.sides.without(noted.subjects.get(&claim.subject).map_or(Sides::NONE, |tally| tally.all))
        };
        let mut counts: BTreeMap<(Subject, Sides), usize> = BTreeMap::new();
        for claim in claims.iter().copied().chain(held.returnable()).filter(|claim| open(noted, claim) != Sides::NONE) {
            *counts.entry((claim.subject, open(noted, &claim))).or_default() += 1;
        }
        if !escalate(noted, counts, kept + claims.len()) {
            break;
        }
        claims = held.missing_values(noted);
        kept = held.values - held.returnable().filter(|claim| open(noted, claim) == Sides::NONE).count();
    }
    for (subject, scope) in
        noted.subjects.keys().flat_map(|subject| [(*subject, Scope::ReadsAll), (*subject, Scope::WritesAll)])
    {
        let sides = needed(noted, subject, scope).without(held.sides(subject, scope));
        claims.extend((sides != Sides::NONE).then_some(Claim { subject, scope, sides }));
    }
    claims.sort_unstable();
    claims
}

/// Turns the largest of these groups of values into a need for all, and the next as well while the rest of the `wanted`
/// locks are past any budget. False if there is none.
fn escalate(noted: &mut Noted, counts: BTreeMap<(Subject, Sides), usize>, mut wanted: usize) -> bool {
    let (mut groups, mut whole) = (Vec::from_iter(counts), FxHashMap::default());
    groups.sort_by_key(|(_, count)| *count);
    for ((subject, sides), count) in groups.into_iter().rev() {
        // The counts of a subject's other groups have changed by now.
        let Vacant(place) = whole.entry(subject) else { break };
        place.insert(sides);
        let tally = noted.subjects.entry(subject).or_default();
        (tally.any, tally.all) = (tally.any.with(sides), tally.all.with(sides));
        wanted = wanted.saturating_sub(count);
        if wanted <= largest_budget() {
            break;
        }
    }
    noted.values.retain(|(subject, _), noted| whole.get(subject).is_none_or(|all| noted.without(*all) != Sides::NONE));
    !whole.is_empty()
}

pub fn take(claim: Claim, wait: bool) -> bool {
    let is_taken = claim.lock().take(wait) != Taken::Busy;
    if is_taken {
        HELD.borrow_mut().note(claim, now());
    }
    is_taken
}

/// Takes one that was busy.
pub fn wait(claim: Claim) -> Turn {
    let turn = claim.lock().wait();
    HELD.borrow_mut().note(claim, now());
    turn
}

/// It may be gone already: a user's default can run an update, which escalates, in the midst of a step.
pub fn release(claim: Claim) {
    let forget = |held: &mut Held| {
        let Occupied(mut takers) = held.claims.entry((claim.subject, claim.scope)) else { return false };
        let was_held = std::mem::take(&mut takers.get_mut()[claim.sides.number()]) != 0;
        if *takers.get() == Takers::default() {
            takers.remove();
        }
        held.values -= usize::from(was_held && claim.is_for_value());
        was_held
    };
    if HELD.with_borrow_mut(forget) {
        claim.lock().release();
    }
}

/// Gives back as much of the claim as the needs can spare, and returns the rest. All that they call for is in hand.
pub fn narrow(claim: Claim, needs: &Needs) -> Option<Claim> {
    let spare = claim.sides.without(needed(&needs.0.borrow(), claim.subject, claim.scope));
    let rest = Some(Claim { sides: claim.sides.without(spare), ..claim }).filter(|rest| rest.sides != Sides::NONE);
    if spare != Sides::NONE {
        // Whoever could be in its way is waiting for the stronger lock.
        let is_held = |rest: &Claim| HELD.with_borrow(|held| held.taker(*rest).is_some());
        let rest = rest.filter(|rest| !is_held(rest) && take(*rest, true));
        release(claim);
        return rest;
    }
    rest
}

/// Gives back the locks on values that these new locks make needless.
pub fn drop_covered(new: &[Claim]) {
    if new.iter().any(Claim::is_whole) {
        let is_covered = |held: &Held, claim: &Claim| claim.sides.without(held.all(claim.subject)) == Sides::NONE;
        let covered: Vec<Claim> =
            HELD.with_borrow(|held| held.returnable().filter(|claim| is_covered(held, claim)).collect());
        covered.into_iter().for_each(release);
    }
}

/// After the outermost statement or call.
pub fn statement_ends() {
    let now = now();
    listed::statement_ends(now);
    let brief = HELD.with_borrow_mut(|held| {
        held.first_statement.get_or_insert(now);
        std::mem::take(&mut held.brief)
    });
    for claim in brief {
        match HELD.with_borrow(|held| held.taker(claim)) {
            Some(taken) if taken < now => HELD.with_borrow_mut(|held| held.brief.push(claim)),
            _ => release(claim),
        }
    }
}

/// Whether no earlier statement of the transaction has written. Only then can foresight rule out a deadlock.
pub fn is_first_statement() -> bool {
    HELD.with_borrow(|held| held.first_statement.is_none() && held.alone.is_none())
}

/// Takes the writers' gate, which is named after this table, beside other writers. False if it was in hand.
pub fn share_gate(table: Oid, mode: Mode) -> bool {
    if shares_gate(table) {
        return false;
    }
    let is_new = Lock::Token(table, mode).take(true) != Taken::Before;
    HELD.borrow_mut().gate = Some((table, now()));
    is_new
}

pub fn shares_gate(table: Oid) -> bool {
    HELD.borrow().gate.is_some_and(|(held, _)| held == table)
}

/// Whether the transaction is the only writer, and needs none of these locks.
pub fn is_alone() -> bool {
    HELD.with_borrow(|held| held.alone.is_some())
}

pub fn note_alone() {
    HELD.with_borrow_mut(|held| _ = held.alone.get_or_insert(now()));
}

pub fn transaction_ends() {
    listed::transaction_ends();
    let Held { claims, values, brief, tickets, gate, alone, first_statement } = &mut *HELD.borrow_mut();
    claims.clear();
    brief.clear();
    tickets.clear();
    (*values, *gate, *alone, *first_statement) = Default::default();
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    listed::subtransaction_aborts(id);
    HELD.with_borrow_mut(|held| {
        held.claims.retain(|_, takers| {
            *takers = takers.map(|taker| if taker < id { taker } else { 0 });
            *takers != Takers::default()
        });
        held.values = held.each().filter(|(claim, _)| claim.is_for_value()).count();
        held.tickets.retain(|taken| *taken < id);
        held.gate.take_if(|(_, taken)| *taken >= id);
        held.alone.take_if(|taken| *taken >= id);
        held.first_statement.take_if(|ended| *ended >= id);
    });
}
