//! The constants of one update, each kept once.
//!
//! Flat storage makes terms `Copy` and lets a cancelled update free its memory at once.

use crate::{ConstantId, Term};
use hashbrown::HashTable;
use smallvec::SmallVec;
use std::cell::RefCell;
use xxhash_rust::xxh3::xxh3_64;

/// Room for the constants of a typical row, so that a small update never grows its pool.
const FIRST_CONSTANTS: usize = 14;
const FIRST_BYTES: usize = 256;

/// A family of types whose values can be equal. The store decides what the numbers mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u32);

/// A constant outside any update.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub kind: Kind,
    /// The same bytes for all equal values of a kind, unless the value is `loose`.
    pub key: Vec<u8>,
    /// How to write the value where the key loses something, as `1.00` is keyed `1`; else empty.
    pub spelling: Vec<u8>,
    pub loose: Option<Loose>,
}

/// For a value whose equals can have other keys, as `1 day` has `24 hours`: how to tell them.
#[derive(Clone, Copy, Debug)]
pub struct Loose {
    /// The same for equal values, in every process and release.
    pub hash: u64,
    /// Compares two keys of the kind.
    pub equal: fn(Kind, &[u8], &[u8]) -> bool,
}

impl PartialEq for Loose {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Eq for Loose {}

impl std::hash::Hash for Loose {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

struct Span {
    start: usize,
    key: u32,
    spelling: u32,
    kind: Kind,
    is_loose: bool,
    hash: u64,
}

#[derive(Default)]
struct Pool {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    ids: HashTable<u32>,
}

impl Span {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..][..self.key as usize]
    }
}

/// Sorts terms by value, so that no result depends on the order in which rows were read.
pub(crate) type OrderKey = SmallVec<[u8; 24]>;

#[derive(Default)]
pub struct Constants(RefCell<Pool>);

impl Constants {
    /// The constant with this key. Of equal values, the first spelling stays.
    pub fn intern(&self, kind: Kind, key: &[u8], spelling: &[u8]) -> Term {
        self.find_or_add(kind, key, spelling, None)
    }

    fn find_or_add(&self, kind: Kind, key: &[u8], spelling: &[u8], loose: Option<Loose>) -> Term {
        let Pool { bytes, spans, ids } = &mut *self.0.borrow_mut();
        let hash = loose.map_or_else(|| xxh3_64(key), |loose| loose.hash);
        let same = |id: &u32| {
            let (span, other) = (&spans[*id as usize], spans[*id as usize].key(bytes));
            span.kind == kind
                && span.hash == hash
                && (other == key || loose.is_some_and(|loose| (loose.equal)(kind, key, other)))
        };
        let id = ids.find(hash, same).copied().unwrap_or_else(|| {
            let id = spans.len() as u32;
            let start = bytes.len();
            if id == 0 {
                bytes.reserve(FIRST_BYTES);
                spans.reserve(FIRST_CONSTANTS);
                *ids = HashTable::with_capacity(FIRST_CONSTANTS);
            }
            spans.push(Span {
                start,
                key: key.len() as u32,
                spelling: spelling.len() as u32,
                kind,
                is_loose: loose.is_some(),
                hash,
            });
            bytes.extend_from_slice(key);
            bytes.extend_from_slice(spelling);
            ids.insert_unique(hash, id, |id| spans[*id as usize].hash);
            id
        });
        Term::Constant(ConstantId(id))
    }

    /// The size of all keys and spellings.
    pub fn bytes(&self) -> usize {
        self.0.borrow().bytes.len()
    }

    pub fn term(&self, value: &Value) -> Term {
        self.find_or_add(value.kind, &value.key, &value.spelling, value.loose)
    }

    /// Shows the constant's spelling, or its key if it has none, to `read`, which must not intern.
    pub fn read<T>(&self, id: ConstantId, read: impl FnOnce(Kind, &[u8]) -> T) -> T {
        let pool = self.0.borrow();
        let span = &pool.spans[id.0 as usize];
        match span.spelling as usize {
            0 => read(span.kind, span.key(&pool.bytes)),
            length => read(span.kind, &pool.bytes[span.start + span.key as usize..][..length]),
        }
    }

    /// A hash of the key that is the same in every process and release.
    pub(crate) fn stable_hash(&self, id: ConstantId) -> u64 {
        self.0.borrow().spans[id.0 as usize].hash
    }

    /// A hash of the terms that is the same in every process and release.
    pub fn fingerprint(&self, terms: &[Term]) -> u64 {
        self.hash_with(terms, |id| self.stable_hash(id))
    }

    /// The same from the keys themselves, which tells apart loose values whose own hashes collide.
    pub fn identity(&self, terms: &[Term]) -> u64 {
        let pool = self.0.borrow();
        self.hash_with(terms, |id| match &pool.spans[id.0 as usize] {
            span if span.is_loose => xxh3_64(span.key(&pool.bytes)),
            span => span.hash,
        })
    }

    fn hash_with(&self, terms: &[Term], constant: impl Fn(ConstantId) -> u64) -> u64 {
        let mut bytes = SmallVec::<[u8; 128]>::new();
        for term in terms {
            let (tag, number) = match *term {
                Term::Constant(id) => (0, constant(id)),
                Term::Null(null) => (1, null.number()),
                Term::Blank => (2, 0),
            };
            bytes.push(tag);
            bytes.extend_from_slice(&number.to_be_bytes());
        }
        xxh3_64(&bytes)
    }

    /// Sorts constants by key, then nulls by number, then SQL NULL.
    pub fn order_key(&self, terms: &[Term]) -> OrderKey {
        let pool = self.0.borrow();
        let mut key = OrderKey::new();
        for term in terms {
            match *term {
                Term::Constant(id) => {
                    key.push(1);
                    key.extend_from_slice(pool.spans[id.0 as usize].key(&pool.bytes));
                    key.push(0);
                }
                Term::Null(null) => {
                    key.push(2);
                    key.extend_from_slice(&null.number().to_be_bytes());
                }
                Term::Blank => key.push(3),
            }
        }
        key
    }
}
