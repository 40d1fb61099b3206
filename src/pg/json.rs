//! JSON on its way into and out of a call. PostgreSQL prints and parses the `jsonb`, so numbers keep every digit.

use std::borrow::Cow;
use std::fmt;
use std::fmt::{Display, Formatter};

use serde_json::value::RawValue;

/// A `jsonb` argument.
pub struct Document(Box<RawValue>);

impl Document {
    pub(super) fn new(text: String) -> Self {
        Self(RawValue::from_string(text).expect("PostgreSQL prints valid JSON"))
    }

    pub fn root(&self) -> &RawValue {
        &self.0
    }
}

/// A result. [`Display`] prints it.
#[derive(Clone)]
pub enum JsonTree {
    Text(String),
    /// Any other scalar or container, as JSON text.
    Printed(String),
    List(Vec<JsonTree>),
    Object(Vec<(Cow<'static, str>, JsonTree)>),
}

impl JsonTree {
    pub fn object<const N: usize>(members: [(&'static str, Self); N]) -> Self {
        Self::Object(members.map(|(key, value)| (key.into(), value)).into())
    }
}

impl Display for JsonTree {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let comma = |at: usize| if at == 0 { "" } else { "," };
        let string = |text: &str| serde_json::to_string(text).map_err(|_| fmt::Error);
        match self {
            Self::Text(text) => f.write_str(&string(text)?),
            Self::Printed(json) => f.write_str(json),
            Self::List(items) => {
                f.write_str("[")?;
                items.iter().enumerate().try_for_each(|(at, item)| write!(f, "{}{item}", comma(at)))?;
                f.write_str("]")
            }
            Self::Object(members) => {
                f.write_str("{")?;
                for (at, (key, value)) in members.iter().enumerate() {
                    write!(f, "{}{}:{value}", comma(at), string(key)?)?;
                }
                f.write_str("}")
            }
        }
    }
}
