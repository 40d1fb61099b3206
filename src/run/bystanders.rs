//! Transactions that hold a table and stay away from the gate: `VACUUM`, an index build, an `UPDATE` that takes no lock of ours.
//!
//! They may take hours, and a change to definitions that waited for one with locks in hand would hold up writers as long.

use crate::pg::lock::Lock;
use crate::pg::lock_table::{LockTable, Transaction};
use crate::pg::progress;
use rustc_hash::FxHashSet;
use std::time::{Duration, Instant};

const FIRST_PATIENCE: Duration = Duration::from_millis(250);
const BETWEEN_LOOKS: Duration = Duration::from_millis(20);

pub struct Bystanders {
    gate: Lock,
    /// How long one may take to end or to reach the gate. It grows, lest a stream of long ones starve the change.
    patience: Duration,
    staying: FxHashSet<Transaction>,
}

impl Bystanders {
    pub fn new(gate: Lock) -> Self {
        Self { gate, patience: FIRST_PATIENCE, staying: FxHashSet::default() }
    }

    /// Those of the locks that one of them keeps.
    pub fn keep(&mut self, locks: &[Lock]) -> Vec<Lock> {
        let (end, mut now) = (Instant::now() + self.patience, LockTable::now());
        let mut seen: Vec<_> = locks.iter().flat_map(|lock| now.holders(*lock).map(|it| (*lock, it))).collect();
        loop {
            let writers = FxHashSet::from_iter(now.users(self.gate));
            seen.retain(|(lock, holder)| !writers.contains(holder) && now.holders(*lock).any(|it| it == *holder));
            if seen.iter().all(|(_, holder)| self.staying.contains(holder)) {
                break;
            } else if Instant::now() >= end {
                self.staying.extend(seen.iter().map(|(_, holder)| *holder));
                self.patience *= 2;
                break;
            }
            progress::rest(BETWEEN_LOOKS);
            now = LockTable::now();
        }
        seen.into_iter().map(|(lock, _)| lock).collect()
    }
}
