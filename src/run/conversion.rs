//! Brings the bookkeeping of an earlier release up to date.
//!
//! `ALTER EXTENSION … UPDATE` does that at once. An old dump is restored without it, so its first use does.

use super::{bulk, gate, journal};
use crate::catalog::extension::Argument;
use crate::catalog::table::{FORMAT, Table};
use crate::catalog::value::Type;
use crate::catalog::{self, Catalog};
use crate::pg::acting;
use crate::pg::error::Result;
use crate::pg::{lock, snapshot};
use crate::store::record::Texts;
use crate::store::records::Records;
use crate::store::stream::{Stream, in_batches};
use std::rc::Rc;

const MARK: &str = "UPDATE @schema@.chase_relations SET format = $2 WHERE id = $1";

/// This catalog, or the one after the conversion.
#[inline]
pub fn ensure(catalog: Rc<Catalog>) -> Result<Rc<Catalog>> {
    if catalog.outdated().next().is_none() { Ok(catalog) } else { convert_all(catalog) }
}

#[cold]
fn convert_all(catalog: Rc<Catalog>) -> Result<Rc<Catalog>> {
    if journal::in_statement() || catalog.require_updated().is_err() || !lock::is_writable() {
        return Ok(catalog);
    }
    let catalog = gate::definition()?;
    for table in catalog.outdated() {
        if !table.is_distributed() {
            acting::as_owner(table.oid, || convert(&catalog, table))?;
        }
        catalog.extension.write(MARK, &[Argument::Int(table.id.0.into()), Argument::Int(FORMAT.into())])?;
    }
    catalog::current()
}

fn convert(catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    // Composite values, and enums in arrays, had hashes that did not survive a dump.
    if table.columns.iter().any(|column| matches!(column.type_, Type::Other(_))) {
        Records::with(catalog, |records| records.refile(table, |_| Ok(true)))?;
        bulk::reindex(&[table.id])?;
    }
    if catalog.program.is_inert(table.id) {
        return Ok(());
    }
    // No statement has changed a placeholder, so all that it holds is the extension's.
    let filled_in = Vec::from_iter(table.filled_in());
    Records::with(catalog, |records| records.take_as_defaults(table, &filled_in, |state| state.is_waiting()))?;
    record_blanks(catalog, table)
}

/// Nothing says who wrote a stored SQL NULL. A row counts as the extension's if it looks just as a constraint would make it.
fn record_blanks(catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    if catalog.program.in_heads(table.id).is_empty() || catalog.program.access(table.id).is_pinned {
        return Ok(());
    }
    snapshot::latest(|| {
        in_batches([Stream::incomplete(catalog, table)], |batch| {
            Records::with(catalog, |records| {
                for atom in batch.atoms.iter().filter(|it| catalog.program.has_blanks_of_a_head(table.id, &it.terms)) {
                    if records.get(atom, &batch.constants)?.is_none() {
                        records.put_made(atom, &batch.constants, Texts::new())?;
                    }
                }
                Ok(())
            })
        })
    })
}
