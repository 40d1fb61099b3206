//! The JSON shape of a request, before its names and values mean anything.
//!
//! Values are read one level at a time, so no depth of nesting can exhaust the stack.

use crate::NullId;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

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

/// A JSON value, however it is kept.
pub trait Json<'a>: Copy + 'a {
    fn shape(self) -> Shape;

    /// None unless it is an array.
    fn items(self) -> impl ExactSizeIterator<Item = Self>;

    /// None unless it is an object.
    fn members(self) -> impl ExactSizeIterator<Item = (Cow<'a, str>, Self)>;

    /// The text of a string, number or boolean.
    fn scalar(self) -> Option<Cow<'a, str>>;

    /// Whether it is a string with this start, which is ASCII.
    fn starts_with(self, start: &str) -> bool;
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ShapeError {
    pub message: String,
    /// The row within its relation, where the fault is in one.
    pub row: Option<usize>,
}

#[derive(Debug)]
pub enum Row<'a, J> {
    /// An array of its values.
    Positional(J),
    /// Its one value.
    Bare(J),
    Named(BTreeMap<Cow<'a, str>, J>),
}

/// A relation's rows.
#[derive(Debug)]
pub struct Rows<J> {
    json: J,
    layout: Layout,
    const_is_column: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layout {
    /// The relation's value is its one row.
    Lone,
    /// Each item is a row.
    List,
    /// Each item is the one value of a row.
    Values,
}

#[derive(Debug)]
pub enum Cell<'a, J> {
    Null,
    Label(NullId),
    /// Such as `_:p`.
    Name(Cow<'a, str>),
    Constant(J),
}

fn error(message: impl ToString, row: Option<usize>) -> ShapeError {
    ShapeError { message: message.to_string(), row }
}

/// The members of an object, by name.
pub fn object<'a, J: Json<'a>>(json: J) -> Option<BTreeMap<Cow<'a, str>, J>> {
    (json.shape() == Shape::Object).then(|| json.members().collect())
}

/// The relations of a request, each with its JSON value.
pub fn relations<'a, J: Json<'a>>(json: J) -> Result<BTreeMap<Cow<'a, str>, J>> {
    object(json).ok_or_else(|| error(format!("a request must be an object, not {}", json.shape()), None))
}

/// The value inside `{"const": ...}`.
fn wrapped<'a, J: Json<'a>>(json: J) -> Option<J> {
    let (key, value) = Some(json.members()).filter(|members| members.len() == 1)?.next()?;
    (key == "const").then_some(value)
}

fn is_row<'a>(json: impl Json<'a>, const_is_column: bool) -> bool {
    json.shape() == Shape::Array || (json.shape() == Shape::Object && (const_is_column || wrapped(json).is_none()))
}

impl<'a, J: Json<'a>> Rows<J> {
    /// `const_is_column` if the relation has a column of that name.
    pub fn new(json: J, arity: usize, const_is_column: bool) -> Result<Self> {
        if !is_row(json, const_is_column) {
            return Err(error(format!("expected a list of rows, not {}", json.shape()), None));
        }
        let layout = match json.items().next() {
            Some(item) if !is_row(item, const_is_column) && arity > 1 => Layout::Lone,
            Some(item) if !is_row(item, const_is_column) => Layout::Values,
            None if json.shape() == Shape::Object => Layout::Lone,
            _ => Layout::List,
        };
        Ok(Self { json, layout, const_is_column })
    }

    /// Each row, with its place in the list if it is in one.
    pub fn iter(self) -> impl Iterator<Item = Result<(Option<usize>, Row<'a, J>)>> {
        let Self { json, layout, const_is_column } = self;
        let listed = json.items().enumerate().take(if layout == Layout::Lone { 0 } else { usize::MAX });
        let rows = (layout == Layout::Lone).then_some((None, json)).into_iter();
        rows.chain(listed.map(|(index, json)| (Some(index), json))).map(move |(place, json)| {
            let row = match json.shape() {
                _ if layout == Layout::Values => (!is_row(json, const_is_column)).then_some(Row::Bare(json)),
                Shape::Array => Some(Row::Positional(json)),
                _ => object(json).map(Row::Named),
            };
            row.map(|row| (place, row)).ok_or_else(|| error("a list mixes values and rows", place))
        })
    }
}

impl<'a, J: Json<'a>> Cell<'a, J> {
    pub fn of(json: J) -> Self {
        match json.shape() {
            Shape::Null => Self::Null,
            Shape::Object => Self::Constant(wrapped(json).unwrap_or(json)),
            _ => match json.starts_with("_:").then(|| json.scalar()).flatten() {
                Some(text) => NullId::parse(text.as_bytes()).map_or(Self::Name(text), Self::Label),
                None => Self::Constant(json),
            },
        }
    }
}

/// For a caller without PostgreSQL.
impl<'a> Json<'a> for &'a serde_json::Value {
    fn shape(self) -> Shape {
        match self {
            serde_json::Value::Null => Shape::Null,
            serde_json::Value::Bool(_) => Shape::Boolean,
            serde_json::Value::Number(_) => Shape::Number,
            serde_json::Value::String(_) => Shape::String,
            serde_json::Value::Array(_) => Shape::Array,
            serde_json::Value::Object(_) => Shape::Object,
        }
    }

    fn items(self) -> impl ExactSizeIterator<Item = Self> {
        self.as_array().map_or(&[][..], Vec::as_slice).iter()
    }

    fn members(self) -> impl ExactSizeIterator<Item = (Cow<'a, str>, Self)> {
        Vec::from_iter(self.as_object().into_iter().flatten().map(|(key, value)| (key.into(), value))).into_iter()
    }

    fn scalar(self) -> Option<Cow<'a, str>> {
        self.as_str()
            .map(Cow::from)
            .or_else(|| (self.is_boolean() || self.is_number()).then(|| self.to_string().into()))
    }

    fn starts_with(self, start: &str) -> bool {
        self.as_str().is_some_and(|text| text.starts_with(start))
    }
}
