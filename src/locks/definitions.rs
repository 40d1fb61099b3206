//! The table locks of a change to definitions.
//!
//! A writer holds at least `RowShareLock` on each table that it reads or writes, and checks its catalog once it has that lock.
//! So a definition that takes `ExclusiveLock` on its own tables waits for just the writers that have reached them, and those
//! who come later see the new definition. Plain readers go on.

use std::cmp::Reverse;

use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{gate, ledger};
use crate::catalog;
use crate::catalog::extension::Extension;
use crate::catalog::invalidation;
use crate::pg::error::Result;
use crate::pg::lock::{Lock, PgLockMode, Taken};
use crate::pg::{callbacks, lock, object};

/// After so many waits with nothing in hand, a definition keeps each lock that it gets, so that busy writers cannot starve it.
const MOST_RETREATS: usize = 4;

/// Locks these tables and their partitions against all writers.
pub fn lock_tables(extension: &Extension, tables: &[Oid]) -> Result<()> {
    lock_found(extension, || Ok(table_locks(tables, PgLockMode::EXCLUSIVE)))
}

/// The locks on these tables and their partitions.
pub fn table_locks(tables: &[Oid], mode: PgLockMode) -> Vec<Lock> {
    let mut tables = tables.to_vec();
    tables.sort_by_key(|table| table.to_u32());
    tables.dedup();
    tables.into_iter().flat_map(object::partition_tree).map(|member| Lock::Table(member, mode)).collect()
}

/// Passes the writers' gate, and takes the locks that `find` returns. Names, owners and partitions can change during a
/// wait, so this asks `find` again until it returns what is locked.
pub fn lock_found(extension: &Extension, mut find: impl FnMut() -> Result<Vec<Lock>>) -> Result<()> {
    let mut find = || -> Result<_> {
        let count = invalidation::count();
        Ok(([vec![gate::lock(extension)], find()?].concat(), count))
    };
    let (mut wanted, count) = find()?;
    lock::require_writable();
    let waited = take_all(&wanted)?;
    callbacks::accept_messages();
    if waited || invalidation::count() != count {
        while let Some((found, _)) = Some(find()?).filter(|(found, _)| *found != wanted) {
            wanted.iter().for_each(|lock| lock.release());
            wanted = found;
            take_all(&wanted)?;
            callbacks::accept_messages();
        }
    }
    gate::pass(extension);
    for lock in wanted {
        if let Lock::Table(table, _) = lock {
            ledger::note_exclusive(table);
        }
    }
    Ok(())
}

/// Takes the locks, and returns whether it had to wait. A writer may hold one of them and be about to ask for another, so at
/// first this waits with none in hand.
fn take_all(locks: &[Lock]) -> Result<bool> {
    let Some(mut busy) = first_busy(locks) else { return Ok(false) };
    for _ in 0..MOST_RETREATS {
        busy.take(true);
        let next = first_busy(locks);
        busy.release();
        match next {
            Some(next) => busy = next,
            None => return Ok(true),
        }
    }
    for lock in children_first(locks)? {
        lock.take(true);
    }
    Ok(true)
}

/// The one order in which all definitions keep their locks. As in `ALTER TABLE … ADD FOREIGN KEY`, a table comes before those
/// that its writers go on to, since it leads to more tables than they do. Locks on types come before all tables.
/// The gate comes after the tables, as in a plain statement.
fn children_first(locks: &[Lock]) -> Result<Vec<Lock>> {
    let root = |lock: &Lock| if let Lock::Table(table, _) = lock { Some(object::partition_root(*table)) } else { None };
    let tables = Vec::from_iter(locks.iter().filter_map(root));
    let catalog = catalog::open(&tables)?;
    let mut leads_to: FxHashMap<Oid, Vec<Oid>> = FxHashMap::default();
    for table in catalog::describe(&catalog.extension, &tables)? {
        leads_to.insert(table.oid, table.references);
    }
    for constraint in &catalog.constraints {
        let (body, head) = constraint.tables.split_at(constraint.syntax.body.len());
        body.iter().for_each(|table| leads_to.entry(*table).or_default().extend(head));
    }
    let count_reached = |table: Oid| {
        let (mut reached, mut pending) = (FxHashSet::from_iter([table]), vec![table]);
        while let Some(next) = pending.pop() {
            pending.extend(leads_to.get(&next).into_iter().flatten().filter(|other| reached.insert(**other)));
        }
        reached.len()
    };
    let mut ordered = locks.to_vec();
    ordered.sort_by_cached_key(|lock| {
        (matches!(lock, Lock::Token(..)), root(lock).map(|table| (Reverse(count_reached(table)), table.to_u32())))
    });
    Ok(ordered)
}

/// Takes all the locks without waiting, or takes none and returns the first that is busy.
fn first_busy(locks: &[Lock]) -> Option<Lock> {
    let busy = locks.iter().position(|lock| lock.take(false) == Taken::Busy)?;
    locks[..busy].iter().for_each(|lock| lock.release());
    Some(locks[busy])
}
