//! Certain answers to conjunctive queries, as one SQL statement.

use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::constraint::{columns_of, constant, require_same_type};
use crate::catalog::names::{Names, warn_of_mixed_styles};
use crate::catalog::value::Type;
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Result};
use crate::pg::object::{self, literal, quote};
use crate::pg::spi::{Cursor, Row};
use crate::pg::{lock, types};
use chase_engine::syntax::{self, Query, Term};
use pgrx::pg_sys::JSONBOID;
use rustc_hash::FxHashMap;

const ROWS_PER_FETCH: usize = 1000;
const EXAMPLE: &str = "A query looks like this: q(X) <- a(X, Y), b(Y).";

/// One rule of the union as a SELECT without its list, and the column of each answer variable.
struct Select<'c> {
    from: String,
    answers: Vec<(String, &'c Column)>,
}

fn comparable(column: &Column, alias: &str) -> String {
    // Equal text is equal bytes, but two columns' own collations would be in conflict.
    if column.type_ == Type::Text {
        format!("{} COLLATE pg_catalog.\"default\"", column.sql(alias))
    } else {
        column.sql(alias)
    }
}

fn answer_variables(query: &Query) -> Result<Vec<&str>> {
    let variable = |argument: &'_ syntax::Argument| match (&argument.term, &argument.column) {
        (Term::Variable(_), None) => Ok(()),
        _ => Err(Code::Syntax.error("the head of a query takes only variables").at(argument.position).hint(EXAMPLE)),
    };
    query.head.arguments.iter().try_for_each(variable)?;
    Ok(query
        .head
        .arguments
        .iter()
        .filter_map(|argument| if let Term::Variable(name) = &argument.term { Some(name.as_str()) } else { None })
        .collect())
}

fn select<'c>(catalog: &'c Catalog, query: &Query, runs: bool) -> Result<Select<'c>> {
    let (mut tables, mut conditions) = (Vec::new(), Vec::new());
    let mut first_use: FxHashMap<&str, (String, &Column)> = FxHashMap::default();
    let is_value =
        |column: &Column, alias: &str| column.holds_labels().then(|| format!("NOT {}", column.looks_like_label(alias)));
    for (number, atom) in query.body.iter().enumerate() {
        let found = object::find(&atom.relation).ok_or_else(|| catalog.unknown_relation(&atom.relation.name));
        let table = found.and_then(|oid| catalog.registered(oid)).map_err(|error| error.at(atom.position))?;
        // PostgreSQL judges the rights: a query may use fewer columns than the relation, and see fewer rows.
        if runs {
            catalog.lock(table, lock::Mode::READ)?;
        }
        let alias = format!("t{}", number + 1);
        tables.push(format!("{} {alias}", table.sql()));
        for (at, argument) in columns_of(atom, table)?.into_iter().zip(&atom.arguments) {
            let column = &table.columns[at];
            match &argument.term {
                Term::Anonymous => {}
                Term::Text(text) | Term::Number(text) => {
                    let value =
                        constant(text, column, -1, Code::Mismatch).map_err(|error| error.at(argument.position))?;
                    let cast = match column.type_ {
                        Type::Integer { .. } => "::pg_catalog.int8".into(),
                        Type::Other(oid) => format!("::{}", types::sql_name(oid)),
                        _ => String::new(),
                    };
                    conditions.push(format!(
                        "{} {} {}{cast}",
                        column.sql(&alias),
                        column.equals,
                        literal(&column.type_.text(&value.key))
                    ));
                }
                Term::Variable(name) => match first_use.get(name.as_str()) {
                    None => _ = first_use.insert(name, (alias.clone(), column)),
                    Some((first_alias, first)) => {
                        require_same_type(name, first, column).map_err(|error| error.at(argument.position))?;
                        conditions.push(format!(
                            "{} {} {}",
                            comparable(first, first_alias),
                            column.equals,
                            comparable(column, &alias)
                        ));
                        // A label is not the constant that looks like it.
                        if first.holds_labels() != column.holds_labels() {
                            conditions.extend(is_value(first, first_alias).or(is_value(column, &alias)));
                        }
                    }
                },
            }
        }
    }
    let mut answers = Vec::new();
    for (name, argument) in answer_variables(query)?.into_iter().zip(&query.head.arguments) {
        let unbound =
            || Code::Syntax.error(format!("variable {name} is not in the body")).at(argument.position).hint(EXAMPLE);
        let (alias, column) = first_use.get(name).ok_or_else(unbound)?;
        conditions.push(is_value(column, alias).unwrap_or_else(|| format!("{} IS NOT NULL", column.sql(alias))));
        answers.push((comparable(column, alias), *column));
    }
    let filter =
        if conditions.is_empty() { String::new() } else { format!("\n  WHERE {}", conditions.join("\n    AND ")) };
    Ok(Select { from: format!("FROM {}{filter}", tables.join(", ")), answers })
}

fn statement(call: &Call, catalog: &Catalog, runs: bool) -> Result<String> {
    let (mut queries, long) = (syntax::parse_queries(&Call::required(call.text(0), "query")?)?, Names::default());
    long.cut_atoms(queries.iter_mut().flat_map(|query| &mut query.body))?;
    warn_of_mixed_styles(queries.iter().map(|query| (query.sigils, query.body.iter())));
    let first = queries.first().ok_or_else(|| Code::Syntax.error("the text holds no query").hint(EXAMPLE))?;
    let names = answer_variables(first)?;
    let names = names.into_iter().map(|name| long.cut(name)).collect::<Result<Vec<_>>>()?;
    let selects = queries.iter().map(|query| select(catalog, query, runs)).collect::<Result<Vec<_>>>()?;
    let mut arms = Vec::new();
    for (query, select) in queries.iter().zip(&selects) {
        if query.head.relation != first.head.relation || select.answers.len() != names.len() {
            let error = Code::Mismatch.error("the rules of a union have different heads").at(query.head.position);
            return Err(error.hint("Give each rule the same name and number of variables."));
        }
        for ((name, (_, column)), (_, expected)) in names.iter().zip(&select.answers).zip(&selects[0].answers) {
            require_same_type(name, expected, column).map_err(|error| error.at(query.head.position))?;
        }
        let list: Vec<String> =
            select.answers.iter().zip(&names).map(|((value, _), name)| format!("{value} AS {}", quote(name))).collect();
        arms.push(if list.is_empty() {
            format!("(SELECT {} LIMIT 1)", select.from)
        } else {
            format!("SELECT DISTINCT {}\n  {}", list.join(", "), select.from)
        });
    }
    Ok(match names.is_empty() {
        true => {
            format!("SELECT '{{}}'::pg_catalog.jsonb AS answer WHERE EXISTS (\n  {})", arms.join("\n  UNION ALL\n  "))
        }
        false => format!("SELECT pg_catalog.to_jsonb(q.*) AS answer FROM (\n  {}) q", arms.join("\n  UNION\n  ")),
    })
}

pub fn sql(call: &Call, catalog: &Catalog) -> Result<Reply> {
    statement(call, catalog, false).map(Reply::Text)
}

pub fn answers(call: &Call, catalog: &Catalog) -> Result<Reply> {
    let (mut cursor, mut rows) = (Cursor::open(&statement(call, catalog, true)?)?, call.rows());
    let mut answer = |row: Row| rows.push(&[row.of_type(0, JSONBOID)?.map_or(Reply::Null, Reply::Datum)]);
    while cursor.fetch(ROWS_PER_FETCH, &mut answer)? {}
    cursor.close();
    Ok(Reply::Nothing)
}
