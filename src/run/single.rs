//! A statement that inserts into one table and does nothing else. One such row may take its table's route.

use super::journal;
use crate::catalog::Catalog;
use crate::pg::error::Result;
use crate::pg::trigger::Trigger;
use crate::store::locks;
use crate::store::route::{self, Demands, Outcome};

/// For the first AFTER ROW trigger. Whether the row has the parents of its adopted keys now.
pub fn supplies(trigger: &Trigger, catalog: &Catalog) -> Result<bool> {
    let Some((table, ..)) = journal::lone_insertion(trigger, catalog) else { return Ok(false) };
    // A row that has an update of its own to come needs foresight.
    let may_make = catalog.program.is_inert(table.id) || !locks::is_first_statement();
    let outcome = route::follow(catalog, &table, trigger.new_rows(), Demands::AdoptedKeys, may_make)?;
    if outcome == Some(Outcome::Made) {
        journal::disturb_only();
    }
    Ok(outcome.is_some())
}

/// For the AFTER STATEMENT trigger. Ends the statement if it needs no update, and says whether it did.
pub fn ends(trigger: &Trigger, catalog: &Catalog) -> Result<bool> {
    let Some((table, actor, is_disturbed)) = journal::lone_insertion(trigger, catalog) else { return Ok(false) };
    let follow = || route::follow(catalog, &table, trigger.new_rows(), Demands::Constraints, true);
    let is_done =
        trigger.is_last() && (catalog.program.is_inert(table.id) || (!is_disturbed && actor.run(follow)?.is_some()));
    if is_done {
        journal::take().discard();
        super::done();
    }
    Ok(is_done)
}
