//! Finds an order in which a change to definitions can take its locks from writers who never pause.
//!
//! A call passes the gate and then locks tables, and a plain statement locks its table and then passes the gate. So
//! calls are kept out first, then the tables are taken, and the gate last. The order of the tables has to be that of
//! the writers' transactions, and is learnt from the deadlocks in which the change gives way.

use super::bystanders::Bystanders;
use crate::catalog::Catalog;
use crate::catalog::extension::Extension;
use crate::pg::error::Result;
use crate::pg::lock::{Lock, Mode};
use crate::pg::lock_table::LockTable;
use crate::pg::{object, rights, yielding};
use rustc_hash::FxHashSet;
use std::cmp::Reverse;

pub struct LockOrder {
    /// Conflicts with the mode in which calls share the gate, but not with that of plain statements.
    calls: Lock,
    locks: Vec<Lock>,
    /// Tables that are locked only to keep their writers from the gate until it is taken.
    others: Vec<Lock>,
    bystanders: Bystanders,
    /// Whether the next attempt ends at a table on which a `VACUUM` or the like has begun meanwhile. Two in a row never
    /// do, lest a stream of short ones starve the change.
    avoids_upkeep: bool,
}

/// Conflicts with a lock that each attempt takes first. Whoever shares the gate holds it while asking to be alone:
/// PostgreSQL would cancel that request at once, if an attempt had `calls` and waited for the gate.
pub fn right_of_way(extension: &Extension) -> Lock {
    Lock::Token(extension.relations, Mode::WRITE)
}

impl LockOrder {
    pub fn new(catalog: &Catalog, tables: &[Lock]) -> Self {
        let [calls, gate] = [Mode::DEFINE, Mode::ALONE].map(|mode| Lock::Token(catalog.extension.turns, mode));
        let mut locks = [&[calls], tables, &[gate]].concat();
        sort(catalog, &mut locks[1..=tables.len()]);
        Self { calls, locks, others: Vec::new(), bystanders: Bystanders::new(gate), avoids_upkeep: true }
    }

    /// One of the needed tables, if it has to be waited for with nothing in hand.
    pub fn obstacle(&mut self) -> Option<Lock> {
        let kept = self.bystanders.keep(&self.locks);
        let obstacle = kept.iter().copied().find(|lock| !self.others.contains(lock));
        self.leave_out(|lock| kept.contains(&lock) || !may_lock(lock));
        obstacle
    }

    /// Takes the tables and the gate, or nothing and returns the lock at which it gave way.
    pub fn take(&mut self, catalog: &Catalog) -> Result<Option<Lock>> {
        let attempt = Lock::Token(catalog.extension.relations, Mode::SHARE);
        let avoids_upkeep = std::mem::replace(&mut self.avoids_upkeep, true);
        let unless = |lock| match lock {
            Lock::Table(oid, _) if avoids_upkeep => Some(Lock::Table(oid, Mode::MAINTAIN)),
            _ => None,
        };
        let steps = [attempt].into_iter().chain(self.locks.iter().copied()).map(|lock| (lock, unless(lock)));
        let at = match yielding::take_in_order(&Vec::from_iter(steps))? {
            None => {
                self.others.iter().chain([&self.calls, &attempt]).for_each(|lock| lock.release());
                return Ok(None);
            }
            Some(0) => return Ok(Some(attempt)),
            Some(at) => at - 1,
        };
        let lost = self.locks[at];
        let first = self.after_calls();
        if unless(lost).is_some_and(Lock::has_holders) {
            self.avoids_upkeep = false;
        } else if at == self.locks.len() - 1 {
            self.choose_others(catalog);
        } else if at > first {
            self.locks[first..=at].rotate_right(1);
        } else {
            self.locks[..=at].rotate_right(1);
            // Its holder may wait for what the transaction held before.
            self.leave_out(|lock| at == 0 && lock == lost);
        }
        Ok(Some(lost))
    }

    /// Forgets some of the tables that are not needed.
    fn leave_out(&mut self, is_chosen: impl Fn(Lock) -> bool) {
        let chosen: Vec<Lock> = self.others.extract_if(.., |lock| is_chosen(*lock)).collect();
        self.locks.retain(|lock| !chosen.contains(lock));
    }

    /// Adds the tables that writers at the gate hold. One who holds a table that cannot be locked will reach the gate
    /// anyway, and must find the rest of theirs free.
    fn choose_others(&mut self, catalog: &Catalog) {
        let now = LockTable::now();
        let at_the_gate = FxHashSet::from_iter(now.users(self.calls));
        let writers = |lock: Lock| now.holders(lock).filter(|it| at_the_gate.contains(it));
        let is_needed = |oid| {
            self.locks
                .iter()
                .any(|it| matches!(it, Lock::Table(table, _) if *table == oid && !self.others.contains(it)))
        };
        let members = catalog.tables.values().flat_map(|table| table.description.members.iter().copied());
        let mut written: Vec<Lock> = members
            .filter(|oid| writers(Lock::Table(*oid, Mode::SHARE)).next().is_some() && !is_needed(*oid))
            .map(|oid| Lock::Table(oid, Mode::SHARE))
            .collect();
        let kept = self.bystanders.keep(&written);
        let barred = written.iter().filter(|lock| kept.contains(lock) || !may_lock(**lock));
        let unstoppable = FxHashSet::from_iter(barred.flat_map(|lock| writers(*lock)));
        let is_theirs = |lock| writers(lock).any(|it| unstoppable.contains(&it));
        self.leave_out(is_theirs);
        written.retain(|lock| !is_theirs(*lock) && !self.others.contains(lock));
        sort(catalog, &mut written);
        self.others.extend(&written);
        let first = self.after_calls();
        self.locks.splice(first..first, written);
    }

    fn after_calls(&self) -> usize {
        1 + self.locks.iter().position(|lock| *lock == self.calls).expect("it is never left out")
    }
}

fn may_lock(lock: Lock) -> bool {
    matches!(lock, Lock::Table(oid, _) if object::full_name(oid).is_some() && rights::owns(oid))
}

/// Puts each table before those that its insertions reach.
fn sort(catalog: &Catalog, locks: &mut [Lock]) {
    locks.sort_by_cached_key(|lock| {
        let Lock::Table(oid, _) = lock else { return Reverse(0) };
        let table = catalog.root(*oid).and_then(|root| catalog.registered(root).ok());
        Reverse(table.map_or(0, |table| catalog.program.reach(&[table.id]).0.len()))
    });
}
