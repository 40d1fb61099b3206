//! The index of atoms that hold unknowns, which stands in for the paper's NullBucket.
//!
//! It answers two questions without a scan: in which columns a null occurs, and which stored atoms
//! might fold onto a new one. For the second, each atom has a key that spells out its constants.
//! Where these do not tell it from other atoms, as in a million `publication(_:n)`, the key goes on
//! through shared nulls to neighbours that do, such as `authors(Ann, _:n)`. A homomorphism keeps
//! constants and shared terms, so the same walk from the atom's image spells the same key.
//!
//! An atom that is only a label, as that one is, needs no key at all if it is indexed together with such a
//! neighbour: it rides on the neighbour's entry (`riders`).
//!
//! A walk need not rely on the keys that it misses: whoever adds an atom with unknowns looks for its
//! images, and relies on that.
//!
//! Keys are stored, so their format is fixed. Numbers are big-endian.
//!
//! ```text
//! pattern key = PATTERN relation(4) token* (STEP step token*)* END
//! token       = UNKNOWN | CONSTANT hash(4)             for each of the first 64 columns
//! step        = atom(1) column(2) relation(4) column(2)   from an earlier atom to a neighbour
//! use key     = USES relation(4) fingerprint(8)        the entry's pattern key mentions this atom
//! ```

mod lone;
mod read;
mod riders;
mod write;

use crate::atom_cache::AtomId;
use crate::{Constants, NullId, Place, RelationId, Term};

const PATTERN: u8 = 0;
const USES: u8 = 1;
const UNKNOWN: u8 = 0;
const CONSTANT: u8 = 1;
const END: u8 = 0;
const STEP: u8 = 1;
const STEP_BYTES: usize = 9;
const KEYED_COLUMNS: usize = 64;

pub(crate) use lone::{may_be_image, record_alone};
pub(crate) use read::{Generalisers, keyed_through};

/// An update's changes to the null index, once they are worked out.
#[derive(Default)]
pub(crate) struct IndexPlan {
    /// The atoms whose entries go.
    stale: Vec<AtomId>,
    /// The atoms that get new entries.
    missing: Vec<AtomId>,
}

fn start(tag: u8, relation: RelationId) -> Vec<u8> {
    let mut key = Vec::with_capacity(64);
    key.push(tag);
    key.extend(relation.0.to_be_bytes());
    key
}

fn use_key(relation: RelationId, fingerprint: u64) -> Vec<u8> {
    let mut key = start(USES, relation);
    key.extend(fingerprint.to_be_bytes());
    key
}

/// Whether a row with this key is an extra one. An atom has just one other row for each of its labels.
pub fn is_use_key(key: &[u8]) -> bool {
    key.first() == Some(&USES)
}

fn push_token(key: &mut Vec<u8>, constants: &Constants, term: Term) {
    match term {
        Term::Constant(id) => {
            key.push(CONSTANT);
            key.extend((constants.stable_hash(id) as u32).to_be_bytes());
        }
        Term::Null(_) | Term::SqlNull => key.push(UNKNOWN),
    }
}

/// From a column of the key's atom number `atom` to a neighbour with the same term at `to`.
#[derive(Clone, Copy)]
struct Step {
    atom: u8,
    column: u16,
    to: Place,
}

impl Step {
    fn push(self, key: &mut Vec<u8>) {
        key.extend([STEP, self.atom]);
        key.extend(self.column.to_be_bytes());
        key.extend(self.to.relation.0.to_be_bytes());
        key.extend(self.to.column.to_be_bytes());
    }

    fn parse(bytes: [u8; STEP_BYTES]) -> Self {
        let [atom, c0, c1, r0, r1, r2, r3, t0, t1] = bytes;
        let relation = RelationId(u32::from_be_bytes([r0, r1, r2, r3]));
        Self {
            atom,
            column: u16::from_be_bytes([c0, c1]),
            to: Place { relation, column: u16::from_be_bytes([t0, t1]) },
        }
    }
}

fn column_of(terms: &[Term], null: NullId) -> u16 {
    terms.iter().position(|term| *term == Term::Null(null)).expect("the atom holds the null") as u16
}
