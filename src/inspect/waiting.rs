//! `chase_placeholders`: the placeholders that are still waiting.

use crate::catalog::Catalog;
use crate::format::printer::{Printer, json_object};
use crate::pg::call::{Call, Reply};
use crate::pg::error::Result;
use crate::pg::heap::Visibility;
use crate::pg::lock::Mode;
use crate::pg::rights;
use crate::store::placeholders::{Placeholders, row_of};
use chase_engine::Constants;

pub fn placeholders(call: &Call, catalog: &Catalog) -> Result<Reply> {
    let (named, mut rows) = (call.table(0).map(|table| catalog.root(table).unwrap_or(table)), call.rows());
    let tables = catalog.tables.values().filter(|table| named.is_none_or(|named| named == table.oid));
    for table in tables.filter(|table| table.is_open_to(rights::current_user()) && rights::may_use_schema_of(table.oid))
    {
        let all =
            Placeholders::seen(&catalog.extension, Visibility::Snapshot, |placeholders| placeholders.all(table.id))?;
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
        for (_, key, constraint, made) in found {
            rows.push(&[Reply::Table(table.oid), Reply::Json(key), Reply::Text(constraint), Reply::Int(made)])?;
        }
    }
    Ok(Reply::Nothing)
}
