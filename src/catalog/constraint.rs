//! Checks a constraint against its tables and compiles it.

use super::column::Column;
use super::stand_in;
use super::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::{Code, Result, list, shorten};
use crate::pg::object;
use chase_engine::syntax::{self, Position, Term};
use chase_engine::{Argument, OnBreak, Rule, RuleAtom, Value};
use pgrx::pg_sys::Oid;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A row of `chase_constraints`.
#[derive(Clone)]
pub struct Constraint {
    pub name: String,
    pub syntax: syntax::Constraint,
    /// The table of each atom.
    pub tables: Vec<Oid>,
    /// If it is an adopted foreign key, the search path under which it acts.
    pub search_path: Option<String>,
}

impl Constraint {
    /// The arguments of the table's atoms, each with its column. `columns` are the relation's.
    pub fn arguments<'a>(
        &'a mut self,
        table: Oid,
        columns: &'a [String],
    ) -> impl Iterator<Item = (String, &'a mut syntax::Argument)> {
        let atoms = self.syntax.atoms_mut().zip(&self.tables).filter(move |(_, oid)| **oid == table);
        let named = |(index, argument): (usize, &'a mut syntax::Argument)| {
            Some((argument.column.clone().or(columns.get(index).cloned())?, argument))
        };
        atoms.flat_map(move |(atom, _)| atom.arguments.iter_mut().enumerate().filter_map(named))
    }
}

/// The column of each argument of the atom.
pub fn columns_of(atom: &syntax::Atom, table: &Table) -> Result<Vec<usize>> {
    let (given, arity) = (atom.arguments.len(), table.columns.len());
    let positional = atom.arguments.iter().take_while(|argument| argument.column.is_none()).count();
    if positional > arity || (positional == given && given < arity) {
        let left_out = table.description.attributes.iter().filter(|attribute| !attribute.has_equality());
        let left_out: String = left_out
            .map(|attribute| {
                format!("; {} is left out, since its type has no equality", object::quote(&attribute.name))
            })
            .collect();
        let error =
            Code::Mismatch.error(format!("{} has {arity} columns but is given {positional}{left_out}", table.name()));
        return Err(error
            .at(atom.position)
            .hint(format!("Its columns are {}. Name the ones you need, as in column: X.", table.column_list())));
    }
    let mut columns: Vec<usize> = (0..positional).collect();
    for (name, argument) in atom.arguments.iter().filter_map(|argument| Some((argument.column.as_ref()?, argument))) {
        let column = table
            .columns
            .iter()
            .position(|column| column.name == *name)
            .ok_or_else(|| table.unknown_column(name).at(argument.position))?;
        if columns.contains(&column) {
            return Err(Code::Syntax
                .error(format!("column {} is given twice", object::quote(name)))
                .at(argument.position)
                .hint("Give it once."));
        }
        columns.push(column);
    }
    Ok(columns)
}

/// The value of a constant in a column. Text that is no such value is an error with this code.
pub fn constant(text: &str, column: &Column, typmod: i32, code: Code) -> Result<Value> {
    if matches!(column.type_, Type::Enum(_)) && !column.enum_values.iter().any(|value| value == text) {
        let error = code.error(format!("{} is not a value of {}", object::literal(&shorten(text)), column.type_name));
        let error = error.hint(format!("Its values are {}.", list(column.enum_values.iter().cloned(), ", ")));
        return Err(error.nearest(text, column.enum_values.iter().cloned()));
    }
    let value = column
        .type_
        .parse(typmod, text)
        .map_err(|error| error.recode_data(code, &format!("The type of {} is {}.", column.title, column.type_name)))?;
    column.accepts(&value.key)?;
    Ok(value)
}

/// Refuses a variable that stands in columns whose values are never equal.
pub fn require_same_type(variable: &str, first: &Column, other: &Column) -> Result<()> {
    if first.type_.kind() == other.type_.kind() {
        return Ok(());
    }
    let message = format!("variable {variable} joins {} with {}", first.type_name, other.type_name);
    let error = Code::Mismatch.error(message).detail(format!("It stands in {} and in {}.", first.title, other.title));
    Err(error.hint("Types must be the same, except that integer widths mix, and so do text and varchar."))
}

/// The columns in which a variable stands.
#[derive(Default)]
struct Uses<'t> {
    body: Vec<&'t Column>,
    head: Vec<Use<'t>>,
}

type Use<'t> = (&'t Column, Position, &'t Table);

/// All that is wrong with the columns of a head, so that one error can tell of it.
#[derive(Default)]
struct Faults<'t> {
    /// Each with its hint.
    labels: Vec<(String, String)>,
    /// Left unknown, with nothing to write there.
    unknown: Vec<Use<'t>>,
}

impl<'t> Uses<'t> {
    /// Finds what would turn a label into SQL NULL, or put SQL NULL in a NOT NULL column.
    fn check(&self, variable: &str, faults: &mut Faults<'t>) {
        let mut shared = std::collections::BTreeSet::new();
        for place @ (column, position, _) in self.head.iter().filter(|(column, ..)| !column.holds_labels()) {
            let title = &column.title;
            if !self.body.is_empty() && self.body.iter().all(|source| source.holds_labels()) {
                let cure = format!("Register {} with \"null\" unknowns", self.body[0].title);
                let message = format!("variable {variable} may be a label, which {title} cannot hold at {position}");
                faults.labels.push((message, column.label_hint(&cure)));
            } else if self.body.is_empty() && self.head.len() > 1 {
                let message = format!(
                    "the unknown {variable} is shared, so it needs a label, which {title} cannot hold at {position}"
                );
                faults.labels.extend(shared.insert(title).then(|| (message, column.label_hint("Use it once"))));
            } else if self.body.is_empty() && !column.nullable && !column.has_default && !column.has_stand_in {
                faults.unknown.push(*place);
            }
        }
    }
}

impl Faults<'_> {
    fn refuse(mut self) -> Result<()> {
        if let Some((first, position, _)) = self.unknown.first() {
            let titles: Vec<&str> = self.unknown.iter().map(|(column, ..)| column.title.as_str()).collect();
            let verb = if titles.len() > 1 { "they are NOT NULL and hold" } else { "it is NOT NULL and holds" };
            let message = format!("the head leaves {} unknown, but {verb} no labels at {position}", titles.join(", "));
            let call = stand_in_call(self.unknown.iter().map(|(column, _, table)| (*table, column.name.as_str())));
            self.labels.insert(
                0,
                (message, format!("Give stand-ins: {call} {}", first.label_hint("Or give a value or a default"))),
            );
        }
        let (messages, hints): (Vec<_>, Vec<_>) = self.labels.into_iter().unzip();
        hints.into_iter().next().map_or(Ok(()), |hint| Err(Code::Mismatch.error(messages.join("; ")).hint(hint)))
    }
}

/// The statement that gives these columns their usual stand-ins.
pub fn stand_in_call<'t>(columns: impl Iterator<Item = (&'t Table, &'t str)>) -> String {
    let mut tables: BTreeMap<String, BTreeMap<&str, String>> = BTreeMap::new();
    for (table, name) in columns {
        let value = table.description.attribute(name).and_then(stand_in::plain).unwrap_or_else(|| "...".into());
        tables.entry(table.name()).or_default().insert(name, value);
    }
    let call = |(table, values): (String, _)| {
        format!(
            "chase_register({}, stand_ins => {})",
            object::literal(&table),
            object::literal(&serde_json::json!(values).to_string())
        )
    };
    format!("SELECT {};", tables.into_iter().map(call).collect::<Vec<_>>().join(", "))
}

/// `tables` has the table of each atom. Constants are rewritten to read the same under any settings.
pub fn compile(name: &str, constraint: &mut syntax::Constraint, tables: &[Rc<Table>], adopted: bool) -> Result<Rule> {
    let in_body = constraint.body.len();
    let mut uses: BTreeMap<String, Uses> = BTreeMap::new();
    let (mut atoms, mut faults) = (Vec::new(), Faults::default());
    for (index, (atom, table)) in constraint.atoms_mut().zip(tables).enumerate() {
        let mut arguments = vec![Argument::Anonymous; table.columns.len()];
        for (at, argument) in columns_of(atom, table)?.into_iter().zip(&mut atom.arguments) {
            let column = &table.columns[at];
            arguments[at] = match &argument.term {
                Term::Anonymous => continue,
                Term::Variable(variable) => {
                    let uses = uses.entry(variable.clone()).or_default();
                    let first = uses.body.first().or(uses.head.first().map(|(first, ..)| first)).unwrap_or(&column);
                    // A foreign key can join any types that its operator takes.
                    if !adopted {
                        require_same_type(variable, first, column).map_err(|error| error.at(argument.position))?;
                    }
                    if index < in_body {
                        uses.body.push(column)
                    } else {
                        uses.head.push((column, argument.position, table))
                    }
                    Argument::Named(variable.clone())
                }
                Term::Text(text) | Term::Number(text) => {
                    let value =
                        constant(text, column, if index < in_body { -1 } else { column.typmod }, Code::Mismatch)
                            .map_err(|error| error.at(argument.position))?;
                    if matches!(column.type_, Type::Date | Type::Timestamp | Type::TimestampTz | Type::Other(_)) {
                        argument.term = Term::Text(column.type_.text(&value.key).into());
                    }
                    Argument::Constant(value)
                }
            };
        }
        for (column, _) in table
            .columns
            .iter()
            .zip(&arguments)
            .filter(|(_, argument)| index >= in_body && matches!(argument, Argument::Anonymous))
        {
            Uses { body: Vec::new(), head: vec![(column, atom.position, table)] }.check("_", &mut faults);
        }
        atoms.push(RuleAtom { relation: table.id, arguments });
    }
    uses.iter().for_each(|(variable, uses)| uses.check(variable, &mut faults));
    faults.unknown.retain(|_| !adopted);
    faults.refuse()?;
    let head = atoms.split_off(in_body);
    let mut rule = Rule::new(name.into(), atoms, constraint.marked, head);
    rule.on_break = match (adopted, constraint.restricts) {
        (true, _) => OnBreak::LeaveToKey,
        (_, true) => OnBreak::Reject,
        _ => OnBreak::Mend,
    };
    Ok(rule)
}
