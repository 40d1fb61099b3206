//! The gate that every writer passes. It is shared, unless a transaction has to be the only writer: one under
//! `chase_update.serial_writers`, or one that repairs or converts all relations.

use super::ledger;
use crate::catalog::extension::Extension;
use crate::pg::lock::{Lock, PgLockMode};
use crate::pg::{lock, settings};

/// Makes the transaction a writer. It waits while another is the only one.
pub fn pass(extension: &Extension) {
    lock::require_writable();
    if settings::SERIAL_WRITERS.get() {
        pass_alone(extension);
    } else if !ledger::has_passed_gate(extension.relations) {
        gate(extension, PgLockMode::ROW_SHARE).take(true);
        ledger::note_gate(extension.relations);
    }
}

/// Waits for all other writers, and keeps them out until the transaction ends.
pub fn pass_alone(extension: &Extension) {
    lock::require_writable();
    gate(extension, PgLockMode::EXCLUSIVE).take(true);
    ledger::note_alone();
}

/// The lock that [`pass`] takes.
pub fn lock(extension: &Extension) -> Lock {
    gate(extension, if settings::SERIAL_WRITERS.get() { PgLockMode::EXCLUSIVE } else { PgLockMode::ROW_SHARE })
}

fn gate(extension: &Extension, mode: PgLockMode) -> Lock {
    Lock::Token(extension.relations, mode)
}
