//! Finds an order in which a change to definitions can take its locks from writers who never pause.
//!
//! A call passes the gate and then locks tables, and a plain statement locks its table and then passes the gate. So
//! calls are kept out first, then the tables are taken, and the gate last. The order of the tables has to be that of
//! the writers' transactions, and is learnt from the deadlocks in which the change gives way.

use crate::catalog::Catalog;
use crate::pg::error::Result;
use crate::pg::lock::{Lock, Mode};
use crate::pg::{object, rights, yielding};
use std::cmp::Reverse;

pub struct LockOrder {
    /// Conflicts with the mode in which calls share the gate, but not with that of plain statements.
    calls: Lock,
    locks: Vec<Lock>,
    /// Tables that are locked only to keep their writers from the gate until it is taken.
    others: Vec<Lock>,
}

impl LockOrder {
    pub fn new(catalog: &Catalog, tables: &[Lock]) -> Self {
        let [calls, gate] = [Mode::DEFINE, Mode::ALONE].map(|mode| Lock::Token(catalog.extension.turns, mode));
        let mut locks = [&[calls], tables, &[gate]].concat();
        sort(catalog, &mut locks[1..=tables.len()]);
        Self { calls, locks, others: Vec::new() }
    }

    /// Takes the tables and the gate, or nothing and returns the lock at which it gave way.
    pub fn take(&mut self, catalog: &Catalog) -> Result<Option<Lock>> {
        // A VACUUM or an index build may take hours.
        self.leave_out(|lock| matches!(lock, Lock::Table(oid, _) if Lock::Table(oid, Mode::MAINTAIN).has_holders()));
        let Some(at) = yielding::take_in_order(&self.locks)? else {
            self.others.iter().chain([&self.calls]).for_each(|lock| lock.release());
            return Ok(None);
        };
        let lost = self.locks[at];
        let first = 1 + self.locks.iter().position(|lock| *lock == self.calls).expect("it is never left out");
        if at == self.locks.len() - 1 {
            let mut written = self.other_written_tables(catalog);
            sort(catalog, &mut written);
            self.others.extend(&written);
            self.locks.splice(first..first, written);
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

    /// Only the caller's own, since it has no right to lock any other.
    fn other_written_tables(&self, catalog: &Catalog) -> Vec<Lock> {
        let is_listed = |oid| self.locks.iter().any(|lock| matches!(lock, Lock::Table(table, _) if *table == oid));
        let members = catalog.tables.values().flat_map(|table| table.description.members.iter().copied());
        members
            .filter(|oid| Lock::Table(*oid, Mode::SHARE).has_holders() && !is_listed(*oid))
            .filter(|oid| object::full_name(*oid).is_some() && rights::owns(*oid))
            .map(|oid| Lock::Table(oid, Mode::SHARE))
            .collect()
    }
}

/// Puts each table before those that its insertions reach.
fn sort(catalog: &Catalog, locks: &mut [Lock]) {
    locks.sort_by_cached_key(|lock| {
        let Lock::Table(oid, _) = lock else { return Reverse(0) };
        let table = catalog.root(*oid).and_then(|root| catalog.registered(root).ok());
        Reverse(table.map_or(0, |table| catalog.program.reach(&[table.id]).0.len()))
    });
}
