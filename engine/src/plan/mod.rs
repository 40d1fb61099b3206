//! Insert plans: the outcome of a new row that meets no stored row, worked out once and filled in for each such row.
//!
//! The engine treats all constants alike, unless a constraint names one or compares two. So:
//!
//! 1. `compile` runs the engine once over an empty store, on a row of parameters. The [`InsertPlan`] has the probes that the
//!    engine made and the atoms that it added.
//! 2. `execute` makes those probes with the values of real rows. If none finds anything, the engine would ask the same
//!    questions and come to the same outcome, so the plan's atoms are filled in.
//! 3. `numbering` gives the new nulls of several rows the numbers that the chase would.
//!
//! A plan has at most one atom of each relation, so no order of values decides anything, and nothing in it folds. Each probe
//! binds a value of its own row, so rows that share no value do not meet. In any other case the engine does the work.

mod compile;
mod execute;
mod numbering;

use std::cell::RefCell;
use std::rc::Rc;

pub use execute::{NewAtoms, NewRows, PlanOutcome, PlanStore};
use rustc_hash::FxHashMap;

use crate::{Atom, Degree, NullId, Probe, RelationId, RuleId, Term, Terms};

/// What the rows are that a plan starts from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Seed {
    /// Rows of a request.
    Asked(RelationId),
    /// Rows that a statement has written.
    Written(RelationId),
    /// The frontiers of this constraint's matches. Their bodies are stored, and their heads are known to be missing.
    Match(RuleId),
}

/// In its terms, constant number `n` is a parameter for the row's value in place `n`.
struct InsertPlan {
    /// The probes that must find nothing.
    probes: Vec<(RelationId, Probe)>,
    /// The probes to which no other writer may add an answer.
    relied_on: Vec<(RelationId, Probe)>,
    /// In the order of their relations.
    atoms: Vec<PlannedAtom>,
    /// The places of the row whose values must differ from each other, and from those of the other rows.
    distinct: Vec<usize>,
    /// The number of new nulls for one row, and the highest degree among them.
    nulls: usize,
    deepest: Degree,
    /// The matches that one row fires, unless those of several rows would mingle in an order that only the chase can tell.
    firings: Option<Vec<PlannedFiring>>,
    matches_fired: u64,
}

/// Who brings an atom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A request, so its row is still to be written.
    Asked,
    /// A statement, which has written its row.
    Written,
    /// A constraint. That is named if the atom has a unique key or SQL NULL, as in [`Outcome::made`](crate::Outcome::made).
    Made(Option<RuleId>),
}

struct PlannedAtom {
    atom: Atom,
    source: Source,
    /// The columns that it leaves unknown, and in which a default or a stand-in would matter to no constraint and no fold.
    fillable: Vec<usize>,
    /// For each column, whether a probe shows that no stored row has its constant there.
    is_own: Vec<bool>,
    /// If the null index gets the atom, the relation of its rider.
    entry: Option<Option<RelationId>>,
}

struct PlannedFiring {
    /// The chase fires matches in the order of their degrees, constraints and frontiers.
    stage: (Degree, RuleId),
    frontier: Terms,
    nulls: std::ops::Range<usize>,
}

/// A seed, and the places of its rows' SQL NULLs as bits.
type PlanKey = (Seed, u64);

/// The plans of a program. `None` says that only the engine can do that work.
#[derive(Default)]
pub(crate) struct Plans(RefCell<FxHashMap<PlanKey, Option<Rc<InsertPlan>>>>);

/// What a term of a plan is for one row. `numbers` are the numbers of that row's new nulls.
fn bind(term: Term, row: &[Term], numbers: &[usize]) -> Term {
    match term {
        Term::Constant(place) => row[place.0 as usize],
        Term::Null(null) => Term::Null(null.new_index().map_or(null, |index| NullId::nth_new(numbers[index]))),
        Term::SqlNull => term,
    }
}
