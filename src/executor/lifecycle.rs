//! Where a call, a statement and a transaction begin and end, for all the state that a backend keeps about them.

use chase_engine::RelationId;
use pgrx::pg_sys::SubTransactionId;

use crate::pg::call::Call;
use crate::pg::error::Result;
use crate::triggers::{journal, pending, users_text};
use crate::{catalog, locks};

/// Starts a call or a statement. It gets a scope of tables of its own, unless it is part of other work.
pub fn statement_begins(call: &Call) {
    if call.is_outermost && !journal::in_statement() && pending::is_unused() {
        catalog::close_all();
    }
}

/// Tells the statements in progress that an update runs in their midst. Returns the relations that they or pending statements
/// write, whose labels the null index may not know yet.
pub fn update_begins() -> Vec<RelationId> {
    let mut unindexed = journal::mark_nested_update();
    unindexed.extend(pending::relations());
    unindexed
}

/// Ends a call, or the update of a statement.
pub fn statement_ends() {
    if !journal::in_statement() {
        locks::statement_ends();
    }
}

pub fn transaction_ends() -> Result<()> {
    locks::transaction_ends();
    users_text::transaction_ends();
    journal::transaction_ends().and(pending::transaction_ends())
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    locks::subtransaction_aborts(id);
    users_text::subtransaction_aborts(id);
    journal::subtransaction_aborts(id);
    pending::subtransaction_aborts(id);
}
