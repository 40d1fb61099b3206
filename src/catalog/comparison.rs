//! Checks a condition or an equality against the columns in which its variables stand.

use chase_engine::syntax::{Atom, Comparison};
use chase_engine::{Argument, Condition, Test};
use pgrx::pg_sys;

use super::column::{Collation, Column};
use super::terms::{constant, require_same_type, spell_fixed, value};
use crate::pg::error::{Code, Result};
use crate::pg::types;

/// The column's operator for SQL text, if its type has one. That for `<>` is `=`, to be negated.
pub fn operator(column: &Column, test: Test) -> Option<String> {
    let strategy = match test {
        Test::Equal | Test::Unequal => return Some(column.equals.clone()),
        Test::Less => pg_sys::BTLessStrategyNumber,
        Test::AtMost => pg_sys::BTLessEqualStrategyNumber,
        Test::AtLeast => pg_sys::BTGreaterEqualStrategyNumber,
        Test::Greater => pg_sys::BTGreaterStrategyNumber,
    };
    types::ordering(column.type_.carrier(), strategy)
}

/// As in SQL, a column's own collation wins over the default.
pub fn collation<'c>(columns: impl IntoIterator<Item = &'c Column>) -> Option<&'c Collation> {
    let all = columns.into_iter().filter_map(|column| column.collation.as_ref());
    all.min_by_key(|collation| collation.oid == pg_sys::DEFAULT_COLLATION_OID)
}

/// Refuses a comparison that is not about the variables of these atoms.
pub fn require_bound(comparison: &Comparison, body: &[Atom]) -> Result<()> {
    let hint = "A comparison is about variables of the body's atoms. Put constants in quotes.";
    let is_bound = |name| body.iter().flat_map(|atom| &atom.arguments).any(|it| it.term.variable() == Some(name));
    let mut variables =
        comparison.sides.iter().filter_map(|side| Some((side.term.variable()?, side.position))).peekable();
    if variables.peek().is_none() {
        return Err(Code::Syntax.error("a comparison has no variable").at(comparison.sides[0].position).hint(hint));
    }
    variables.find(|(name, _)| !is_bound(name)).map_or(Ok(()), |(name, position)| {
        Err(Code::Syntax.error(format!("variable {name} is in no atom of the body")).at(position).hint(hint))
    })
}

fn require_order(test: Test, columns: &[&Column]) -> Result<()> {
    let Column { title, type_name, .. } = columns[0];
    if operator(columns[0], test).is_none() {
        let message = format!("{title} has the type {type_name}, which has no order");
        return Err(Code::Mismatch.error(message).hint("Only = and <> compare such values."));
    }
    let chosen = collation(columns.iter().copied());
    let differs =
        |own: &&Collation| own.oid != pg_sys::DEFAULT_COLLATION_OID && chosen.is_some_and(|it| it.oid != own.oid);
    let other = columns.iter().filter_map(|column| column.collation.as_ref()).find(differs);
    chosen.zip(other).map_or(Ok(()), |(one, other)| {
        let message = format!("{} compares text of the collations {} and {}", test.symbol(), one.name, other.name);
        Err(Code::Mismatch.error(message).hint("Give the columns the same collation."))
    })
}

/// Its variables [are bound](require_bound), and `columns_of` gives the columns of each. A constant is rewritten to
/// read the same under any settings.
pub fn compile<'c>(
    comparison: &mut Comparison,
    columns_of: impl Fn(&str) -> Vec<&'c Column>,
) -> Result<Condition<Argument>> {
    let Comparison { test, sides } = comparison;
    let columns: Vec<&Column> = sides.iter().filter_map(|side| side.term.variable()).flat_map(&columns_of).collect();
    if let [Some(left), Some(right)] = sides.each_ref().map(|side| side.term.variable()) {
        let what = format!("{left} {} {right}", test.symbol());
        require_same_type(&what, columns[0], columns[columns.len() - 1])
            .map_err(|error| error.at(sides[0].position))?;
    }
    if test.orders() {
        require_order(*test, &columns).map_err(|error| error.at(sides[0].position))?;
    }
    let mut compiled = [Argument::Anonymous, Argument::Anonymous];
    for (side, compiled) in sides.iter_mut().zip(&mut compiled) {
        *compiled = match side.term.constant() {
            None => side.term.variable().map_or(Argument::Anonymous, |name| Argument::Named(name.into())),
            Some(text) => {
                // A bound need not be a value that the column can store.
                let read = if *test == Test::Equal { constant } else { value };
                let value = read(text, columns[0], -1, Code::Mismatch).map_err(|error| error.at(side.position))?;
                spell_fixed(&mut side.term, columns[0], &value);
                Argument::Constant(value)
            }
        };
    }
    let collation = collation(columns).filter(|_| test.orders()).map_or(0, |collation| collation.oid.to_u32());
    Ok(Condition { test: *test, sides: compiled, collation })
}
