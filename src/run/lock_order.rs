//! Finds an order in which a change to definitions can take its locks from writers who never pause.
//!
//! A call passes the gate and then locks tables, and a plain statement locks its table and then passes the gate. So
//! calls are kept out first, then the tables are taken, and the gate last. The order of the tables has to be that of
//! the writers' transactions, and is learnt from the waits that fail.

use crate::catalog::Catalog;
use crate::pg::error::Result;
use crate::pg::lock::{Lock, Mode};
use crate::pg::patience;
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

    /// Takes the tables and the gate, or nothing and returns the lock that did not come.
    pub fn take(&mut self, catalog: &Catalog) -> Result<Option<Lock>> {
        let Some(at) = patience::take_in_order(&self.locks)? else {
            self.others.iter().chain([&self.calls]).for_each(|lock| lock.release());
            return Ok(None);
        };
        let late = self.locks[at];
        let first = 1 + self.locks.iter().position(|lock| *lock == self.calls).expect("it is never removed");
        if at == self.locks.len() - 1 {
            let mut written = self.other_written_tables(catalog);
            sort(catalog, &mut written);
            self.others.extend(&written);
            self.locks.splice(first..first, written);
        } else if at > first {
            self.locks[first..=at].rotate_right(1);
        } else if self.others.contains(&late) {
            // It came first and still not in time, so its holder may be no writer at all, but a VACUUM.
            self.others.retain(|lock| *lock != late);
            self.locks.remove(at);
        } else {
            self.locks[..=at].rotate_right(1);
        }
        Ok(Some(late))
    }

    fn other_written_tables(&self, catalog: &Catalog) -> Vec<Lock> {
        let is_listed = |oid| self.locks.iter().any(|lock| matches!(lock, Lock::Table(table, _) if *table == oid));
        let members = catalog.tables.values().flat_map(|table| &table.description.members);
        let written = members.filter(|oid| Lock::Table(**oid, Mode::SHARE).has_holders() && !is_listed(**oid));
        written.map(|oid| Lock::Table(*oid, Mode::SHARE)).collect()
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
