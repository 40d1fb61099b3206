//! JSON that becomes a `jsonb` without being printed and parsed. pgrx's `JsonB` goes through text.

use super::error::Result;
use super::guard::catch;
use super::sys as pg_sys;
use super::{datum, encoding};
use pgrx::pg_sys::{Datum, JsonbPair, JsonbValue, jbvType};
use std::borrow::Cow;
use std::fmt::{self, Display, Formatter};

unsafe extern "C-unwind" {
    fn JsonbValueToJsonb(value: *mut JsonbValue) -> *mut pg_sys::Jsonb;
}

#[derive(Clone)]
pub enum Json {
    Null,
    Bool(bool),
    Int(i64),
    Text(String),
    /// Any other value, as JSON text.
    Printed(String),
    List(Vec<Json>),
    /// The keys all differ.
    Object(Vec<(Cow<'static, str>, Json)>),
}

impl Display for Json {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let comma = |at: usize| if at == 0 { "" } else { "," };
        let string = |text: &str| serde_json::Value::from(text);
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => value.fmt(f),
            Self::Int(number) => number.fmt(f),
            Self::Text(text) => string(text).fmt(f),
            Self::Printed(json) => f.write_str(json),
            Self::List(items) => {
                f.write_str("[")?;
                items.iter().enumerate().try_for_each(|(at, item)| write!(f, "{}{item}", comma(at)))?;
                f.write_str("]")
            }
            Self::Object(members) => {
                f.write_str("{")?;
                members
                    .iter()
                    .enumerate()
                    .try_for_each(|(at, (key, value))| write!(f, "{}{}:{value}", comma(at), string(key)))?;
                f.write_str("}")
            }
        }
    }
}

/// What the values of a tree point to. Moving these parts leaves their contents in place.
#[derive(Default)]
struct Parts {
    texts: Vec<Vec<u8>>,
    lists: Vec<Vec<JsonbValue>>,
    objects: Vec<Vec<JsonbPair>>,
}

impl Parts {
    fn text(&mut self, text: &str) -> JsonbValue {
        let mut value = JsonbValue { type_: jbvType::jbvString, ..Default::default() };
        let bytes = if text.is_ascii() {
            text.as_bytes()
        } else {
            self.texts.push(encoding::to_server(&encoding::encode(text)).into_owned());
            &self.texts[self.texts.len() - 1]
        };
        (value.val.string.val, value.val.string.len) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as i32);
        value
    }

    /// `None` if some of it is printed. The result also points into `json`.
    fn value(&mut self, json: &Json) -> Option<JsonbValue> {
        let mut value = JsonbValue::default();
        match json {
            Json::Printed(_) => return None,
            Json::Null => value.type_ = jbvType::jbvNull,
            Json::Text(text) => value = self.text(text),
            Json::Bool(flag) => (value.type_, value.val.boolean) = (jbvType::jbvBool, *flag),
            // SAFETY: it takes any number.
            Json::Int(number) => {
                (value.type_, value.val.numeric) = (jbvType::jbvNumeric, unsafe { pg_sys::int64_to_numeric(*number) })
            }
            Json::List(items) => {
                let mut values = Vec::with_capacity(items.len());
                for item in items {
                    values.push(self.value(item)?);
                }
                value.type_ = jbvType::jbvArray;
                (value.val.array.elems, value.val.array.nElems) = (values.as_mut_ptr(), values.len() as i32);
                self.lists.push(values);
            }
            Json::Object(members) => {
                let mut pairs = Vec::with_capacity(members.len());
                for (key, member) in members {
                    pairs.push(JsonbPair { key: self.text(key), value: self.value(member)?, order: 0 });
                }
                // A jsonb has its keys by length, and then by bytes.
                pairs.sort_unstable_by_key(|pair| {
                    // SAFETY: a key is a string, whose bytes outlive the tree.
                    let key = unsafe { pair.key.val.string };
                    (key.len, unsafe { std::slice::from_raw_parts(key.val.cast::<u8>(), key.len as usize) })
                });
                value.type_ = jbvType::jbvObject;
                (value.val.object.pairs, value.val.object.nPairs) = (pairs.as_mut_ptr(), pairs.len() as i32);
                self.objects.push(pairs);
            }
        }
        Some(value)
    }
}

impl Json {
    pub fn object<const N: usize>(members: [(&'static str, Self); N]) -> Self {
        Self::Object(members.map(|(key, value)| (key.into(), value)).into())
    }

    pub(super) fn datum(&self) -> Result<Datum> {
        let mut parts = Parts::default();
        match parts.value(self) {
            // SAFETY: all that the value points to lives until the copy is made.
            Some(mut value) => unsafe { catch(|| JsonbValueToJsonb(&raw mut value)) }.map(Datum::from),
            None => datum::input(pg_sys::JSONBOID, -1, &self.to_string()),
        }
    }
}
