//! `chase_placeholders`: the placeholders that are still waiting.

use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::format::printer::{Printer, json_object};
use crate::pg::error::Result;
use crate::pg::heap::Visibility;
use crate::pg::lock::Mode;
use crate::pg::rights;
use crate::store::placeholders::{Placeholders, row_of};
use chase_engine::Constants;
use serde::{Deserialize, Serialize};

/// A row of `chase_placeholders`, without its table.
#[derive(Deserialize, Serialize)]
pub struct Waiting {
    /// As JSON.
    pub key: String,
    pub constraint: String,
    pub made: i64,
}

pub fn is_readable(table: &Table) -> bool {
    table.is_open_to(rights::current_user()) && rights::may_use_schema_of(table.oid)
}

/// By their keys.
pub fn placeholders(catalog: &Catalog, table: &Table) -> Result<Vec<Waiting>> {
    let all = Placeholders::seen(&catalog.extension, Visibility::Snapshot, |placeholders| placeholders.all(table.id))?;
    if !all.is_empty() {
        catalog.lock(table, Mode::READ)?;
    }
    let mut found = Vec::new();
    for (fingerprint, facts) in all {
        let constants = Constants::default();
        let Some((atom, _)) = row_of(table, fingerprint, &facts, &constants)? else { continue };
        let terms = || facts.key.keys().filter_map(|column| Some((column, atom.terms[table.position(column)?])));
        let key =
            json_object(terms().map(|(column, term)| (column, Printer::new(catalog, &constants).json_term(term))));
        let order = constants.order_key(&terms().map(|(_, term)| term).collect::<Vec<_>>());
        found.push((order, key, facts.constraint, facts.made));
    }
    found.sort();
    Ok(found.into_iter().map(|(_, key, constraint, made)| Waiting { key, constraint, made }).collect())
}
