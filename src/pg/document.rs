//! A `jsonb` argument, read where it lies. PostgreSQL's own readers allocate for each value or container.
//!
//! The layout is the stored one of `utils/jsonb.h`, which `pg_upgrade` keeps fixed. A container is a header, an entry for each
//! child, and the children's bytes. An object's children are its keys, and then its values.

use super::sys as pg_sys;
use super::{datum, encoding};
use chase_engine::request::{Json, Shape};
use pgrx::pg_sys::Datum;
use std::borrow::Cow;
use std::fmt::{self, Display, Formatter};

const WORD: usize = size_of::<u32>();

/// The bytes of the outermost container.
pub struct Document<'a>(Cow<'a, [u8]>);

impl Document<'_> {
    /// # Safety
    /// `datum` is a `jsonb` that outlives the result.
    pub(super) unsafe fn new(datum: Datum) -> Self {
        Self(unsafe { datum::lasting_bytes(datum) })
    }

    pub fn root(&self) -> Value<'_> {
        let root = Value { kind: pg_sys::JENTRY_ISCONTAINER, bytes: &self.0 };
        // A scalar is kept as an array of one.
        root.children(pg_sys::JB_FSCALAR, 1).next().unwrap_or(root)
    }
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    /// The type bits of its entry.
    kind: u32,
    bytes: &'a [u8],
}

#[derive(Clone, Default)]
struct Children<'a> {
    entries: std::slice::Iter<'a, [u8; WORD]>,
    bytes: &'a [u8],
    /// Where the last one ended.
    end: usize,
}

impl<'a> Iterator for Children<'a> {
    type Item = Value<'a>;

    fn next(&mut self) -> Option<Value<'a>> {
        let entry = u32::from_ne_bytes(*self.entries.next()?);
        let (kind, number) = (entry & pg_sys::JENTRY_TYPEMASK, (entry & pg_sys::JENTRY_OFFLENMASK) as usize);
        let is_padded = kind == pg_sys::JENTRY_ISNUMERIC || kind == pg_sys::JENTRY_ISCONTAINER;
        let start = if is_padded { self.end.next_multiple_of(WORD) } else { self.end };
        self.end = if entry & pg_sys::JENTRY_HAS_OFF == 0 { self.end + number } else { number };
        Some(Value { kind, bytes: &self.bytes[start..self.end] })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.entries.size_hint()
    }
}

impl ExactSizeIterator for Children<'_> {}

impl<'a> Value<'a> {
    /// 0 unless it is a container.
    fn header(self) -> u32 {
        let word = self.bytes.first_chunk().filter(|_| self.kind == pg_sys::JENTRY_ISCONTAINER);
        word.map_or(0, |word| u32::from_ne_bytes(*word))
    }

    /// None unless the header has this flag. Each element of the container is `width` of them.
    fn children(self, flag: u32, width: usize) -> Children<'a> {
        if self.header() & flag == 0 {
            return Children::default();
        }
        let (entries, bytes) = self.bytes[WORD..].split_at((self.header() & pg_sys::JB_CMASK) as usize * width * WORD);
        Children { entries: entries.as_chunks().0.iter(), bytes, end: 0 }
    }

    /// A string as [`encoding::to_utf8`] gives it.
    pub fn string(self) -> Option<Cow<'a, [u8]>> {
        (self.kind == pg_sys::JENTRY_ISSTRING).then(|| encoding::to_utf8(self.bytes))
    }
}

impl<'a> Json<'a> for Value<'a> {
    fn shape(self) -> Shape {
        match self.kind {
            pg_sys::JENTRY_ISSTRING => Shape::String,
            pg_sys::JENTRY_ISNUMERIC => Shape::Number,
            pg_sys::JENTRY_ISNULL => Shape::Null,
            pg_sys::JENTRY_ISBOOL_FALSE | pg_sys::JENTRY_ISBOOL_TRUE => Shape::Boolean,
            _ if self.header() & pg_sys::JB_FOBJECT == 0 => Shape::Array,
            _ => Shape::Object,
        }
    }

    fn items(self) -> impl ExactSizeIterator<Item = Self> {
        self.children(pg_sys::JB_FARRAY, 1)
    }

    fn members(self) -> impl ExactSizeIterator<Item = (Cow<'a, str>, Self)> {
        let keys = self.children(pg_sys::JB_FOBJECT, 2);
        let (count, values) = (keys.len() / 2, keys.clone());
        keys.zip(values.skip(count)).map(|(key, value)| (key.scalar().expect("a key is a string"), value))
    }

    fn scalar(self) -> Option<Cow<'a, str>> {
        Some(match self.shape() {
            Shape::String => match self.string()? {
                Cow::Borrowed(bytes) => encoding::decode(bytes),
                Cow::Owned(bytes) => encoding::decode(&bytes).into_owned().into(),
            },
            Shape::Boolean => if self.kind == pg_sys::JENTRY_ISBOOL_TRUE { "true" } else { "false" }.into(),
            Shape::Number => {
                // The bytes are a whole numeric with its length.
                let digits = |digits: &[u8]| String::from_utf8_lossy(digits).into_owned();
                let print = |datum| datum::Typed { type_oid: pg_sys::NUMERICOID, datum }.with_digits(digits);
                datum::with_copy(self.bytes, print).into()
            }
            Shape::Null | Shape::Array | Shape::Object => return None,
        })
    }

    fn starts_with(self, start: &str) -> bool {
        self.kind == pg_sys::JENTRY_ISSTRING && self.bytes.starts_with(start.as_bytes())
    }
}

/// As JSON text.
impl Display for Value<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self.scalar() {
            Some(text) if self.shape() == Shape::String => serde_json::Value::from(text).fmt(f),
            Some(text) => f.write_str(&text),
            None if self.shape() == Shape::Null => f.write_str("null"),
            // SAFETY: a container behind a length is a jsonb.
            None => f.write_str(&datum::with_bytea(self.bytes, |it| unsafe { datum::output(pg_sys::JSONBOID, it) })),
        }
    }
}
