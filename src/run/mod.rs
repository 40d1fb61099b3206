//! Running an update: its rounds, the journal of row changes, bulk work, the lock and the report.

pub mod arrival;
pub mod bulk;
pub mod journal;
pub mod lock;
pub mod members;
mod orphans;
pub mod report;
pub mod rounds;
pub mod row_changes;
pub mod statement;
pub mod supply;

use crate::catalog::{self, Catalog};
use crate::format::printer::Printer;
use crate::pg::error::{Error, Result};
use crate::pg::heap::Visibility;
use crate::pg::{settings, snapshot};
use crate::store::{Engine, Tables};
use chase_engine::{Constants, Update};

/// Runs `work` with an engine over the tables as the active snapshot has them.
pub fn with_engine<'a, T>(
    catalog: &'a Catalog,
    constants: &'a Constants,
    visibility: Visibility,
    work: impl FnOnce(&mut Engine<'a>) -> Result<T>,
) -> Result<T> {
    let tables = Tables::new(catalog, constants, visibility);
    let mut engine = Update::new(&catalog.program, constants, tables, settings::limits(&catalog.program));
    let result = work(&mut engine);
    if !Error::needs_abort(&result) {
        engine.store().close();
    }
    result.map_err(|error| Printer::new(catalog, constants).error(error))
}

/// The same for the writer, over the catalog and the tables as they are now.
pub fn with_fresh_engine<T>(constants: &Constants, mut work: impl FnMut(&mut Engine) -> Result<T>) -> Result<T> {
    catalog::with_current(|catalog| snapshot::fresh(|| with_engine(catalog, constants, Visibility::Current, &mut work)))
}
