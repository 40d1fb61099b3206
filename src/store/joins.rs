//! SQL conditions by which PostgreSQL joins relations itself, in a form that their indexes can answer.

use super::probes::{Form, Key, Probes};
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::object::literal;
use crate::pg::rights::{self, Right};
use crate::pg::types;
use chase_engine::{Rule, Value};

/// A column of one of a query's tables.
#[derive(Clone)]
pub struct Cell<'c> {
    pub alias: String,
    table: &'c Table,
    key: Key,
    /// An index finds its table's rows by it.
    pub is_indexed: bool,
    /// The planner has statistics on that index's key.
    pub is_analysed: bool,
}

impl<'c> Cell<'c> {
    pub fn new(alias: &str, table: &'c Table, column: usize) -> Self {
        Self {
            alias: alias.into(),
            table,
            key: Key { column, form: Form::Plain },
            is_indexed: false,
            is_analysed: false,
        }
    }

    /// The same for a table whose rows are to be found by these columns, if an index does that.
    pub fn sought_by(self, catalog: &Catalog, known: &[usize]) -> Result<Self> {
        let key = Probes::of(&catalog.extension, self.table)?.key_for(self.table, self.key.column, known);
        Ok(key.map_or(self.clone(), |(key, is_analysed)| Self { key, is_indexed: true, is_analysed, ..self }))
    }

    pub fn column(&self) -> &'c Column {
        &self.table.columns[self.key.column]
    }

    pub fn sql(&self) -> String {
        self.column().sql(&self.alias)
    }

    /// That it holds no label, if it could.
    pub fn has_no_label(&self) -> Option<String> {
        self.column().holds_labels().then(|| format!("NOT {}", self.column().looks_like_label(&self.alias)))
    }

    fn equals(&self, value: &str) -> String {
        let keys = [&self.sql(), value].map(|side| self.key.sql(self.table, side)).join(" OPERATOR(pg_catalog.=) ");
        let values = format!("{} {} {value}", self.sql(), self.column().equals);
        match self.key.form {
            Form::Plain => values,
            Form::Short(_) => keys,
            Form::Hash(_) => format!("{keys} AND {values}"),
        }
    }

    pub fn is(&self, constant: &Value) -> String {
        let type_ = self.column().type_;
        let cast = match type_ {
            Type::Text | Type::Enum(_) => String::new(),
            _ => format!("::{}", types::sql_name(type_.carrier())),
        };
        self.equals(&format!("{}{cast}", literal(&type_.text(&constant.key))))
    }

    /// That it has the same term as a cell of the same kind. SQL NULL joins with nothing.
    pub fn joins(&self, known: &Self) -> String {
        // Equal text is equal bytes, but two columns' own collations would be in conflict.
        let [own, other] =
            [self, known].map(|cell| cell.table.description.attribute(&cell.column().name)?.collation.as_ref());
        let mut condition = match own.filter(|_| own != other) {
            // Keys are the same under any seed, so each side can have that of its own index. Without statistics
            // the planner would take the way back for the shorter.
            _ if known.is_analysed && [self, known].iter().all(|cell| matches!(cell.key.form, Form::Short(_))) => {
                [self, known].map(|cell| cell.key.sql(cell.table, &cell.sql())).join(" OPERATOR(pg_catalog.=) ")
            }
            Some(collation) => self.equals(&format!("{} COLLATE {collation}", known.sql())),
            None => self.equals(&known.sql()),
        };
        // A label is not the constant that looks like it.
        if self.column().holds_labels() != known.column().holds_labels() {
            condition.extend(self.has_no_label().or(known.has_no_label()).map(|test| format!(" AND {test}")));
        }
        condition
    }
}

/// For each constraint, a condition that row `t` meets if it has a match whose head does not hold. `None` unless all
/// have one atom on each side, and a head that the caller may read. It locks their tables.
pub fn all_unsatisfied<'r>(
    catalog: &Catalog,
    rules: impl Iterator<Item = &'r Rule> + Clone,
) -> Result<Option<Vec<String>>> {
    let is_fit = |rule: &Rule| {
        let parent = catalog.table(rule.head[0].relation);
        rule.body.len() + rule.head.len() == 2
            && parent.is_open_to(rights::current_user())
            && rights::may_use_schema_of(parent.oid)
    };
    rules.clone().all(is_fit).then(|| rules.map(|rule| unsatisfied(catalog, rule)).collect()).transpose()
}

fn unsatisfied(catalog: &Catalog, rule: &Rule) -> Result<String> {
    let (body, head) = (&rule.body[0], &rule.head[0]);
    let (child, parent) = (catalog.table(body.relation), catalog.table(head.relation));
    catalog.reach(parent, Right::Select)?;
    let constant = |variable| rule.constants.iter().find(|(other, _)| *other == variable).map(|(_, value)| value);
    let mut conditions = Vec::new();
    for (at, variable) in body.variables.iter().enumerate() {
        conditions.extend(constant(*variable).map(|value| Cell::new("t", child, at).is(value)));
    }
    let known: Vec<usize> =
        (0..head.variables.len()).filter(|at| !rule.existentials.contains(&head.variables[*at])).collect();
    let mut tests = Vec::new();
    for (at, variable) in head.variables.iter().enumerate() {
        let cell = Cell::new("h", parent, at).sought_by(catalog, &known)?;
        let first = |variables: &[usize]| variables.iter().position(|other| other == variable);
        let source = first(&body.variables).map(|from| Cell::new("t", child, from));
        let source = source.or_else(|| first(&head.variables[..at]).map(|from| Cell::new("h", parent, from)));
        tests.extend(constant(*variable).map(|value| cell.is(value)).or(source.map(|source| cell.joins(&source))));
    }
    tests.push("true".into());
    conditions.push(format!("NOT EXISTS (SELECT FROM {} h WHERE {})", parent.sql(), tests.join(" AND ")));
    Ok(conditions.join(" AND "))
}
