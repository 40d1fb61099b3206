//! Finds the matches of a body or a head.
//!
//! After each atom the rest is split into parts that share no unbound variable. A part that binds
//! nothing wanted needs one witness only, and long queries remember each part's answers, so that
//! a body of hundreds of atoms does not cost a product of their choices.

use crate::instance::{AtomId, FEW, GROWTH, Instance, has_new_null};
use crate::{Atom, Condition, Degree, Pattern, Probe, Result, Store, Term, Terms, Variable};
use rustc_hash::{FxHashMap, FxHashSet};
use smallbitvec::SmallBitVec;
use smallvec::SmallVec;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// Atoms that compete to go next.
const MOST_CHOICES: usize = 4;
/// Shorter queries never meet a part twice often enough to gain from remembering it.
const REMEMBER_FROM_ATOMS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Slot {
    Free,
    /// A copy of SQL NULL: any value will do.
    Any,
    Is(Term),
    /// The SQL NULL in this column of this atom, and no other.
    Cell(AtomId, u16),
}

impl Slot {
    pub fn of(term: Term, id: AtomId, column: usize) -> Self {
        if term == Term::Blank { Self::Cell(id, column as u16) } else { Self::Is(term) }
    }

    pub fn term(self) -> Option<Term> {
        match self {
            Self::Free | Self::Any => None,
            Self::Is(term) => Some(term),
            Self::Cell(..) => Some(Term::Blank),
        }
    }
}

pub(crate) type Binding = SmallVec<[Slot; 6]>;

impl Pattern {
    pub(crate) fn probe(&self, binding: &Binding) -> Probe {
        self.variables.iter().map(|variable| binding[*variable].term()).collect()
    }

    /// The atom under a binding; what is not bound to a term is SQL NULL.
    pub(crate) fn atom(&self, binding: &Binding) -> Atom {
        Atom { relation: self.relation, terms: project(binding, &self.variables) }
    }
}

pub(crate) fn project(binding: &Binding, variables: &[Variable]) -> Terms {
    let mut terms = Terms::from_elem(Term::Blank, variables.len());
    for (term, variable) in terms.iter_mut().zip(variables) {
        *term = binding[*variable].term().unwrap_or(Term::Blank);
    }
    terms
}

/// In a body SQL NULL joins with nothing; in a head it is one unknown, equal to itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Body,
    /// The body of equalities. Of independent parts it takes each answer once, not each combination: that equates as much.
    Strict,
    Head,
}

type Parts = Rc<[Rc<Part>]>;
/// A part's atoms and context.
type PartName = (SmallBitVec, Vec<Variable>);

/// Atoms connected through unbound variables, directly or by conditions.
struct Part {
    atoms: Vec<u16>,
    /// Its variables that are bound when it is reached.
    context: Vec<Variable>,
    /// The wanted variables that it binds.
    outputs: Vec<Variable>,
    /// The atoms that may go first, each with the parts that are left after it.
    choices: Vec<(u16, OnceCell<Parts>)>,
}

pub(crate) struct Query {
    atoms: Vec<Pattern>,
    conditions: Vec<Condition>,
    side: Side,
    pub wanted: Vec<Variable>,
    /// For each variable, the atom of each of its uses.
    uses: Vec<Vec<u16>>,
    parts: RefCell<FxHashMap<PartName, Rc<Part>>>,
    starts: RefCell<FxHashMap<(Option<usize>, SmallBitVec), Parts>>,
}

impl Query {
    pub fn new(atoms: Vec<Pattern>, side: Side, wanted: Vec<Variable>, variable_count: usize) -> Self {
        let mut uses = vec![Vec::new(); variable_count];
        for (index, pattern) in atoms.iter().enumerate() {
            pattern.variables.iter().for_each(|variable| uses[*variable].push(index as u16));
        }
        let (conditions, parts, starts) = Default::default();
        Self { atoms, conditions, side, wanted, uses, parts, starts }
    }

    pub fn with(self, conditions: &[Condition]) -> Self {
        Self { conditions: conditions.into(), ..self }
    }

    /// Whether the conditions hold whose sides are bound.
    pub fn may_hold<S: Store>(&self, instance: &mut Instance<S>, binding: &Binding) -> Result<bool> {
        self.conditions.iter().try_fold(true, |all, condition| Ok(all && condition.may_hold(instance, binding)?))
    }

    /// The variables that conditions compare with this one, and itself if there are any.
    fn compared_with(&self, variable: Variable) -> impl Iterator<Item = Variable> {
        self.conditions.iter().filter(move |it| it.sides.contains(&variable)).flat_map(|condition| condition.sides)
    }

    /// The number of its atoms.
    pub fn len(&self) -> usize {
        self.atoms.len()
    }

    /// Binds the variables of atom number `index` to the terms of `id`; false if they do not fit.
    pub fn bind(&self, index: usize, id: AtomId, terms: &[Term], binding: &mut Binding) -> bool {
        self.atoms[index].variables.iter().zip(terms).enumerate().all(|(column, (variable, term))| {
            let found = match self.side {
                Side::Head => Slot::of(*term, id, column),
                _ if *term == Term::Blank && self.uses[*variable].len() > 1 => return false,
                _ => Slot::Is(*term),
            };
            if binding[*variable] == Slot::Free {
                binding[*variable] = found;
            }
            binding[*variable] == found || binding[*variable] == Slot::Any
        })
    }

    /// The distinct values of the wanted variables, over all matches that extend the binding.
    /// Atom number `seed` is matched already.
    pub fn matches<S: Store>(
        &self,
        instance: &mut Instance<S>,
        binding: &mut Binding,
        seed: Option<usize>,
    ) -> Result<Vec<Terms>> {
        let mut found = Vec::new();
        let parts = self.start(binding, seed);
        if self.may_hold(instance, binding)? {
            let mut matcher = Matcher::new(self, instance, binding, Degree::MAX);
            matcher.each(&parts, &self.wanted, &mut |terms| found.push(terms))?;
        }
        Ok(found)
    }

    /// The same for equalities, whose matches the caller links. A part's answers are all equal after that, so one of them
    /// stands for all in later matches.
    pub fn links<S: Store>(
        &self,
        instance: &mut Instance<S>,
        binding: &mut Binding,
        seed: usize,
        linked: &mut Linked,
    ) -> Result<Vec<Terms>> {
        let (parts, mut found) = (self.start(binding, Some(seed)), Vec::new());
        let mut matcher = Matcher::new(self, instance, binding, Degree::MAX);
        // Beside a lone part the caller's groups do as much.
        matcher.remembers |= parts.len() > 1;
        let visits = Vec::from_iter(parts.iter().filter_map(|part| matcher.visit(part)));
        matcher.answered.extend(visits.iter().filter_map(|visit| Some((visit.clone(), linked.0.get(visit)?.clone()))));
        matcher.each(&parts, &self.wanted, &mut |terms| found.push(terms))?;
        for visit in visits.into_iter().filter(|_| !found.is_empty()) {
            let answers = matcher.answered.get(&visit).filter(|answers| answers.len() > 1);
            linked.0.extend(answers.map(|answers| (visit, Rc::new(answers[..1].to_vec()))));
        }
        Ok(found)
    }

    /// Extends the binding to one match whose atoms are at most `depth` deep, if there is one.
    pub fn extend<S: Store>(&self, instance: &mut Instance<S>, binding: &mut Binding, depth: Degree) -> Result<bool> {
        let parts = self.start(binding, None);
        Ok(self.may_hold(instance, binding)?
            && instance.witnessed(|instance| Matcher::new(self, instance, binding, depth).all_hold(&parts))?)
    }

    pub fn holds<S: Store>(&self, instance: &mut Instance<S>, mut binding: Binding) -> Result<bool> {
        self.extend(instance, &mut binding, Degree::MAX)
    }

    fn start(&self, binding: &Binding, seed: Option<usize>) -> Parts {
        let bound: SmallBitVec = binding.iter().map(|slot| *slot != Slot::Free).collect();
        let mut starts = self.starts.borrow_mut();
        let parts = starts.entry((seed, bound)).or_insert_with_key(|(_, bound)| {
            let rest = (0..self.atoms.len()).filter(|index| Some(*index) != seed);
            self.split(&rest.map(|index| index as u16).collect::<Vec<_>>(), bound)
        });
        parts.clone()
    }

    fn split(&self, atoms: &[u16], bound: &SmallBitVec) -> Parts {
        let mut seen = SmallBitVec::from_elem(self.atoms.len(), false);
        let mut followed = bound.clone();
        let mut parts = Vec::new();
        for first in atoms {
            let mut members = SmallBitVec::from_elem(self.atoms.len(), false);
            let mut pending = vec![*first];
            while let Some(atom) = pending.pop() {
                if !seen[atom as usize] {
                    seen.set(atom as usize, true);
                    members.set(atom as usize, true);
                    for variable in &self.atoms[atom as usize].variables {
                        if !followed[*variable] {
                            followed.set(*variable, true);
                            pending.extend(&self.uses[*variable]);
                            let tied = self.compared_with(*variable).filter(|other| !bound[*other]);
                            pending.extend(tied.flat_map(|other| &self.uses[other]));
                        }
                    }
                }
            }
            if !members.all_false() {
                parts.push(self.part(members, bound));
            }
        }
        // Mere checks go first, small ones before large ones.
        parts.sort_by_key(|part| (!part.outputs.is_empty(), part.atoms.len()));
        parts.into()
    }

    fn part(&self, members: SmallBitVec, bound: &SmallBitVec) -> Rc<Part> {
        let atoms: Vec<u16> = (0..members.len()).filter(|index| members[*index]).map(|index| index as u16).collect();
        let variables = |atom: &u16| self.atoms[*atom as usize].variables.iter().copied();
        let mut all: Vec<Variable> = atoms.iter().flat_map(variables).collect();
        let is_joined = all.iter().any(|variable| bound[*variable]);
        all.extend(atoms.iter().flat_map(variables).filter(|it| !bound[*it]).flat_map(|it| self.compared_with(it)));
        all.sort_unstable();
        all.dedup();
        let (context, mut outputs): (Vec<_>, Vec<_>) = all.into_iter().partition(|variable| bound[*variable]);
        let mut parts = self.parts.borrow_mut();
        let part = parts.entry((members, context.clone())).or_insert_with(|| {
            outputs.retain(|variable| self.wanted.binary_search(variable).is_ok());
            let bound_count = |atom: &u16| variables(atom).filter(|variable| bound[*variable]).count();
            let mut choices = atoms.clone();
            choices.retain(|atom| !is_joined || bound_count(atom) > 0);
            choices.sort_by_key(|atom| std::cmp::Reverse(bound_count(atom)));
            let choices = choices.into_iter().take(MOST_CHOICES).map(|atom| (atom, OnceCell::new())).collect();
            Rc::new(Part { atoms, context, outputs, choices })
        });
        part.clone()
    }

    fn after<'p>(&self, part: &'p Part, choice: usize) -> &'p Parts {
        let (first, rest) = &part.choices[choice];
        rest.get_or_init(|| {
            let mut bound = SmallBitVec::from_elem(self.uses.len(), false);
            part.context.iter().chain(&self.atoms[*first as usize].variables).for_each(|v| bound.set(*v, true));
            self.split(&part.atoms.iter().copied().filter(|atom| atom != first).collect::<Vec<_>>(), &bound)
        })
    }
}

/// A part and the values of its context.
type Visit = (*const Part, Binding);

/// One answer of each part whose answers are all linked.
#[derive(Default)]
pub(crate) struct Linked(FxHashMap<Visit, Rc<Vec<Terms>>>);

struct Matcher<'m, 'a, S> {
    query: &'m Query,
    instance: &'m mut Instance<'a, S>,
    binding: &'m mut Binding,
    depth: Degree,
    remembers: bool,
    trail: SmallVec<[Variable; 8]>,
    failed: FxHashSet<Visit>,
    answered: FxHashMap<Visit, Rc<Vec<Terms>>>,
}

impl<'m, 'a, S: Store> Matcher<'m, 'a, S> {
    fn new(query: &'m Query, instance: &'m mut Instance<'a, S>, binding: &'m mut Binding, depth: Degree) -> Self {
        let (trail, failed, answered) = Default::default();
        Self {
            query,
            instance,
            binding,
            depth,
            remembers: query.atoms.len() >= REMEMBER_FROM_ATOMS,
            trail,
            failed,
            answered,
        }
    }

    fn undo(&mut self, mark: usize) {
        self.trail.drain(mark..).for_each(|variable| self.binding[variable] = Slot::Free);
    }

    fn visit(&self, part: &Part) -> Option<Visit> {
        let context = || part.context.iter().map(|variable| self.binding[*variable]).collect();
        self.remembers.then(|| (std::ptr::from_ref(part), context()))
    }

    /// Races the choices with growing limits, so that a hub costs no more than its best rival.
    fn choose(&mut self, part: &Part) -> Result<usize> {
        let mut limit = FEW;
        while part.choices.len() > 1 {
            // The atoms of a new null are all in memory, so those choices race first.
            for is_free in [true, false] {
                for (choice, (atom, _)) in part.choices.iter().enumerate() {
                    let pattern = &self.query.atoms[*atom as usize];
                    let probe = pattern.probe(self.binding);
                    if has_new_null(&probe) == is_free && self.instance.fewer_than(limit, pattern.relation, probe)? {
                        return Ok(choice);
                    }
                }
            }
            // One witness is enough for a check, and among so many it is likely to come soon.
            if part.outputs.is_empty() && limit > FEW * GROWTH {
                break;
            }
            limit *= GROWTH;
        }
        Ok(0)
    }

    /// Binds the part's first atom in each possible way, until `then` returns true.
    fn try_first(&mut self, part: &Part, mut then: impl FnMut(&mut Self, &Parts) -> Result<bool>) -> Result<bool> {
        let choice = self.choose(part)?;
        let index = part.choices[choice].0 as usize;
        let pattern = &self.query.atoms[index];
        let mut cursor = self.instance.open(pattern.relation, pattern.probe(self.binding));
        let mark = self.trail.len();
        while let Some(id) = self.instance.next(&mut cursor)? {
            let terms = self.instance.terms(id);
            self.trail.extend(pattern.variables.iter().copied().filter(|v| self.binding[*v] == Slot::Free));
            if (self.depth == Degree::MAX || self.instance.depth(terms) <= self.depth)
                && self.query.bind(index, id, terms, self.binding)
                && self.query.may_hold(self.instance, self.binding)?
                && then(self, self.query.after(part, choice))?
            {
                return Ok(true);
            }
            self.undo(mark);
        }
        Ok(false)
    }

    /// On success the witness stays bound.
    fn all_hold(&mut self, parts: &[Rc<Part>]) -> Result<bool> {
        for part in parts {
            let visit = self.visit(part);
            if visit.as_ref().is_some_and(|visit| self.failed.contains(visit))
                || !self.try_first(part, |matcher, rest| matcher.all_hold(rest))?
            {
                self.failed.extend(visit);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn answers(&mut self, part: &Part) -> Result<Rc<Vec<Terms>>> {
        let visit = self.visit(part);
        if let Some(known) = visit.as_ref().and_then(|visit| self.answered.get(visit)) {
            return Ok(known.clone());
        }
        let mut found = FxHashSet::default();
        self.try_first(part, |matcher, rest| {
            matcher.each(rest, &part.outputs, &mut |terms| _ = found.insert(terms))?;
            Ok(false)
        })?;
        let found = Rc::new(Vec::from_iter(found));
        self.answered.extend(visit.map(|visit| (visit, found.clone())));
        Ok(found)
    }

    /// Emits the values of `outputs` for each combination of the parts' answers.
    fn each(&mut self, parts: &[Rc<Part>], outputs: &[Variable], emit: &mut dyn FnMut(Terms)) -> Result<()> {
        let (checks, lists) = parts.split_at(parts.partition_point(|part| part.outputs.is_empty()));
        let mark = self.trail.len();
        let hold = self.all_hold(checks)?;
        self.undo(mark);
        let mut answers = Vec::new();
        let mut combinations = usize::from(hold);
        for part in lists {
            if combinations == 0 {
                break;
            }
            answers.push(self.answers(part)?);
            combinations = combinations.saturating_mul(answers[answers.len() - 1].len());
        }
        let spans = self.query.side == Side::Strict && combinations > 0;
        if spans {
            combinations = 1 + answers.iter().map(|answers| answers.len() - 1).sum::<usize>();
        }
        self.instance.within_limit(combinations)?;
        self.trail.extend(lists.iter().flat_map(|part| part.outputs.iter().copied()));
        for mut number in 0..combinations {
            self.instance.store.tick()?;
            for (part, answers) in lists.iter().zip(&answers) {
                let chosen;
                (chosen, number) = match spans {
                    true if number < answers.len() => (number, 0),
                    true => (0, number + 1 - answers.len()),
                    false => (number % answers.len(), number / answers.len()),
                };
                for (variable, term) in part.outputs.iter().zip(&answers[chosen]) {
                    self.binding[*variable] = Slot::Is(*term);
                }
            }
            emit(project(self.binding, outputs));
        }
        self.undo(mark);
        Ok(())
    }
}
