//! `chase_analyze`: what follows from the constraints alone.

use crate::catalog::Catalog;
use crate::pg::call::{Call, Reply};
use crate::pg::error::Result;
use crate::pg::settings;
use chase_engine::Place;
use chase_engine::termination::{self, Step};
use serde_json::{Map, Value, json};

pub fn analyze(_: &Call, catalog: &Catalog) -> Result<Reply> {
    catalog.require_all_sound()?;
    let program = &catalog.program;
    let step = |step: Step| json!({"constraint": program.rule(step.rule).name, "from": catalog.place(step.from), "to": catalog.place(step.to), "makes_null": step.makes_null});
    let labelled = termination::labelled_columns(program);
    let mut columns = Vec::new();
    for table in catalog.tables.values() {
        for (at, column) in
            table.columns.iter().enumerate().filter(|(_, column)| column.holds_labels() || column.nullable)
        {
            let made = labelled.contains(&Place { relation: table.id, column: at as u16 })
                || program.makes_blank(table.id, at);
            columns.push(json!({
                "relation": table.name(),
                "column": column.name,
                "unknowns": if column.holds_labels() { "label" } else { "null" },
                "from_constraints": made,
            }));
        }
    }
    let gives_up: Map<String, Value> = catalog
        .constraints
        .iter()
        .filter(|constraint| !constraint.syntax.restricts && !constraint.syntax.head.atoms().is_empty())
        .map(|constraint| {
            (constraint.name.clone(), constraint.syntax.body[constraint.syntax.marked].to_string().into())
        })
        .collect();
    let analysis = json!({
        "terminates": program.terminates(),
        "cycle": termination::cycle(program).unwrap_or_default().into_iter().map(step).collect::<Vec<_>>(),
        "max_null_degree": settings::limits(program).max_degree,
        "null_columns": columns,
        "gives_up": gives_up,
    });
    Ok(Reply::Json(analysis.to_string()))
}
