//! The arguments of an atom, read against its table's columns.

use chase_engine::syntax::Term;
use chase_engine::{Value, syntax};
use pgrx::pg_sys::{DATEOID, Oid, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID, TIMETZOID};

use super::column::Column;
use super::table::Table;
use super::value::Type;
use crate::pg::error::{Code, Result, list, shorten};
use crate::pg::owned::Owned;
use crate::pg::{nested, object};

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

/// The value of a constant of the column's type. Text that is no such value is an error with this code.
pub fn value(text: &str, column: &Column, typmod: i32, code: Code) -> Result<Value> {
    if matches!(column.type_, Type::Enum(_)) && !column.enum_values.iter().any(|value| value == text) {
        let error = code.error(format!("{} is not a value of {}", object::literal(&shorten(text)), column.type_name));
        let error = error.hint(format!("Its values are {}.", list(column.enum_values.iter().cloned(), ", ")));
        return Err(error.nearest(text, column.enum_values.iter().cloned()));
    }
    let value = column.type_.parse(typmod, text);
    value.map_err(|error| error.recode_data(code, &format!("The type of {} is {}.", column.title, column.type_name)))
}

/// The same for a constant that stands in the column.
pub fn constant(text: &str, column: &Column, typmod: i32, code: Code) -> Result<Value> {
    let value = value(text, column, typmod, code)?;
    column.accepts(&value.key).map(|()| value)
}

/// Has the domains inside the column's type check a value that a user gives for storing, as SQL would.
pub fn check_domains(text: &str, column: &Column) -> Result<()> {
    if matches!(column.type_, Type::Other(base) if nested::has_domain(base)) {
        Owned::input(column.base, -1, text)?;
    }
    Ok(())
}

/// Refuses text such as `tomorrow` for a value that is kept, which would freeze the time at which it was read.
pub fn require_fixed_time(text: &str, base: Oid) -> Result<()> {
    const MOVING: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
    const TIMES: [Oid; 5] = [DATEOID, TIMEOID, TIMETZOID, TIMESTAMPOID, TIMESTAMPTZOID];
    // An array's or a row's text may quote and escape any letter.
    let text = text.replace(['\\', '"'], "");
    let mut words = text.split(|c: char| !c.is_alphabetic());
    match words.find(|word| MOVING.iter().any(|moving| word.eq_ignore_ascii_case(moving))) {
        Some(word) if nested::parts(base).iter().any(|part| TIMES.contains(part)) => Err(Code::Syntax
            .error(format!("'{word}' is a time that moves, and would be frozen"))
            .hint("Write the date or the time itself, as in '2024-01-31 12:00'.")),
        _ => Ok(()),
    }
}

/// Rewrites a constant to read the same under any settings.
pub fn spell_fixed(term: &mut Term, column: &Column, value: &Value) {
    if matches!(column.type_, Type::Date | Type::Timestamp | Type::TimestampTz | Type::Other(_)) {
        *term = Term::Text(column.type_.text(&value.key).into());
    }
}

/// Refuses a variable or a comparison that stands in columns whose values are never equal.
pub fn require_same_type(what: &str, first: &Column, other: &Column) -> Result<()> {
    if first.type_.kind() == other.type_.kind() {
        return Ok(());
    }
    let message = format!("{what} joins {} with {}", first.type_name, other.type_name);
    let error = Code::Mismatch.error(message).detail(format!("It stands in {} and in {}.", first.title, other.title));
    Err(error.hint("Types must be the same, except that integer widths mix, and so do text and varchar."))
}
