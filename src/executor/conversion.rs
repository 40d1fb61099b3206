//! Brings the bookkeeping of an earlier release up to date.
//!
//! `ALTER EXTENSION … UPDATE` does that at once. An old dump is restored without it, so its first use does.

use std::rc::Rc;

use super::bulk;
use crate::access::stream::{Stream, in_batches};
use crate::catalog;
use crate::catalog::Catalog;
use crate::catalog::extension::{Extension, FORMAT, Parameter};
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::locks::gate;
use crate::pg::error::Result;
use crate::pg::{acting, lock, snapshot};
use crate::placeholders::records::Records;
use crate::placeholders::records::record::Texts;
use crate::triggers::journal;

const MARK: &str = "UPDATE @schema@.chase_relations SET format = $2 WHERE id = $1";

/// Converts all relations that need it, as the only writer, unless a statement is in progress or the transaction is read-only.
pub fn ensure(extension: &Extension) -> Result<()> {
    if !extension.has_old_formats
        || journal::in_statement()
        || !lock::is_writable()
        || catalog::open_all()?.outdated().next().is_none()
    {
        return Ok(());
    }
    gate::pass_alone(extension);
    let catalog = catalog::current()?;
    for table in catalog.outdated() {
        if !table.is_distributed() {
            acting::as_owner(table.oid, || convert(&catalog, table))?;
        }
        catalog.extension.write(MARK, &[Parameter::Int(table.id.0.into()), Parameter::Int(FORMAT.into())])?;
    }
    extension.invalidate_all();
    Ok(())
}

fn convert(catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    // Composite values, and enums in arrays, had hashes that did not survive a dump.
    if table.columns.iter().any(|column| matches!(column.type_, Type::Other(_))) {
        Records::with(catalog, |records| records.refile(table, |_| Ok(true)))?;
        bulk::reindex(&[table.id])?;
    }
    if catalog.program.is_unconstrained(table.id) {
        return Ok(());
    }
    // No statement has changed a placeholder, so all that it holds is the extension's.
    let filled_in = Vec::from_iter(table.filled_in());
    Records::with(catalog, |records| records.take_as_defaults(table, &filled_in, |state| state.is_waiting()))?;
    record_sql_nulls(catalog, table)
}

/// Nothing says who wrote a stored SQL NULL. A row counts as the extension's if it looks just as a constraint would make it.
fn record_sql_nulls(catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    if catalog.program.in_heads(table.id).is_empty() || catalog.program.access(table.id).is_pinned {
        return Ok(());
    }
    snapshot::latest(|| {
        in_batches([Stream::incomplete(catalog, table)], |batch| {
            Records::with(catalog, |records| {
                for atom in batch.atoms.iter().filter(|it| catalog.program.has_sql_nulls_of_a_head(table.id, &it.terms))
                {
                    if records.get(atom, &batch.constants)?.is_none() {
                        records.put_made(atom, &batch.constants, Texts::new())?;
                    }
                }
                Ok(())
            })
        })
    })
}
