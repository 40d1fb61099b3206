//! Rows that refer to a placeholder by a key that was made up for it, and is gone with it.
//!
//! Such a row may mean a parent that is still to come, so it keeps its value.

use std::collections::BTreeSet;
use std::rc::Rc;

use chase_engine::{Constants, Rule, RuleId, Terms};

use crate::access::parents::parent_columns;
use crate::access::referrers::{Pair, ReferringKey};
use crate::access::rows;
use crate::catalog::table::{Table, Values};
use crate::catalog::{Catalog, lookup};
use crate::pg::error::{Code, Result};
use crate::pg::{memory, object, snapshot};
use crate::placeholders::supply::supply;
use crate::triggers::journal::Displaced;

/// Gives them a placeholder of their own where their key is adopted, and else refuses the statement.
pub fn reparent_orphans(table: &Table, displaced: &[Displaced]) -> Result<()> {
    let has_other_key =
        |it: &&Displaced| table.description.referenced.iter().any(|column| !it.record.key.contains_key(column));
    if !displaced.iter().any(|it| has_other_key(&it)) {
        return Ok(());
    }
    let catalog = &*lookup::open_with_referrers(table.oid)?;
    let keys = ReferringKey::all_to(&catalog.extension, table.oid)?;
    for (displaced, key) in displaced.iter().filter(has_other_key).flat_map(|it| keys.iter().map(move |key| (it, key)))
    {
        let value = |pair: &Pair| Some((pair.referenced.clone(), displaced.row.get(&pair.referenced)?.clone()?));
        let Some(values) = key.pairs.iter().map(value).collect::<Option<Values>>() else { continue };
        if !follows_label(catalog, table, key, displaced) && has_orphans(table, key, &values)? {
            let constants = Rc::default();
            let Some(rule) = adopted_from(catalog, table, key) else {
                let (child, parent) = (object::table_name(key.table), table.name());
                let message =
                    format!("rows of {child} refer to a placeholder in {parent} by a key that the new row lacks");
                return Err(Code::ForeignKey
                    .error(message)
                    .hint("Fill the placeholder in with UPDATE, or adopt that foreign key too."));
            };
            let frontier = frontier(table, catalog.program.rule(rule), &values, &constants)?;
            supply(catalog, rule, vec![frontier], &constants, false)?;
        }
    }
    Ok(())
}

/// Whether the key is a label, which takes its value in the referring rows too.
fn follows_label(catalog: &Catalog, table: &Table, key: &ReferringKey, displaced: &Displaced) -> bool {
    let child = catalog.root(key.table).and_then(|root| catalog.registered(root).ok());
    key.pairs.iter().any(|pair| {
        table.position(&pair.referenced).is_some_and(|at| displaced.atom.terms[at].null().is_some())
            && child
                .is_some_and(|child| child.position(&pair.column).is_some_and(|at| child.columns[at].holds_labels()))
    })
}

fn has_orphans(table: &Table, key: &ReferringKey, values: &Values) -> Result<bool> {
    memory::scratch(|| {
        let typed = key.pairs.iter().map(|pair| values[&pair.referenced].clone());
        Ok(snapshot::of_transaction(|| rows::find(table, values, &Constants::default()))?.is_empty()
            && !key.rows(&Vec::from_iter(typed))?.is_empty())
    })
}

/// The constraint that makes parents for the key's table under the key's columns.
fn adopted_from(catalog: &Catalog, table: &Table, key: &ReferringKey) -> Option<RuleId> {
    let referenced: BTreeSet<&String> = key.pairs.iter().map(|pair| &pair.referenced).collect();
    catalog.program.adopted_to(table.id).iter().copied().find(|id| {
        let rule = catalog.program.rule(*id);
        Some(catalog.table(rule.body[0].relation).oid) == catalog.root(key.table)
            && referenced == parent_columns(rule).map(|at| &table.columns[at].name).collect()
    })
}

fn frontier(table: &Table, rule: &Rule, values: &Values, constants: &Constants) -> Result<Terms> {
    let columns = parent_columns(rule).map(|at| &table.columns[at]);
    columns.map(|column| column.term_of(&values[&column.name], constants)).collect()
}
