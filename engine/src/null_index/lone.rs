//! The null index for a new atom that has no stored neighbour, and needs no instance around it.

use super::{END, KEYED_COLUMNS, PATTERN, push_token, start};
use crate::{Atom, Constants, Entry, NullIndex, Program, RelationId, Result, Store, Term};

/// A walk that takes more is left to the engine, which has better means.
const MOST_SEEKS: usize = 32;

/// False only if no stored atom can fold onto this one, whose nulls are new. `is_own` tells the columns in which no
/// stored row has its constant. It follows keys as [`Generalisers`](super::Generalisers) does, to the end of their first atom.
pub(crate) fn may_be_image(
    store: &mut impl Store,
    constants: &Constants,
    atom: &Atom,
    is_own: &[bool],
) -> Result<bool> {
    let mut walk = Walk { key: start(PATTERN, atom.relation), seeks: 0, constants, terms: &atom.terms, is_own };
    Ok(walk.goes_on(store, 0)?
        || (matches!(atom.terms[..], [Term::Constant(_)]) && !store.carriers(atom.relation)?.is_empty()))
}

struct Walk<'a> {
    key: Vec<u8>,
    seeks: usize,
    constants: &'a Constants,
    terms: &'a [Term],
    is_own: &'a [bool],
}

impl Walk<'_> {
    /// Whether a stored key goes on from this one with a more general term in each further column.
    fn goes_on(&mut self, store: &mut impl Store, column: usize) -> Result<bool> {
        self.seeks += 1;
        if !store.first_key(&self.key)?.is_some_and(|first| first.starts_with(&self.key)) {
            return Ok(false);
        }
        let is_open = column < KEYED_COLUMNS && self.seeks < MOST_SEEKS;
        let Some(&term) = self.terms.get(column).filter(|_| is_open) else { return Ok(true) };
        let (length, is_spelled) = (self.key.len(), term.is_constant() && !self.is_own[column]);
        for token in [Term::SqlNull].into_iter().chain(is_spelled.then_some(term)) {
            push_token(&mut self.key, self.constants, token);
            if self.goes_on(store, column + 1)? {
                return Ok(true);
            }
            self.key.truncate(length);
        }
        Ok(false)
    }
}

/// Records an atom that its own constants, or its unique key, tell from all others.
pub(crate) fn record_alone(
    store: &mut impl NullIndex,
    program: &Program,
    constants: &Constants,
    atom: &Atom,
    mut rider: Option<RelationId>,
) -> Result<()> {
    let mut key = (!program.access(atom.relation).is_pinned).then(|| {
        let mut key = start(PATTERN, atom.relation);
        atom.terms.iter().take(KEYED_COLUMNS).for_each(|term| push_token(&mut key, constants, *term));
        key.push(END);
        key
    });
    Entry::all_of(atom, constants)
        .into_iter()
        .try_for_each(|entry| store.record(entry, key.take().as_deref(), rider.take()))
}
