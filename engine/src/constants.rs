//! The constants of one update, each kept once.
//!
//! Flat storage makes terms `Copy` and lets a cancelled update free its memory at once.

use std::cell::RefCell;

use hashbrown::HashTable;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Atom, ConstantId, NullId, Term};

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
    pub equal: Equality,
}

/// Compares two keys of the kind.
type Equality = fn(Kind, &[u8], &[u8]) -> bool;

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

/// All that hashes take of a term. It is the same in every process and release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Digest {
    Constant(u64),
    Null(NullId),
    SqlNull,
}

fn hash_of(key: &[u8], loose: Option<Loose>) -> u64 {
    loose.map_or_else(|| xxh3_64(key), |loose| loose.hash)
}

impl Digest {
    pub fn of(term: Term, constant: impl FnOnce(ConstantId) -> Self) -> Self {
        match term {
            Term::Constant(id) => constant(id),
            Term::Null(null) => Self::Null(null),
            Term::SqlNull => Self::SqlNull,
        }
    }

    /// That of the constant with this key, which need not be interned.
    pub fn of_key(key: &[u8], loose: Option<Loose>) -> Self {
        Self::Constant(hash_of(key, loose))
    }
}

/// What [`Constants::fingerprint`] gives for the terms of these digests.
pub fn fingerprint(digests: &[Digest]) -> u64 {
    hash_all(digests.iter().copied())
}

fn hash_all(digests: impl ExactSizeIterator<Item = Digest>) -> u64 {
    const WIDTH: usize = 9;
    let mut bytes = SmallVec::<[u8; 128]>::from_elem(0, digests.len() * WIDTH);
    for (bytes, digest) in bytes.chunks_exact_mut(WIDTH).zip(digests) {
        let (tag, number) = match digest {
            Digest::Constant(hash) => (0, hash),
            Digest::Null(null) => (1, null.number()),
            Digest::SqlNull => (2, 0),
        };
        bytes[0] = tag;
        bytes[1..].copy_from_slice(&number.to_be_bytes());
    }
    xxh3_64(&bytes)
}

struct Span {
    start: usize,
    key: u32,
    spelling: u32,
    kind: Kind,
    /// That of a loose value.
    equal: Option<Equality>,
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
        let hash = hash_of(key, loose);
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
                equal: loose.map(|loose| loose.equal),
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

    /// The atom with its constants, which are among `others`, interned here.
    pub fn copy_of(&self, atom: &Atom, others: &Self) -> Atom {
        let pool = others.0.borrow();
        let copy = |term: &Term| {
            let Term::Constant(id) = term else { return *term };
            let span = &pool.spans[id.0 as usize];
            let spelling = &pool.bytes[span.start + span.key as usize..][..span.spelling as usize];
            let loose = span.equal.map(|equal| Loose { hash: span.hash, equal });
            self.find_or_add(span.kind, span.key(&pool.bytes), spelling, loose)
        };
        Atom::new(atom.relation, atom.terms.iter().map(copy))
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
        hash_all(terms.iter().map(|term| self.digest(*term)))
    }

    /// The same from the keys themselves, which tells apart loose values whose own hashes collide.
    pub fn identity(&self, terms: &[Term]) -> u64 {
        let pool = self.0.borrow();
        let constant = |id: ConstantId| match &pool.spans[id.0 as usize] {
            span if span.equal.is_some() => Digest::of_key(span.key(&pool.bytes), None),
            span => Digest::Constant(span.hash),
        };
        hash_all(terms.iter().map(|term| Digest::of(*term, constant)))
    }

    /// Whether one of the terms is hashed by its type's own function, under which different values often hash alike.
    pub fn may_collide(&self, terms: &[Term]) -> bool {
        let pool = self.0.borrow();
        terms.iter().any(|term| matches!(term, Term::Constant(id) if pool.spans[id.0 as usize].equal.is_some()))
    }

    pub fn digest(&self, term: Term) -> Digest {
        Digest::of(term, |id| Digest::Constant(self.stable_hash(id)))
    }

    /// Sorts constants by key, then nulls by number, then SQL NULL.
    pub fn order_key(&self, terms: &[Term]) -> OrderKey {
        let mut key = OrderKey::new();
        self.spell_order(terms, |bytes| key.extend_from_slice(bytes));
        key
    }

    /// Gives that key to `put`, in pieces.
    pub(crate) fn spell_order(&self, terms: &[Term], mut put: impl FnMut(&[u8])) {
        let pool = self.0.borrow();
        for term in terms {
            match *term {
                Term::Constant(id) => {
                    put(&[1]);
                    put(pool.spans[id.0 as usize].key(&pool.bytes));
                    put(&[0]);
                }
                Term::Null(null) => {
                    put(&[2]);
                    put(&null.number().to_be_bytes());
                }
                Term::SqlNull => put(&[3]),
            }
        }
    }
}
