//! The atoms that one row of a deletion request stands for.

use crate::{Probe, RelationId, Term};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Wanted {
    Any,
    Is(Term),
    AnyNull,
    /// Any null: the same one wherever the number is the same, and another where it is not.
    Named(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Selector {
    pub relation: RelationId,
    pub columns: Vec<Wanted>,
}

impl Selector {
    pub(crate) fn probe(&self) -> Probe {
        self.columns.iter().map(|wanted| if let Wanted::Is(term) = wanted { Some(*term) } else { None }).collect()
    }

    pub fn selects(&self, terms: &[Term]) -> bool {
        let cells = || self.columns.iter().zip(terms);
        cells().enumerate().all(|(column, (wanted, term))| match wanted {
            Wanted::Any => true,
            Wanted::Is(wanted) => wanted == term,
            Wanted::AnyNull => !term.is_constant(),
            Wanted::Named(name) => {
                let agrees = |(other, other_term): (&Wanted, &Term)| match other {
                    Wanted::Named(other) => (other == name) == (other_term == term && *term != Term::SqlNull),
                    _ => true,
                };
                !term.is_constant() && cells().take(column).all(agrees)
            }
        })
    }
}
