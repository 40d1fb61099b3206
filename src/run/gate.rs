//! The gate that every writer passes. Most share it; one that changes definitions or asks to be alone has it to itself.

use super::lock_order::{LockOrder, right_of_way};
use crate::catalog::extension::Extension;
use crate::catalog::{self, Catalog};
use crate::pg::error::{Result, serialization_failure};
use crate::pg::heap::{Heap, Visibility};
use crate::pg::lock::{self, Lock, Mode, Taken};
use crate::pg::lock_table::Turn;
use crate::pg::snapshot::{self, next_command};
use crate::pg::{guard, progress, settings};
use crate::store::locks;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// Well below `deadlock_timeout`, so that backing off beats the deadlock detector.
const POLLS_AT_THE_GATE: u32 = 50;
const POLL: Duration = Duration::from_millis(2);
/// How long a change to definitions waits for a gap between writers, at least.
const LAPS_FOR_A_GAP: u32 = 2;
const TIME_FOR_A_GAP: Duration = Duration::from_millis(500);
/// By then there is probably no order that suits all the writers.
const LOSSES_WITHOUT_REST: u32 = 16;
const LONGEST_REST: Duration = Duration::from_secs(10);

/// Gives the locks that a change needs on tables and their types.
type Find<'a> = &'a mut dyn FnMut() -> Result<Vec<Lock>>;

/// Waits until no transaction is alone, or becomes the only writer if the setting says so. Returns the
/// catalog, whose constraints then stay as they are.
pub fn writer() -> Result<Rc<Catalog>> {
    pass(catalog::current()?)
}

/// The same for a caller who has just read the catalog.
pub fn pass(catalog: Rc<Catalog>) -> Result<Rc<Catalog>> {
    share(catalog, Mode::LOCK_ROWS)
}

/// The same for a call of a function. That has locked no table yet, so [`LockOrder`] stops it sooner.
pub fn call() -> Result<Rc<Catalog>> {
    share(catalog::current()?, Mode::WRITE)
}

fn share(mut catalog: Rc<Catalog>, mode: Mode) -> Result<Rc<Catalog>> {
    if settings::SERIAL_WRITERS.get() {
        return alone(&mut no_tables);
    }
    lock::require_writable();
    loop {
        catalog.require_updated()?;
        if !locks::share_gate(catalog.extension.turns, mode) {
            return Ok(catalog);
        }
        catalog = catalog::current()?;
    }
}

/// Waits until no other transaction writes relations, for a change to definitions.
pub fn definition() -> Result<Rc<Catalog>> {
    definition_on(&mut no_tables)
}

/// The same, and keeps plain SQL off some tables as well. Names, owners and partitions can all change during a
/// wait, so it looks until it finds what it has locked.
pub fn definition_on(find: Find) -> Result<Rc<Catalog>> {
    let catalog = alone(find)?;
    take_turn(&catalog.extension).map(|()| catalog)
}

/// The same without the catalog, which its own tables' triggers would load for every row added.
pub fn wait_for_turn(extension: &Extension) -> Result<()> {
    take_gate(extension);
    locks::note_alone();
    take_turn(extension)
}

fn no_tables() -> Result<Vec<Lock>> {
    Ok(Vec::new())
}

fn take_gate(extension: &Extension) -> Taken {
    let way = (locks::shares_gate(extension.turns) && !locks::is_alone()).then(|| right_of_way(extension));
    way.inspect(|way| _ = way.take(true));
    let taken = Lock::Token(extension.turns, Mode::ALONE).take(true);
    way.inspect(|way| way.release());
    taken
}

fn alone(find: Find) -> Result<Rc<Catalog>> {
    let mut tables = find()?;
    lock::require_writable();
    let catalog = catalog::current()?;
    catalog.require_updated()?;
    let was_alone = take_gate(&catalog.extension) == Taken::Before;
    if was_alone && tables.is_empty() {
        return Ok(catalog);
    }
    loop {
        if was_alone {
            tables.iter().for_each(|table| _ = table.take(true));
        } else {
            add_tables(&catalog, &mut tables, find)?;
        }
        let now = catalog::current()?;
        if now.extension.turns != catalog.extension.turns {
            // The extension was dropped and made again during the wait.
            return alone(find);
        }
        let found = find()?;
        if found == tables {
            locks::note_alone();
            return Ok(now);
        }
        tables.iter().filter(|_| !was_alone).for_each(|table| table.release());
        tables = found;
    }
}

/// Takes the tables as well, for one who has just taken the gate.
///
/// A plain statement locks its table and then waits at the gate, and a call does the reverse. Either order could
/// deadlock, so this waits with nothing in hand, but for a lock that would stay busy. Where writers leave no gap for
/// that, it also waits with locks in hand, and gives way in each deadlock.
fn add_tables(catalog: &Catalog, tables: &mut Vec<Lock>, find: Find) -> Result<()> {
    let gate = Lock::Token(catalog.extension.turns, Mode::ALONE);
    let (began, mut laps, mut losses, mut order) = (Instant::now(), 0, 0, None);
    while let Some(mut busy) = take_all(tables) {
        gate.release();
        loop {
            let lap = Instant::now();
            if take_after(busy, tables) {
                if poll(gate, locks::shares_gate(catalog.extension.turns)) {
                    return Ok(());
                }
                tables.iter().for_each(|table| table.release());
            }
            laps += 1;
            if laps < LAPS_FOR_A_GAP || began.elapsed() < TIME_FOR_A_GAP {
                break;
            }
            let found = find()?;
            if found != *tables {
                (*tables, order) = (found, None);
                break;
            }
            let order = order.get_or_insert_with(|| LockOrder::new(catalog, tables));
            if let Some(obstacle) = order.obstacle() {
                busy = obstacle;
                continue;
            }
            let Some(lost) = order.take(&*catalog::current()?)? else { return Ok(()) };
            losses += 1;
            if losses == LOSSES_WITHOUT_REST {
                guard::notice("waiting for a pause in transactions that lock the tables in different orders");
            }
            if losses >= LOSSES_WITHOUT_REST {
                progress::rest(lap.elapsed().min(LONGEST_REST));
            }
            if !tables.contains(&lost) {
                break;
            }
            busy = lost;
        }
        take_gate(&catalog.extension);
    }
    Ok(())
}

/// Waits for the busy one, and takes all the locks if the rest are free then.
fn take_after(busy: Lock, locks: &[Lock]) -> bool {
    let turn = busy.wait();
    let all = take_all(locks).is_none();
    if turn == Turn::Waited {
        busy.release();
    }
    all
}

/// Takes all the locks, or none and returns one that is busy.
fn take_all(locks: &[Lock]) -> Option<Lock> {
    let busy = locks.iter().position(|lock| lock.take(false) == Taken::Busy)?;
    locks[..busy].iter().for_each(|lock| lock.release());
    Some(locks[busy])
}

/// Takes the gate if that is soon free. One who shares it has all in its queue waiting for them, and goes first.
fn poll(gate: Lock, shares_it: bool) -> bool {
    (0..POLLS_AT_THE_GATE).any(|_| {
        let is_taken = gate.take(shares_it && !gate.has_holders()) != Taken::Busy;
        if !is_taken {
            progress::rest(POLL);
        }
        is_taken
    })
}

/// A lock does not refresh a REPEATABLE READ snapshot, so each change to definitions leaves a mark by which a
/// later one can tell that its snapshot is too old. The mark is a new row and not an update, so
/// that finding it stays one index step however long old snapshots keep the earlier ones.
fn take_turn(extension: &Extension) -> Result<()> {
    // This mode meets no other, and tells whether the transaction has left its mark.
    if Lock::Token(extension.turns, Mode::READ).take(true) == Taken::Before {
        return Ok(());
    }
    let open = |visibility| Heap::open(extension.turns, &[1], visibility);
    let seen = snapshot::is_fixed().then(|| {
        snapshot::fresh(|| {
            let mut turns = open(Visibility::Snapshot)?;
            let mut scan = turns.scan(0, &[]);
            let last = scan.last_row().then(|| scan.get(0));
            turns.close();
            Ok(last)
        })
    });
    let mut turns = open(Visibility::Current)?;
    let mut scan = turns.scan(0, &[]);
    let last = scan.last_row().then(|| scan.get(0));
    if seen.transpose()?.is_some_and(|seen| seen != last) {
        return Err(serialization_failure("the relations or constraints"));
    } else if last.is_some() {
        scan.delete();
    }
    turns.insert(&[Some((last.map_or(0, |turn| turn.value() as i64) + 1).into())])?;
    turns.close();
    next_command();
    Ok(())
}
