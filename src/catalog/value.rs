//! Types, and their values as datums, constants and JSON.
//!
//! A constant's key depends on no setting. For the common types it is equal exactly where the type's
//! `=` says so; for all others it is the bytes of the datum, and the type's hash and `=` decide.
//! Keys are hashed into the null index, so their form is fixed.

use std::borrow::Cow;
use std::cmp::Ordering;

use chase_engine::{Kind, Loose, Value};
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use crate::pg::datum::Typed;
use crate::pg::error::{Code, Result};
use crate::pg::nested::EnumHash;
use crate::pg::owned::Owned;
use crate::pg::{cast, datum, encoding, memory, nested, types};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Text,
    Integer {
        bits: u32,
    },
    Numeric,
    Float4,
    Float8,
    Bool,
    Date,
    Timestamp,
    TimestampTz,
    Uuid,
    Enum(Oid),
    Jsonb,
    /// Any other type with a default equality.
    Other(Oid),
}

const SIGN: u64 = 1 << 63;

/// Sorts as the integers do.
pub fn integer_key(value: i64) -> [u8; 8] {
    (value as u64 ^ SIGN).to_be_bytes()
}

fn word(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().expect("a constant of this kind has 8 bytes"))
}

pub fn integer(key: &[u8]) -> i64 {
    (word(key) ^ SIGN) as i64
}

/// Sorts as the floats do.
fn float_key(value: f64) -> [u8; 8] {
    let bits = value.to_bits();
    (if bits & SIGN == 0 { bits | SIGN } else { !bits }).to_be_bytes()
}

fn float(key: &[u8]) -> f64 {
    let bits = word(key);
    f64::from_bits(if bits & SIGN == 0 { !bits } else { bits ^ SIGN })
}

/// The number without trailing zeros after its point.
fn trim_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

/// jsonb prints equal values alike, except for the scale of their numbers.
fn trim_json_zeros(json: &str) -> String {
    let mut trimmed = String::with_capacity(json.len());
    let (mut in_string, mut escaped, mut number) = (false, false, None);
    for (at, c) in json.char_indices().chain([(json.len(), ' ')]) {
        if !in_string && (c.is_ascii_digit() || c == '.') {
            number.get_or_insert(at);
            continue;
        }
        trimmed.extend(number.take().map(|start| trim_zeros(&json[start..at])));
        trimmed.push(c);
        in_string ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
    }
    trimmed.pop();
    trimmed
}

/// Whether two keys of a type that is not among the common ones are of equal values.
fn equal(kind: Kind, left: &[u8], right: &[u8]) -> bool {
    let [left, right] = [left, right].map(|key| Owned::from_image(kind.0.into(), key));
    memory::scratch(|| Ok(types::equal(left.typed(), right.typed()))).expect("the work cannot fail")
}

impl Type {
    pub fn of(base: Oid, is_enum: bool) -> Option<Self> {
        let other = || types::equality(base).map(|_| if is_enum { Self::Enum(base) } else { Self::Other(base) });
        Self::common(base).or_else(other)
    }

    fn common(base: Oid) -> Option<Self> {
        Some(match base {
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text,
            pg_sys::INT2OID => Self::Integer { bits: 16 },
            pg_sys::INT4OID => Self::Integer { bits: 32 },
            pg_sys::INT8OID => Self::Integer { bits: 64 },
            pg_sys::NUMERICOID => Self::Numeric,
            pg_sys::FLOAT4OID => Self::Float4,
            pg_sys::FLOAT8OID => Self::Float8,
            pg_sys::BOOLOID => Self::Bool,
            pg_sys::DATEOID => Self::Date,
            pg_sys::TIMESTAMPOID => Self::Timestamp,
            pg_sys::TIMESTAMPTZOID => Self::TimestampTz,
            pg_sys::UUIDOID => Self::Uuid,
            pg_sys::JSONBOID => Self::Jsonb,
            _ => return None,
        })
    }

    /// The type in which values are passed to queries: the widest of its family.
    pub fn carrier(self) -> Oid {
        match self {
            Self::Text => pg_sys::TEXTOID,
            Self::Integer { .. } => pg_sys::INT8OID,
            Self::Numeric => pg_sys::NUMERICOID,
            Self::Float4 => pg_sys::FLOAT4OID,
            Self::Float8 => pg_sys::FLOAT8OID,
            Self::Bool => pg_sys::BOOLOID,
            Self::Date => pg_sys::DATEOID,
            Self::Timestamp => pg_sys::TIMESTAMPOID,
            Self::TimestampTz => pg_sys::TIMESTAMPTZOID,
            Self::Uuid => pg_sys::UUIDOID,
            Self::Enum(oid) | Self::Other(oid) => oid,
            Self::Jsonb => pg_sys::JSONBOID,
        }
    }

    pub fn kind(self) -> Kind {
        Kind(self.carrier().to_u32())
    }

    pub fn of_kind(kind: Kind) -> Self {
        match Oid::from(kind.0) {
            // A preview's name for a default that it has not evaluated.
            Oid::INVALID => Self::Text,
            base => Self::common(base)
                .unwrap_or_else(|| if types::is_enum(base) { Self::Enum(base) } else { Self::Other(base) }),
        }
    }

    /// Whether its values may hold any character.
    pub fn has_text(self) -> bool {
        matches!(self, Self::Text | Self::Jsonb | Self::Other(_))
    }

    /// For types other than text whose values can be too long for a b-tree, the function whose result is indexed.
    pub fn hash_function(self) -> Option<&'static str> {
        match self {
            Self::Numeric => Some("pg_catalog.hash_numeric_extended"),
            Self::Jsonb => Some("pg_catalog.jsonb_hash_extended"),
            Self::Other(oid) if !types::fits_btree(oid) => Some("pg_catalog.chase_hash"),
            _ => None,
        }
    }

    /// The value, which must be of this type, outside any update.
    pub fn value(self, value: Typed) -> Value {
        let hash = || memory::scratch(|| Ok(nested::hash(value, EnumHash::ByLabel)));
        let hash = if let Self::Other(_) = self { hash().ok() } else { None };
        let loose = hash.map(|hash| Loose { hash, equal });
        self.decode(value, |key, spelling| Value {
            kind: self.kind(),
            key: key.into(),
            spelling: spelling.into(),
            loose,
        })
    }

    /// Shows the key and spelling of a value, which must be of this type, to `take`.
    pub fn decode<T>(self, value: Typed, take: impl FnOnce(&[u8], &[u8]) -> T) -> T {
        let (bits, text) = (value.bits(), || value.output());
        match self {
            Self::Text | Self::Uuid => value.with_bytes(|key| take(key, b"")),
            Self::Integer { bits: 16 } => take(&integer_key((bits as i16).into()), b""),
            Self::Integer { bits: 32 } | Self::Date => take(&integer_key((bits as i32).into()), b""),
            Self::Integer { .. } | Self::Timestamp | Self::TimestampTz => take(&integer_key(bits as i64), b""),
            Self::Bool => take(&integer_key((bits as u8 != 0).into()), b""),
            Self::Float4 | Self::Float8 => {
                let value =
                    if self == Self::Float4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits as u64) };
                // All NaNs are equal, and so are both zeros.
                let key = float_key(if value.is_nan() { f64::from_bits(0x7ff8 << 48) } else { value + 0.0 });
                if value == 0.0 { take(&key, &float_key(value)) } else { take(&key, b"") }
            }
            Self::Other(_) => {
                if !encoding::is_lossless() {
                    // No report could show text that does not convert, and printing refuses it.
                    text();
                }
                take(&value.image(), b"")
            }
            Self::Enum(_) => take(text().as_bytes(), b""),
            Self::Numeric | Self::Jsonb => {
                let text = text();
                let key =
                    if self == Self::Numeric { Cow::from(trim_zeros(&text)) } else { trim_json_zeros(&text).into() };
                take(key.as_bytes(), if key.len() == text.len() { b"" } else { text.as_bytes() })
            }
        }
    }

    /// A value of the carrier type, from a constant's spelling.
    pub fn encode(self, bytes: &[u8]) -> Result<Owned> {
        let carrier = self.carrier();
        Ok(match self {
            Self::Text => Owned::from_utf8(bytes),
            Self::Integer { .. } | Self::Date | Self::Timestamp | Self::TimestampTz | Self::Bool => {
                Owned::from_bits(carrier, integer(bytes))
            }
            Self::Float4 => Owned::from_bits(carrier, ((float(bytes) as f32).to_bits() as i32).into()),
            Self::Float8 => Owned::from_bits(carrier, float(bytes).to_bits() as i64),
            Self::Uuid => Owned::uuid(bytes.try_into().expect("a uuid has 16 bytes")),
            // Their text loses nothing, and no setting or user's code has a part in reading it.
            Self::Numeric | Self::Jsonb | Self::Enum(_) => Owned::input(carrier, -1, &String::from_utf8_lossy(bytes))?,
            Self::Other(_) => Owned::from_image(carrier, bytes),
        })
    }

    /// The order of two different constants, from their spellings.
    pub fn compare(self, collation: Oid, [left, right]: [&[u8]; 2]) -> Result<Ordering> {
        match self {
            Self::Text | Self::Numeric | Self::Enum(_) | Self::Jsonb | Self::Other(_) => memory::scratch(|| {
                Ok(types::compare(self.encode(left)?.typed(), self.encode(right)?.typed(), collation))
            }),
            _ => Ok(left.cmp(right)),
        }
    }

    /// Reads text as SQL would, and rounds it to `typmod` where the type does that. It checks no domain.
    pub fn parse(self, typmod: i32, text: &str) -> Result<Value> {
        let value = |key: &[u8], spelling: &[u8]| Value {
            kind: self.kind(),
            key: key.into(),
            spelling: spelling.into(),
            loose: None,
        };
        match self {
            Self::Text => Ok(value(&encoding::encode(text), b"")),
            Self::Integer { .. } => match trim_zeros(text.trim()).parse() {
                Ok(number) => Ok(value(&integer_key(number), b"")),
                Err(_) => Ok(Self::Integer { bits: 64 }.decode(Owned::input(self.carrier(), -1, text)?.typed(), value)),
            },
            _ if text.contains('\0') => Err(Code::BadRequest.error("a value holds a zero byte")),
            _ => Ok(self.value(nested::read(self.carrier(), typmod, text)?.typed())),
        }
    }

    /// Whether a column with this modifier keeps the value as it is. PostgreSQL's error if it refuses it.
    pub fn survives(self, typmod: i32, bytes: &[u8]) -> Result<bool> {
        if self == Self::Text && bytes.len() + size_of::<i32>() <= typmod as usize {
            return Ok(true);
        }
        let (value, base) = (self.encode(bytes)?, if self == Self::Text { pg_sys::VARCHAROID } else { self.carrier() });
        let stored = cast::apply(&value.clone().relabelled(base), base, typmod)?.relabelled(self.carrier());
        memory::scratch(|| Ok(types::equal(stored.typed(), value.typed())))
    }

    /// Text that `parse` reads back as the same value under any settings.
    pub fn text(self, bytes: &[u8]) -> Cow<'_, str> {
        match self {
            Self::Text => encoding::decode(bytes),
            Self::Numeric | Self::Enum(_) | Self::Jsonb => String::from_utf8_lossy(bytes),
            Self::Other(type_oid) => {
                let text = memory::scratch(|| Ok(Owned::from_image(type_oid, bytes).text()));
                text.expect("the work cannot fail").into()
            }
            Self::Integer { .. } => integer(bytes).to_string().into(),
            Self::Bool => (integer(bytes) != 0).to_string().into(),
            Self::Date | Self::Timestamp | Self::TimestampTz => datum::iso_8601(self.carrier(), integer(bytes)).into(),
            Self::Float4 | Self::Float8 if float(bytes).is_infinite() => {
                float(bytes).to_string().replace("inf", "Infinity").into()
            }
            Self::Float4 => (float(bytes) as f32).to_string().into(),
            Self::Float8 => float(bytes).to_string().into(),
            Self::Uuid => pgrx::Uuid::from_slice(bytes).expect("a uuid has 16 bytes").to_string().into(),
        }
    }

    /// Whether `text` of this type is written as it is in JSON, and not as a string.
    pub fn is_bare(self, text: &str) -> bool {
        match self {
            Self::Integer { .. } | Self::Bool | Self::Jsonb => true,
            Self::Numeric | Self::Float4 | Self::Float8 => text.ends_with(|c: char| c.is_ascii_digit()),
            _ => false,
        }
    }
}
