//! What `ALTER EXTENSION … UPDATE` does to the registered tables. It runs as a superuser.

use super::{indexes, triggers};
use crate::catalog;
use crate::executor::conversion;
use crate::pg::call::{Call, Reply};
use crate::pg::error::Result;

/// Gives each table the triggers and indexes that an earlier release did not, and converts its bookkeeping.
pub fn convert(_: &Call) -> Result<Reply> {
    let catalog = catalog::open_all()?;
    triggers::add_row_triggers(&Vec::from_iter(catalog.tables.values().map(|table| table.oid)), false)?;
    for table in catalog.outdated() {
        indexes::provide(&catalog, table, false)?;
    }
    conversion::ensure(&catalog.extension).map(|()| Reply::Nothing)
}
