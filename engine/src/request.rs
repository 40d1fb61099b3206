//! The JSON shape of a request, before its names and values mean anything.
//!
//! Values are read one level at a time, so no depth of nesting can exhaust the stack.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::fmt::{Display, Formatter};

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::NullId;

type Result<T> = std::result::Result<T, ShapeError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

impl Display for Shape {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Null => "null",
            Self::Boolean => "a boolean",
            Self::Number => "a number",
            Self::String => "a string",
            Self::Array => "an array",
            Self::Object => "an object",
        })
    }
}

/// A JSON value that is not parsed yet. It prints as it was written.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a>(pub &'a RawValue);

impl<'a> Json<'a> {
    pub fn shape(self) -> Shape {
        match self.0.get().as_bytes()[0] {
            b'n' => Shape::Null,
            b't' | b'f' => Shape::Boolean,
            b'"' => Shape::String,
            b'[' => Shape::Array,
            b'{' => Shape::Object,
            _ => Shape::Number,
        }
    }

    /// The items, if it is an array.
    pub fn items(self) -> Option<Vec<Self>> {
        let items: Vec<&RawValue> =
            (self.shape() == Shape::Array).then(|| serde_json::from_str(self.0.get()).ok())??;
        Some(items.into_iter().map(Self).collect())
    }

    /// The members by name, if it is an object.
    pub fn members(self) -> Option<BTreeMap<String, Self>> {
        let members: BTreeMap<String, &RawValue> =
            (self.shape() == Shape::Object).then(|| serde_json::from_str(self.0.get()).ok())??;
        Some(members.into_iter().map(|(name, value)| (name, Self(value))).collect())
    }

    /// The text of a string, number or boolean.
    pub fn scalar(self) -> Option<Cow<'a, str>> {
        #[derive(Deserialize)]
        struct Text<'a>(#[serde(borrow)] Cow<'a, str>);
        match self.shape() {
            Shape::String => serde_json::from_str(self.0.get()).ok().map(|Text(text)| text),
            Shape::Number | Shape::Boolean => Some(self.0.get().into()),
            Shape::Null | Shape::Array | Shape::Object => None,
        }
    }
}

impl Display for Json<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ShapeError {
    pub message: String,
    /// The row within its relation, where the fault is in one.
    pub row: Option<usize>,
}

#[derive(Debug)]
pub enum Row<'a> {
    Positional(Vec<Json<'a>>),
    /// Its one value.
    Bare(Json<'a>),
    Named(BTreeMap<String, Json<'a>>),
}

#[derive(Debug)]
pub enum Cell<'a> {
    Null,
    Label(NullId),
    /// Such as `_:p`.
    Name(Cow<'a, str>),
    Constant(Json<'a>),
}

fn error(message: impl ToString, row: Option<usize>) -> ShapeError {
    ShapeError { message: message.to_string(), row }
}

/// The relations of a request, each with its JSON value.
pub fn relations(json: Json<'_>) -> Result<BTreeMap<String, Json<'_>>> {
    json.members().ok_or_else(|| error(format!("a request must be an object, not {}", json.shape()), None))
}

/// The value inside `{"const": ...}`.
fn wrapped(json: Json<'_>) -> Option<Json<'_>> {
    json.members().filter(|members| members.len() == 1)?.remove("const")
}

/// The rows in a relation's value, each with its place in the list if it is in one. `const_is_column` says that the
/// relation has a column of that name.
pub fn rows(
    json: Json<'_>,
    arity: usize,
    const_is_column: bool,
) -> Result<impl Iterator<Item = Result<(Option<usize>, Row<'_>)>>> {
    let as_row = move |json| match Json::members(json) {
        Some(members) if const_is_column || !members.keys().eq(["const"]) => Some(Row::Named(members)),
        _ => json.items().map(Row::Positional),
    };
    let has_rows = |items: &[Json<'_>]| {
        let is_row = |first: &Json| {
            first.shape() == Shape::Array
                || (first.shape() == Shape::Object && (const_is_column || wrapped(*first).is_none()))
        };
        items.first().is_none_or(is_row)
    };
    let (lone, list) = match as_row(json) {
        None => return Err(error(format!("expected a list of rows, not {}", json.shape()), None)),
        Some(Row::Positional(items)) if arity == 1 || has_rows(&items) => (None, items),
        Some(row) => (Some(row), Vec::new()),
    };
    let is_of_rows = has_rows(&list);
    let listed = list.into_iter().enumerate().map(move |(place, item)| match as_row(item) {
        Some(row) if is_of_rows => Ok((Some(place), row)),
        None if !is_of_rows => Ok((Some(place), Row::Bare(item))),
        _ => Err(error("a list mixes values and rows", Some(place))),
    });
    Ok(lone.map(|row| Ok((None, row))).into_iter().chain(listed))
}

impl<'a> Cell<'a> {
    pub fn of(json: Json<'a>) -> Self {
        match json.shape() {
            Shape::Null => Self::Null,
            Shape::Object => Self::Constant(wrapped(json).unwrap_or(json)),
            _ => match json.scalar().filter(|text| text.starts_with("_:")) {
                Some(text) => NullId::parse(text.as_bytes()).map_or(Self::Name(text), Self::Label),
                None => Self::Constant(json),
            },
        }
    }
}
