//! Searches for retractions: homomorphisms that leave their own image where it is.
//!
//! An instance that is not a core has one. The search starts at one atom and spreads only through
//! nulls that move, so it never reads the rest of a block. It takes the most constrained atom
//! first, and on failure jumps back to the latest choice that is to blame, so that independent
//! pieces of a block do not multiply.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::lookup::Cursor;
use crate::query::Slot;
use crate::{Limit, NullId, Probe, Result, Store, Term};

/// Rows of the homomorphism table.
const MOST_ROWS: usize = 8;
/// Steps granted for further rows once there is one.
const STEPS_FOR_MORE_ROWS: u64 = 64;
/// Waiting atoms that compete to go next.
const WINDOW: usize = 192;
const STEPS_PER_PROBE: u64 = 32;

#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// The atom goes.
    Remove,
    /// The atom goes, onto this one.
    Onto(AtomId),
    /// This null of the atom goes.
    Move(NullId),
}

pub(super) struct Retraction {
    pub nulls: FxHashMap<NullId, Term>,
    /// The atoms that go, each with its image.
    pub atoms: Vec<(AtomId, AtomId)>,
}

/// The nulls that no retraction moves.
#[derive(Default)]
pub(super) struct Fixed {
    pub found: FxHashSet<NullId>,
    /// Holds all older nulls in place.
    pub before: Option<NullId>,
}

impl Fixed {
    pub fn contains(&self, null: NullId) -> bool {
        self.before.is_some_and(|first| null < first) || self.found.contains(&null)
    }

    /// What any image of the atom has.
    pub fn probe<S: Store>(&self, instance: &mut Instance<S>, id: AtomId) -> Result<Probe> {
        let may_fold = instance.folds_sql_nulls(id)?;
        let terms = instance.terms(id);
        let folds = instance.program.sql_null_folds(id.relation);
        let keyed = || instance.program.access(id.relation).keys_of(terms).next().is_some();
        let wanted = |(term, folds): (&Term, &bool)| match term {
            Term::Null(null) if !self.contains(*null) => None,
            Term::SqlNull if (*folds && may_fold) || keyed() => None,
            _ => Some(*term),
        };
        Ok(terms.iter().zip(folds).map(wanted).collect())
    }
}

/// The choice of an image for the atom at the same place in the agenda.
struct Level {
    /// `None` where the image is given.
    cursor: Option<Cursor>,
    image: Option<AtomId>,
    /// Where the atom stood in the agenda before it was chosen.
    came_from: usize,
    trail: usize,
    agenda: usize,
    /// Earlier levels that narrowed this choice.
    blamed: BTreeSet<usize>,
    /// A retraction was found below, so no earlier level may be skipped.
    fruitful: bool,
}

pub(super) struct Search<'s, 'a, S> {
    instance: &'s mut Instance<'a, S>,
    fixed: &'s Fixed,
    target: AtomId,
    goal: Goal,
    /// The atoms that need an image. The first `path` of them keep their order.
    agenda: Vec<AtomId>,
    path: usize,
    on_agenda: FxHashSet<AtomId>,
    levels: Vec<Level>,
    /// Each null's image, and the level that chose it.
    images: FxHashMap<NullId, (Slot, usize)>,
    trail: Vec<NullId>,
    pub steps: u64,
}

impl<'s, 'a, S: Store> Search<'s, 'a, S> {
    /// `path` leads through shared nulls to the atom of the goal, which is its last.
    pub fn new(instance: &'s mut Instance<'a, S>, fixed: &'s Fixed, path: Vec<AtomId>, goal: Goal) -> Self {
        let (levels, images, trail) = Default::default();
        let (target, on_agenda) = (path[path.len() - 1], path.iter().copied().collect());
        Self {
            instance,
            fixed,
            target,
            goal,
            path: path.len(),
            agenda: path,
            on_agenda,
            levels,
            images,
            trail,
            steps: 0,
        }
    }

    /// A few retractions that meet the goal; none if there is none. One is enough unless the caller is `choosy`, or
    /// it matters to a row which other it folds onto.
    pub fn run(&mut self, mut budget: u64, choosy: bool) -> Result<Vec<Retraction>> {
        let mut found = Vec::new();
        self.descend()?;
        while !self.levels.is_empty() && found.len() < MOST_ROWS {
            let probes = self.instance.stats.probes;
            let advanced = self.advance()?;
            self.steps += 1 + (self.instance.stats.probes - probes) * STEPS_PER_PROBE;
            if self.steps > budget {
                if found.is_empty() {
                    return Err(Limit::SearchSteps(self.instance.limits.max_search_steps).into());
                }
                break;
            }
            match advanced {
                None => self.jump_back(),
                Some(false) => {}
                Some(true) if self.levels.len() < self.agenda.len() => self.descend()?,
                Some(true) => {
                    found.push(self.retraction());
                    let is_bare = |id: &AtomId| {
                        let relation = self.instance.program.relation(id.relation);
                        relation.keys.is_empty() && !relation.carries_more()
                    };
                    if !choosy && self.agenda.iter().all(is_bare) {
                        break;
                    }
                    budget = budget.min(self.steps + STEPS_FOR_MORE_ROWS);
                    self.levels.iter_mut().for_each(|level| level.fruitful = true);
                }
            }
        }
        Ok(found)
    }

    fn retraction(&self) -> Retraction {
        let moved = |(null, (image, _)): (&NullId, &(Slot, usize))| {
            image.term().filter(|term| *term != Term::Null(*null)).map(|term| (*null, term))
        };
        let mapped = self.agenda.iter().zip(&self.levels).filter_map(|(atom, level)| Some((*atom, level.image?)));
        Retraction {
            nulls: self.images.iter().filter_map(moved).collect(),
            atoms: mapped.filter(|(atom, image)| atom != image).collect(),
        }
    }

    /// Of the waiting atoms, one with nothing left to choose, or else with the most known.
    fn most_constrained(&mut self) -> usize {
        let first = self.levels.len();
        let mut best = (0, first);
        for index in first..self.agenda.len().min(first + WINDOW) {
            let terms = self.instance.terms(self.agenda[index]);
            let open =
                |term: &&Term| term.null().is_some_and(|n| !self.images.contains_key(&n) && !self.fixed.contains(n));
            let open = terms.iter().filter(open).count();
            self.steps += u64::from(index % 8 == 7);
            if open == 0 {
                return index;
            } else if terms.len() - open > best.0 {
                best = (terms.len() - open, index);
            }
        }
        best.1
    }

    fn descend(&mut self) -> Result<()> {
        let depth = self.levels.len();
        let came_from = if depth < self.path { depth } else { self.most_constrained() };
        self.agenda.swap(depth, came_from);
        let atom = self.agenda[depth];
        let mut probe = self.fixed.probe(self.instance, atom)?;
        let mut blamed = BTreeSet::new();
        for (wanted, term) in probe.iter_mut().zip(self.instance.terms(atom)) {
            if let Some((image, level)) = term.null().and_then(|null| self.images.get(&null)) {
                *wanted = image.term();
                blamed.insert(*level);
            }
        }
        let given = atom == self.target && matches!(self.goal, Goal::Onto(_));
        let cursor = (!given).then(|| self.instance.open(atom.relation, probe));
        let (trail, agenda) = (self.trail.len(), self.agenda.len());
        self.levels.push(Level { cursor, image: None, came_from, trail, agenda, blamed, fruitful: false });
        Ok(())
    }

    /// Takes back what the level's image implied.
    fn undo(&mut self, depth: usize) {
        let Level { trail, agenda, .. } = self.levels[depth];
        self.trail.drain(trail..).for_each(|null| _ = self.images.remove(&null));
        self.agenda.drain(agenda..).for_each(|atom| _ = self.on_agenda.remove(&atom));
    }

    fn pop(&mut self) -> Option<Level> {
        let depth = self.levels.len().checked_sub(1)?;
        self.undo(depth);
        self.agenda.swap(depth, self.levels[depth].came_from);
        self.levels.pop()
    }

    fn jump_back(&mut self) {
        let Some(mut failed) = self.pop().filter(|level| !level.fruitful) else { return };
        let keep = failed.blamed.pop_last().map_or(0, |culprit| culprit + 1);
        while self.levels.len() > keep && self.levels.last().is_some_and(|level| !level.fruitful) {
            self.pop();
        }
        if let Some(level) = self.levels.last_mut() {
            self.steps += failed.blamed.len() as u64 / 8;
            level.blamed.extend(failed.blamed);
        }
    }

    /// Tries the last level's next image, and says whether it fits; `None` if there is no more.
    fn advance(&mut self) -> Result<Option<bool>> {
        let depth = self.levels.len() - 1;
        self.undo(depth);
        let level = &mut self.levels[depth];
        level.image = match (&mut level.cursor, self.goal) {
            (Some(cursor), _) => self.instance.next(cursor)?,
            (None, Goal::Onto(image)) if level.image.is_none() => Some(image),
            (None, _) => None,
        };
        let Some(image) = level.image else { return Ok(None) };
        let may_fold = self.instance.folds_sql_nulls(self.agenda[depth])?;
        if !self.map(depth, image, may_fold) {
            return Ok(Some(false));
        }
        for index in self.levels[depth].trail..self.trail.len() {
            let null = self.trail[index];
            if self.moves(null) {
                let holders = self.instance.holders(null, usize::MAX)?;
                self.steps += holders.len() as u64 / 2;
                self.agenda.extend(holders.into_iter().filter(|holder| self.on_agenda.insert(*holder)));
            }
        }
        Ok(Some(true))
    }

    fn moves(&self, null: NullId) -> bool {
        self.images.get(&null).is_some_and(|(image, _)| *image != Slot::Is(Term::Null(null)))
    }

    fn assign(&mut self, depth: usize, null: NullId, image: Slot) -> bool {
        if self.fixed.contains(null) {
            return image == Slot::Is(Term::Null(null));
        }
        let (known, level) = *self.images.entry(null).or_insert_with(|| {
            self.trail.push(null);
            (image, depth)
        });
        if known != image && level != depth {
            self.levels[depth].blamed.insert(level);
        }
        known == image
    }

    /// With `may_fold`, the atom's SQL NULLs can take values in the columns that allow it.
    fn map(&mut self, depth: usize, image: AtomId, may_fold: bool) -> bool {
        let id = self.agenda[depth];
        let (from, to) = (self.instance.atom(id), self.instance.atom(image));
        let program = self.instance.program;
        let same_key = || program.key_probes(&from).any(|key| crate::term::fits(&key, &to.terms));
        let fits = from.terms.iter().zip(&to.terms).enumerate().all(|(column, (term, onto))| match *term {
            Term::Constant(_) => term == onto,
            Term::SqlNull => term == onto || (may_fold && program.sql_null_folds(id.relation)[column]) || same_key(),
            Term::Null(null) => self.assign(depth, null, Slot::of(*onto, image, column)),
        });
        // The image stays, and so do its nulls.
        if !fits || image == self.target || !to.nulls().all(|null| self.assign(depth, null, Slot::Is(Term::Null(null))))
        {
            return false;
        }
        match self.goal {
            Goal::Move(null) if id == self.target => self.moves(null),
            _ => id == self.target || id == image || from.nulls().any(|null| self.moves(null)),
        }
    }
}
