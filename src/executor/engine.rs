//! Starts the engine over the tables, and has what rounds, rehearsals and plans all do with an outcome.

use chase_engine::{Constants, Outcome, Stats, Update};

use crate::access::{Engine, Tables, outcome_locks};
use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::locks;
use crate::locks::Step;
use crate::pg::error::{Error, Result};
use crate::pg::settings;
use crate::placeholders::making::MadeRows;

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
    finish(engine.store(), result)
}

/// Ends the reads of the tables, and turns an error of the engine into a message.
pub(super) fn finish<T>(tables: &mut Tables, result: Result<T>) -> Result<T> {
    if !Error::needs_abort(&result) {
        tables.close();
    }
    result.map_err(|error| Printer::new(tables.catalog, tables.constants).error(error))
}

/// A cycle among other tables' constraints would put a bound on an outcome's nulls too. So deep ones need the catalog of all tables.
pub(super) fn require_known_bound(catalog: &Catalog, stats: Stats) -> Result<()> {
    if settings::may_reach_default_bound(stats.deepest) { catalog.require_all_tables() } else { Ok(()) }
}

/// Works out the outcome's changes to the null index and its completed rows, and notes the locks for all of it.
pub(super) fn note_outcome<'a>(engine: &mut Engine<'a>, outcome: &Outcome) -> Result<MadeRows<'a>> {
    let reindexed = engine.plan_null_index()?;
    outcome_locks::note(engine, outcome, &reindexed)?;
    MadeRows::begin(engine.store(), outcome)
}

/// Runs [`with_engine`] in a step of its own, over the catalog and the tables as they are now.
pub fn with_engine_in_step<T>(constants: &Constants, mut work: impl FnMut(&mut Engine) -> Result<T>) -> Result<T> {
    locks::in_step(|catalog, step| with_engine(catalog, constants, Some(step), &mut work))
}
