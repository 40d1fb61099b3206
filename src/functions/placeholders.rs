//! `chase_placeholders`: the placeholders that are still waiting.

use chase_engine::Constants;
use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::catalog::extension::FORMAT;
use crate::catalog::table::Table;
use crate::format::printer::{Printer, json_object};
use crate::pg::error::Result;
use crate::pg::heap::Visibility;
use crate::pg::lock::PgLockMode;
use crate::pg::rights;
use crate::placeholders::records::{Records, row_of};

/// A row of `chase_placeholders`, without its table.
#[derive(Deserialize, Serialize)]
pub struct Waiting {
    /// As JSON.
    pub key: String,
    pub constraint: String,
    pub made: i64,
}

pub fn is_readable(table: &Table) -> bool {
    table.is_readable_by(rights::current_user())
}

/// By their keys.
pub fn placeholders(catalog: &Catalog, table: &Table) -> Result<Vec<Waiting>> {
    let all =
        Records::seen(catalog, Visibility::Snapshot, |records| records.all(table.id, |it| it.state.is_waiting()))?;
    if !all.is_empty() {
        catalog.lock(table, PgLockMode::ACCESS_SHARE)?;
    }
    let mut found = Vec::new();
    for (fingerprint, record) in all {
        let constants = Constants::default();
        // An earlier release hashed some types in another way.
        let row = match table.registration.format < FORMAT {
            true => record.rows(table, &constants)?.pop(),
            false => row_of(table, fingerprint, &record, &constants)?,
        };
        let Some((atom, _)) = row else { continue };
        let terms = || record.key.keys().filter_map(|column| Some((column, atom.terms[table.position(column)?])));
        let key =
            json_object(terms().map(|(column, term)| (column, Printer::new(catalog, &constants).json_term(term))));
        let order = constants.order_key(&terms().map(|(_, term)| term).collect::<Vec<_>>());
        found.push((order, key, record.constraint, record.made));
    }
    found.sort();
    Ok(found.into_iter().map(|(_, key, constraint, made)| Waiting { key, constraint, made }).collect())
}
