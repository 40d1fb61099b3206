//! Starts the engine over the tables.

use chase_engine::{Constants, Update};

use crate::access::{Engine, Tables};
use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::locks;
use crate::locks::Step;
use crate::pg::error::{Error, Result};
use crate::pg::settings;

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
