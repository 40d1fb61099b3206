//! What the extension remembers of a row that it wrote, so as never to take that for what a user said.

use std::collections::BTreeMap;

use chase_engine::{Atom, Constants, Selector, Term, Wanted};
use serde::{Deserialize, Serialize};

use crate::access::rows;
use crate::catalog::column::Column;
use crate::catalog::table::{Table, Values};
use crate::pg::error::Result;
use crate::pg::owned::Owned;
use crate::pg::spi::Address;

/// The text of each value, by its column. Text is what survives a dump.
pub type Texts = BTreeMap<String, String>;

/// How much of the row is still the extension's. A row only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It is a placeholder, and gives way to a row with its unique key. All that is said of `Unedited` holds too.
    #[default]
    Waiting,
    /// It is no placeholder, but no statement has changed it, so its SQL NULLs may let it fold.
    #[serde(rename = "made")]
    Unedited,
    /// Only its `defaults` are.
    Edited,
}

/// It is stored as JSON, so its form is fixed. A field that is added needs a default.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Record {
    /// The values that name the row: a unique key of a placeholder, and else all that its atom has.
    pub key: Texts,
    /// The columns of a placeholder whose values came from its constraint. The others are made up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub supplied: Vec<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub constraint: String,
    /// It is an unknown member: its key is made up as well.
    pub member: bool,
    #[serde(default, skip_serializing_if = "State::is_waiting")]
    pub state: State,
    /// The defaults and stand-ins that the row got in columns which the relation leaves out.
    #[serde(default, skip_serializing_if = "Texts::is_empty")]
    pub defaults: Texts,
    /// When the row was made, in microseconds.
    pub made: i64,
}

impl State {
    pub fn is_waiting(&self) -> bool {
        *self == Self::Waiting
    }
}

/// The text of the atom's values in these columns, but for SQL NULL.
pub fn texts_of(
    table: &Table,
    atom: &Atom,
    columns: impl IntoIterator<Item = usize>,
    constants: &Constants,
) -> Result<Texts> {
    let mut texts = Texts::new();
    for (at, column) in columns.into_iter().map(|at| (at, &table.columns[at])) {
        texts.extend(column.sql_text(atom.terms[at], constants)?.map(|text| (column.name.clone(), text)));
    }
    Ok(texts)
}

impl Record {
    /// Whether the atom has the values that name the row. Their hash alone does not show that.
    pub fn names(&self, table: &Table, atom: &Atom, constants: &Constants) -> Result<bool> {
        for (name, text) in &self.key {
            let Some((column, term)) = table.position(name).map(|at| (&table.columns[at], atom.terms[at])) else {
                return Ok(false);
            };
            // Equal values may be spelled in several ways.
            if column.sql_text(term, constants)?.as_ref() != Some(text)
                && column.term_of_text(text, constants)? != Some(term)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The values of its key, if they still read.
    pub fn values(&self, table: &Table) -> Result<Option<Values>> {
        let value = |(name, text): (&String, &String)| {
            let column = table.description.attribute(name).ok_or_else(|| table.unknown_column(name))?;
            Ok(Owned::reread(column.base, text)?.map(|value| (name.clone(), value)))
        };
        self.key.iter().map(value).collect()
    }

    /// The rows with its key under the active snapshot.
    pub fn rows(&self, table: &Table, constants: &Constants) -> Result<Vec<(Atom, Address)>> {
        self.values(table)?.map_or(Ok(Vec::new()), |values| rows::find(table, &values, constants))
    }

    /// The atom of a row that is no placeholder, if its values still read.
    pub fn atom(&self, table: &Table, constants: &Constants) -> Result<Option<Atom>> {
        let term = |column: &Column| {
            self.key.get(&column.name).map_or(Ok(Some(Term::SqlNull)), |text| column.term_of_text(text, constants))
        };
        let terms: Option<_> = table.columns.iter().map(term).collect::<Result<_>>()?;
        Ok(terms.map(|terms| Atom { relation: table.id, terms }))
    }

    /// The same placeholder once its row has become this atom, unless that has SQL NULL in the key.
    pub fn moved_to(self, table: &Table, atom: &Atom, constants: &Constants) -> Result<Option<Self>> {
        let key = texts_of(table, atom, self.key.keys().filter_map(|column| table.position(column)), constants)?;
        Ok((key.len() == self.key.len()).then_some(Self { key, ..self }))
    }

    /// Whether the placeholder's value in this column is neither from its constraint nor part of its key.
    pub fn is_made_up(&self, column: &String) -> bool {
        !self.supplied.contains(column) && !self.key.contains_key(column)
    }

    /// Whether the placeholder's atom has a constant that was made up.
    pub fn has_made_up(&self, table: &Table, atom: &Atom) -> bool {
        table
            .registration
            .columns
            .iter()
            .zip(&atom.terms)
            .any(|(column, term)| term.is_constant() && self.is_made_up(column))
    }

    /// The atoms that would be this placeholder again, before values are made up for them.
    pub fn selector(&self, table: &Table, atom: &Atom) -> Selector {
        let wanted = |(column, term): (&_, &Term)| match term.is_constant() && self.supplied.contains(column) {
            true => Wanted::Is(*term),
            false => Wanted::AnyNull,
        };
        Selector {
            relation: table.id,
            columns: table.registration.columns.iter().zip(&atom.terms).map(wanted).collect(),
        }
    }
}
