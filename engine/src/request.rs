//! The JSON shape of a request, before its names and values mean anything.
//!
//! Values stay as JSON text, one level at a time, so numbers keep every digit and no depth of
//! nesting can exhaust the stack.

use crate::NullId;
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::collections::BTreeMap;

/// JSON text of one value.
pub type Json<'a> = &'a RawValue;
type Result<T> = std::result::Result<T, ShapeError>;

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
    Named(BTreeMap<String, Json<'a>>),
}

/// A relation's rows.
#[derive(Debug)]
pub struct Rows<'a> {
    items: Vec<Json<'a>>,
    layout: Layout,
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

fn first(json: Json) -> u8 {
    json.get().bytes().next().unwrap_or(b' ')
}

/// What the value is, for a message.
pub fn describe(json: Json) -> &'static str {
    match first(json) {
        b'{' => "an object",
        b'[' => "an array",
        b'"' => "a string",
        b'n' => "null",
        b't' | b'f' => "a boolean",
        _ => "a number",
    }
}

/// The relations of a request, each with its JSON value.
pub fn relations(text: &str) -> Result<BTreeMap<String, Json<'_>>> {
    serde_json::from_str(text).map_err(|problem| match serde_json::from_str::<Json>(text) {
        Ok(json) if first(json) != b'{' => error(format!("a request must be an object, not {}", describe(json)), None),
        _ => error(problem, None),
    })
}

/// The value inside `{"const": ...}`.
fn wrapped(json: Json<'_>) -> Option<Json<'_>> {
    let inner = json.get().strip_prefix('{')?.trim_start().strip_prefix("\"const\"")?;
    serde_json::from_str(inner.trim_start().strip_prefix(':')?.strip_suffix('}')?).ok()
}

impl<'a> Rows<'a> {
    /// `const_is_column` if the relation has a column of that name.
    pub fn new(json: Json<'a>, arity: usize, const_is_column: bool) -> Result<Self> {
        let is_row =
            |item: &Json| first(item) == b'[' || (first(item) == b'{' && (const_is_column || wrapped(item).is_none()));
        match first(json) {
            b'[' => {}
            b'{' if is_row(&json) => return Ok(Self { items: vec![json], layout: Layout::Lone }),
            _ => return Err(error(format!("expected a list of rows, not {}", describe(json)), None)),
        }
        let items: Vec<Json> = serde_json::from_str(json.get()).map_err(|problem| error(problem, None))?;
        Ok(match items.first() {
            Some(item) if !is_row(item) && arity > 1 => Self { items: vec![json], layout: Layout::Lone },
            Some(item) if !is_row(item) => match items.iter().position(is_row) {
                Some(row) => return Err(error("a list mixes values and rows", Some(row))),
                None => Self { items, layout: Layout::Values },
            },
            _ => Self { items, layout: Layout::List },
        })
    }

    /// Each row, with its place in the list if it is in one.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Option<usize>, Row<'a>)>> + '_ {
        self.items.iter().enumerate().map(|(index, json)| {
            let place = (self.layout != Layout::Lone).then_some(index);
            let row = match first(json) {
                _ if self.layout == Layout::Values => Ok(Row::Positional(vec![*json])),
                b'[' => serde_json::from_str(json.get()).map(Row::Positional),
                b'{' => serde_json::from_str(json.get()).map(Row::Named),
                _ => return Err(error("a list mixes values and rows", place)),
            };
            row.map(|row| (place, row)).map_err(|problem| error(problem, place))
        })
    }

    /// Whether rows are bare values, so that a value's path is its row's.
    pub fn are_values(&self) -> bool {
        self.layout == Layout::Values
    }
}

/// The text of a string, number or boolean.
pub fn scalar(json: Json<'_>) -> Option<Cow<'_, str>> {
    let text = json.get();
    match first(json) {
        b'{' | b'[' | b'n' => None,
        b'"' if text.contains('\\') => serde_json::from_str(text).ok().map(Cow::Owned),
        b'"' => Some(text[1..text.len() - 1].into()),
        _ => Some(text.into()),
    }
}

impl<'a> Cell<'a> {
    pub fn of(json: Json<'a>) -> Self {
        match first(json) {
            b'n' => Self::Null,
            // Only an escape could hide the start of a label.
            b'"' if !json.get()[1..].starts_with(['_', '\\']) => Self::Constant(json),
            b'"' => match scalar(json).filter(|text| text.starts_with("_:")) {
                Some(text) => NullId::parse(text.as_bytes()).map_or(Self::Name(text), Self::Label),
                None => Self::Constant(json),
            },
            _ => Self::Constant(wrapped(json).unwrap_or(json)),
        }
    }
}
