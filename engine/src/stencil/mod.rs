//! The outcome of a row that meets no stored one, worked out once and printed for each such row.
//!
//! The engine treats all constants alike, unless a constraint names one or compares two. So it is run once over an
//! empty store, on a row of stand-in constants. For a real row whose probes find nothing either, it would ask the same
//! questions and come to the same outcome. That outcome has at most one atom of each relation, so no order of values
//! decides anything, and nothing in it folds. Each probe binds a value of its own row, so rows that share none do not meet.

mod cutting;
mod numbering;

use crate::null_index::{may_be_image, record_alone};
use crate::{
    Atom, Backoff, Constants, Degree, Limits, NullId, NullIndex, Probe, Program, RelationId, Result, RuleId, Stats,
    Store, Term,
};
use numbering::Numbering;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::Rc;

const MOST_STENCILS: usize = 1024;
/// With more rows than this, it pays to ask whether a relation is empty.
const FEW_ROWS: usize = 8;

/// What the values are that start an update.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Seed {
    /// A row of a request.
    Asked(RelationId),
    /// A row that a statement has written.
    Written(RelationId),
    /// The frontier of a match of this constraint, whose body is stored.
    Match(RuleId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Asked,
    Written,
    /// With its constraint, as in [`Outcome::made`](crate::Outcome::made).
    Made(Option<RuleId>),
}

/// One new atom. Its constants stand for the seed's values, by their places.
pub struct Shape {
    pub atom: Atom,
    pub source: Source,
    /// For each column, whether a probe shows that no stored row has its constant there.
    is_own: Vec<bool>,
    /// If the null index gets the atom, the relation of its rider.
    entry: Option<Option<RelationId>>,
}

pub struct Stencil {
    /// In the order of their relations.
    pub shapes: Vec<Shape>,
    /// The probes that must find nothing.
    pub misses: Vec<(RelationId, Probe)>,
    /// Those to which no other writer may add an answer.
    relied_on: Vec<(RelationId, Probe)>,
    /// The places of the seed whose values must all differ.
    pub distinct: Vec<usize>,
    /// The number of new nulls for one row.
    pub nulls: usize,
    numbering: Numbering,
    /// The work for one row.
    pub stats: Stats,
    pub backoff: Backoff,
}

/// A seed, the places of its SQL NULLs as bits, and the bound on degrees.
type Name = (Seed, u64, Option<Degree>);

#[derive(Default)]
pub(crate) struct Stencils(RefCell<FxHashMap<Name, Option<Rc<Stencil>>>>);

/// `None` for a row with a marked null, or one too wide.
fn blanks(row: &[Term]) -> Option<u64> {
    let bit = |bits: u64, term: &Term| term.null().is_none().then_some(bits << 1 | u64::from(*term == Term::Blank));
    row.iter().rev().try_fold(0, bit).filter(|_| row.len() <= u64::BITS as usize)
}

impl Program {
    /// The one stencil for all these rows, if there is one and the limits allow for its outcome.
    pub fn stencil(&self, seed: Seed, rows: &[&[Term]], limits: Limits) -> Option<Rc<Stencil>> {
        let (first, mut known) = (*rows.first()?, self.stencils.0.borrow_mut());
        let bits = blanks(first).filter(|bits| rows[1..].iter().all(|row| blanks(row) == Some(*bits)))?;
        if known.len() >= MOST_STENCILS {
            known.clear();
        }
        let cut = || cutting::cut(self, seed, first, limits.max_degree).map(Rc::new);
        let stencil = known.entry((seed, bits, limits.max_degree)).or_insert_with(cut).clone();
        stencil.filter(|stencil| stencil.shapes.len() * rows.len() <= limits.max_changes)
    }
}

/// What a term of a stencil is for one row. `numbers` are those of its nulls, where they are not the stencil's own.
fn value(term: Term, row: &[Term], numbers: &[usize]) -> Term {
    match (term, term.null().and_then(|null| numbers.get(null.new_index()?))) {
        (Term::Constant(place), _) => row[place.0 as usize],
        (_, Some(number)) => Term::Null(NullId::nth_new(*number)),
        _ => term,
    }
}

fn filled(probe: &Probe, row: &[Term]) -> Probe {
    let mut probe = Probe::from_slice(probe);
    probe.iter_mut().flatten().for_each(|term| *term = value(*term, row, &[]));
    probe
}

impl Shape {
    fn print(&self, row: &[Term], numbers: &[usize]) -> Atom {
        let mut atom = self.atom.clone();
        atom.terms.iter_mut().for_each(|term| *term = value(*term, row, numbers));
        atom
    }

    /// Writes the entries of one of its atoms, whose nulls have their labels.
    pub fn index(
        &self,
        store: &mut impl NullIndex,
        program: &Program,
        constants: &Constants,
        atom: &Atom,
    ) -> Result<()> {
        self.entry.map_or(Ok(()), |rider| record_alone(store, program, constants, atom, rider))
    }
}

impl Stencil {
    fn are_distinct(&self, rows: &[&[Term]]) -> bool {
        let mut seen = FxHashSet::default();
        rows.len() * self.distinct.len() < 2
            || rows.iter().all(|row| self.distinct.iter().all(|at| seen.insert(row[*at])))
    }

    /// Whether this is the only probe that must find nothing for the row.
    pub fn asks_only(&self, row: &[Term], missed: (RelationId, &Probe)) -> bool {
        self.misses.iter().all(|(relation, probe)| (*relation, &filled(probe, row)) == missed)
    }

    /// The new atoms of these rows, in the order of the engine's outcome, if they meet nothing. The store then hears
    /// what that rests on. `missed` is a probe that is known to find nothing.
    pub fn print(
        &self,
        store: &mut impl Store,
        (program, constants): (&Program, &Constants),
        rows: &[&[Term]],
        missed: Option<(RelationId, &Probe)>,
    ) -> Result<Option<Vec<Atom>>> {
        let numbered = match rows {
            _ if !self.are_distinct(rows) => None,
            [_] => Some(Vec::new()),
            _ => self.numbering.apply(constants, rows, self.nulls),
        };
        let Some(numbers) = numbered else { return Ok(None) };
        for (relation, probe) in &self.misses {
            let mut probes = SmallVec::<[Probe; 1]>::new();
            if rows.len() > FEW_ROWS && store.size(*relation)? == 0 {
                probes.push(Probe::from_elem(None, probe.len()));
            } else {
                probes.extend(rows.iter().map(|row| filled(probe, row)).filter(|it| missed != Some((*relation, it))));
            }
            if !probes.is_empty() && !store.finds_none(*relation, &probes)? {
                return Ok(None);
            }
        }
        let mut atoms = Vec::with_capacity(self.shapes.len() * rows.len());
        for shape in &self.shapes {
            let is_pinned = program.access(shape.atom.relation).is_pinned;
            for (at, row) in rows.iter().enumerate() {
                store.tick()?;
                let atom = shape.print(row, &numbers[at * self.nulls..]);
                if !is_pinned && may_be_image(store, constants, &atom, &shape.is_own)? {
                    return Ok(None);
                }
                atoms.push(atom);
            }
            let first = atoms.len() - rows.len();
            atoms[first..].sort_by_cached_key(|atom| constants.order_key(&atom.terms));
        }
        for (relation, probe) in &self.relied_on {
            rows.iter().for_each(|row| store.rely_on_no_more(*relation, &filled(probe, row)));
        }
        Ok(Some(atoms))
    }
}
