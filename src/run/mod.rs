//! Running an update: its rounds, the journal of row changes, bulk work, the gate for writers and the report.

pub mod arrival;
pub mod bulk;
mod bystanders;
pub mod conversion;
mod decision;
pub mod deferred;
pub mod edits;
mod foresight;
pub mod gate;
mod idle;
pub mod journal;
mod lock_order;
pub mod members;
mod merges;
mod net;
mod orphans;
pub mod pending;
pub mod report;
pub mod rounds;
pub mod row_changes;
pub mod sieve;
pub mod single;
mod statement;
pub mod supply;
pub mod users_text;

use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::pg::error::{Error, Result};
use crate::pg::settings;
use crate::store::locks::{self, Step};
use crate::store::{Engine, Tables};
use chase_engine::{Constants, Update};

/// Runs `work` with an engine over the tables as the active snapshot has them. A writer gives its step.
pub fn with_engine<'a, T>(
    catalog: &'a Catalog,
    constants: &'a Constants,
    step: Option<&'a Step>,
    work: impl FnOnce(&mut Engine<'a>) -> Result<T>,
) -> Result<T> {
    let tables = Tables::new(catalog, constants, step);
    let mut engine = Update::new(&catalog.program, constants, tables, settings::limits(&catalog.program));
    let result = work(&mut engine);
    if !Error::needs_abort(&result) {
        engine.store().close();
    }
    result.map_err(|error| Printer::new(catalog, constants).error(error))
}

/// The same in a step of its own, over the catalog and the tables as they are now.
pub fn with_fresh_engine<T>(constants: &Constants, mut work: impl FnMut(&mut Engine) -> Result<T>) -> Result<T> {
    locks::in_step(|catalog, step| with_engine(catalog, constants, Some(step), &mut work))
}

/// Ends a call or a statement's update.
pub fn done() {
    if !journal::in_statement() {
        locks::statement_ends();
    }
}

pub fn transaction_ends() -> Result<()> {
    locks::transaction_ends();
    users_text::transaction_ends();
    journal::transaction_ends().and(pending::transaction_ends())
}

pub fn subtransaction_aborts(id: pgrx::pg_sys::SubTransactionId) {
    locks::subtransaction_aborts(id);
    users_text::subtransaction_aborts(id);
    journal::subtransaction_aborts(id);
    pending::subtransaction_aborts(id);
}
