//! The atoms that a deletion must never add.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::instance::Instance;
use crate::{Atom, NullId, Place, RelationId, Result, Selector, Store, Term, Wanted};

/// The same for two atoms exactly when they are isomorphic.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Shape(Atom);

impl Shape {
    /// Names each unknown by the first column that has it.
    fn of(atom: &Atom) -> Self {
        let term = |(column, term): (usize, &Term)| match term {
            Term::Constant(_) => *term,
            Term::SqlNull => Term::Null(NullId::nth_new(column)),
            Term::Null(_) => Term::Null(NullId::nth_new(atom.terms.iter().position(|t| t == term).unwrap_or(column))),
        };
        Self(Atom::new(atom.relation, atom.terms.iter().enumerate().map(term)))
    }
}

/// The selectors that give terms in the same columns, by those terms.
type Group = (Vec<bool>, FxHashMap<crate::Probe, SmallVec<[Selector; 1]>>);

#[derive(Default)]
pub(super) struct Barred {
    shapes: FxHashSet<Shape>,
    requested: FxHashMap<RelationId, Vec<Group>>,
    made_up: FxHashMap<Place, Option<Term>>,
}

impl Barred {
    pub fn add_selector(&mut self, selector: Selector) {
        let given: Vec<bool> = selector.columns.iter().map(|wanted| matches!(wanted, Wanted::Is(_))).collect();
        let groups = self.requested.entry(selector.relation).or_default();
        let at = groups.iter().position(|group| group.0 == given).unwrap_or_else(|| {
            groups.push((given, FxHashMap::default()));
            groups.len() - 1
        });
        groups[at].1.entry(selector.probe()).or_default().push(selector);
    }

    /// False if the shape was barred already.
    pub fn add_shape(&mut self, shape: Shape) -> bool {
        self.shapes.insert(shape)
    }

    /// The atom with the defaults and stand-ins that its row would get.
    pub fn as_written<S: Store>(&mut self, instance: &mut Instance<S>, atom: &Atom) -> Result<Atom> {
        let mut written = atom.clone();
        for (at, column) in instance.program.relation(atom.relation).columns.iter().enumerate() {
            if atom.terms[at] == Term::SqlNull && (!column.nullable || column.has_stand_in) {
                let place = Place { relation: atom.relation, column: at as u16 };
                let value =
                    self.made_up.get(&place).map_or_else(|| instance.store.made_up(place), |known| Ok(*known))?;
                self.made_up.insert(place, value);
                written.terms[at] = value.unwrap_or(Term::SqlNull);
            }
        }
        Ok(written)
    }

    pub fn shape<S: Store>(&mut self, instance: &mut Instance<S>, atom: &Atom) -> Result<Shape> {
        Ok(Shape::of(&self.as_written(instance, atom)?))
    }

    pub fn contains<S: Store>(&mut self, instance: &mut Instance<S>, atom: &Atom) -> Result<bool> {
        let written = self.as_written(instance, atom)?;
        Ok(self.has(atom) || (written != *atom && self.has(&written)))
    }

    fn has(&self, atom: &Atom) -> bool {
        let selects = |(given, selectors): &Group| {
            let probe: crate::Probe =
                given.iter().zip(&atom.terms).map(|(given, term)| given.then_some(*term)).collect();
            selectors.get(&probe).is_some_and(|found| found.iter().any(|selector| selector.selects(&atom.terms)))
        };
        self.shapes.contains(&Shape::of(atom))
            || self.requested.get(&atom.relation).is_some_and(|groups| groups.iter().any(selects))
    }
}
