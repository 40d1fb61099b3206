//! A value that outlives PostgreSQL's memory contexts. It keeps the bytes of its datum, and is never parsed.

use super::datum::Typed;
use super::error::Result;
use super::memory::scratch;
use super::subtransaction;
use super::{cast, nested, types};
use pgrx::pg_sys::Oid;

/// Two are equal if their types and bytes are.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Owned {
    type_oid: Oid,
    image: Vec<u8>,
}

impl Owned {
    pub fn of(value: Typed) -> Self {
        Self { type_oid: value.type_oid, image: value.with_image(<[u8]>::to_vec) }
    }

    /// From a stand-in's text, or from what [`Self::text`] gave.
    pub fn read(type_oid: Oid, text: &str) -> Result<Self> {
        scratch(|| nested::from_text(type_oid, text).map(Self::of))
    }

    /// The same for stored text, which may have stopped reading: its column has another type, or the object that it names is gone.
    pub fn reread(type_oid: Oid, text: &str) -> Result<Option<Self>> {
        subtransaction::if_possible(|| Self::read(type_oid, text))
    }

    /// A copy in the current memory context.
    pub fn typed(&self) -> Typed {
        Typed::from_image(self.type_oid, &self.image)
    }

    /// The same under any settings.
    pub fn text(&self) -> String {
        types::to_text(self.typed())
    }

    /// The value as one of another base type.
    pub fn cast(&self, to: Oid) -> Result<Self> {
        if self.type_oid == to { Ok(self.clone()) } else { scratch(|| cast::apply(self.typed(), to, -1).map(Self::of)) }
    }
}
