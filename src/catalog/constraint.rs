//! Checks a constraint against its tables and compiles it.

use super::column::Column;
use super::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::{Code, Error, Result, list, shorten};
use crate::pg::object;
use chase_engine::syntax::{self, Position, Term};
use chase_engine::{Argument, Rule, RuleAtom, Value};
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
        let error = Code::Mismatch.error(format!("{} has {arity} columns but is given {positional}", table.name()));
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
    head: Vec<(&'t Column, Position)>,
}

impl Uses<'_> {
    /// Refuses what would turn a label into SQL NULL, or put SQL NULL in a NOT NULL column.
    fn check(&self, variable: &str) -> Result<()> {
        let refuse = |message: String, column: &Column, position, cure: &str| -> Error {
            Code::Mismatch.error(message).at(position).hint(column.label_hint(cure))
        };
        for (column, position) in self.head.iter().filter(|(column, _)| !column.holds_labels()) {
            let title = &column.title;
            if !self.body.is_empty() && self.body.iter().all(|source| source.holds_labels()) {
                let cure = format!("Register {} with \"null\" unknowns", self.body[0].title);
                return Err(refuse(
                    format!("variable {variable} may be a label, which {title} cannot hold"),
                    column,
                    position,
                    &cure,
                ));
            } else if self.body.is_empty() && self.head.len() > 1 {
                let message =
                    format!("the unknown {variable} is shared, so it needs a label, which {title} cannot hold");
                return Err(refuse(message, column, position, "Use it once"));
            } else if self.body.is_empty() && !column.nullable {
                let message = format!("the head leaves {title} unknown, but it is NOT NULL and holds no labels");
                let cure = "Give it a value, leave it out of the relation with chase_register(columns => ...) so that it takes its default";
                return Err(refuse(message, column, position, cure));
            }
        }
        Ok(())
    }
}

/// `tables` has the table of each atom. Constants are rewritten to read the same under any settings.
pub fn compile(name: &str, constraint: &mut syntax::Constraint, tables: &[Rc<Table>]) -> Result<Rule> {
    let in_body = constraint.body.len();
    let mut uses: BTreeMap<String, Uses> = BTreeMap::new();
    let mut atoms = Vec::new();
    for (index, (atom, table)) in constraint.atoms_mut().zip(tables).enumerate() {
        let mut arguments = vec![Argument::Anonymous; table.columns.len()];
        for (at, argument) in columns_of(atom, table)?.into_iter().zip(&mut atom.arguments) {
            let column = &table.columns[at];
            arguments[at] = match &argument.term {
                Term::Anonymous => continue,
                Term::Variable(variable) => {
                    let uses = uses.entry(variable.clone()).or_default();
                    let first = uses.body.first().or(uses.head.first().map(|(first, _)| first)).unwrap_or(&column);
                    require_same_type(variable, first, column).map_err(|error| error.at(argument.position))?;
                    if index < in_body {
                        uses.body.push(column)
                    } else {
                        uses.head.push((column, argument.position))
                    }
                    Argument::Named(variable.clone())
                }
                Term::Text(text) | Term::Number(text) => {
                    let value =
                        constant(text, column, if index < in_body { -1 } else { column.typmod }, Code::Mismatch)
                            .map_err(|error| error.at(argument.position))?;
                    if matches!(column.type_, Type::Date | Type::Timestamp | Type::TimestampTz) {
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
            Uses { body: Vec::new(), head: vec![(column, atom.position)] }.check("_")?;
        }
        atoms.push(RuleAtom { relation: table.id, arguments });
    }
    uses.iter().try_for_each(|(variable, uses)| uses.check(variable))?;
    let head = atoms.split_off(in_body);
    Ok(Rule::new(name.into(), atoms, constraint.marked, head))
}
