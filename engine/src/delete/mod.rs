//! The side effects of removing atoms (the paper's `Chase4Delete`).
//!
//! Each match that loses its head gets a replacement. If that would add a barred atom or run too
//! deep, the match gives up its marked atom instead, which may break further matches.

mod barred;
pub(crate) mod broken;
mod trials;

use std::collections::BTreeSet;

use barred::{Barred, Shape};
use broken::{Served, broken_among, served_by};
use rustc_hash::{FxHashMap, FxHashSet};
use trials::{Effect, MatchId, Trials};

use crate::atom_cache::AtomId;
use crate::chase::Chase;
use crate::constants::OrderKey;
use crate::equate::Tentative;
use crate::fold::Fold;
use crate::instance::{Instance, Reads};
use crate::matches::{head, head_holds, trigger, witness};
use crate::query::{Binding, project};
use crate::{Atom, Cause, Match, NullId, Obstacle, OnBreak, Rejection, Result, RuleId, Selector, Store, Terms};

/// Whether the matches that an atom's removal breaks may give up atoms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cascade {
    Allowed,
    Refused,
}

/// The constraints through which a deletion may give up atoms.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Cascades {
    /// All of them, as in the paper.
    #[default]
    Always,
    /// Those whose `[-]` is written.
    WhereMarked,
    Never,
}

/// Matches are taken by constraint name, then by values.
type Turn = (RuleId, OrderKey, MatchId);

struct Broken {
    turn: Turn,
    values: Terms,
    lost: AtomId,
    cascade: Cascade,
}

pub(crate) struct Deletion<'d, 'a, S> {
    instance: &'d mut Instance<'a, S>,
    /// Atoms that may not be given up, beside those that the update asks for.
    protected: FxHashSet<Atom>,
    cascades: Cascades,
    barred: Barred,
    broken: Vec<Broken>,
    numbers: FxHashMap<(RuleId, Terms), MatchId>,
    /// Matches to check for a barred atom in their head.
    unchecked: BTreeSet<Turn>,
    /// Matches that passed this check, by the shapes that would fail them.
    passed: FxHashMap<Shape, Vec<MatchId>>,
    unreplaced: BTreeSet<Turn>,
    trials: Trials,
    redone: bool,
    /// The first null that a replacement makes.
    first_null: NullId,
}

impl<'d, 'a, S: Store> Deletion<'d, 'a, S> {
    pub fn new(
        instance: &'d mut Instance<'a, S>,
        protected: Vec<Atom>,
        request: Vec<Selector>,
        cascades: Cascades,
    ) -> Self {
        let (protected, mut barred) = (protected.into_iter().collect(), Barred::default());
        request.into_iter().for_each(|selector| barred.add_selector(selector));
        let (broken, numbers, unchecked, passed, unreplaced, trials) = Default::default();
        let first_null = NullId::nth_new(instance.origins.len());
        Self {
            instance,
            protected,
            cascades,
            barred,
            broken,
            numbers,
            unchecked,
            passed,
            unreplaced,
            trials,
            redone: false,
            first_null,
        }
    }

    fn shape(&mut self, id: AtomId) -> Result<Shape> {
        let atom = self.instance.atom(id);
        self.barred.shape(self.instance, &atom)
    }

    pub fn bar(&mut self, id: AtomId) -> Result<()> {
        let shape = self.shape(id)?;
        if self.barred.add_shape(shape.clone()) {
            let passed = self.passed.remove(&shape).unwrap_or_default();
            self.unchecked.extend(passed.into_iter().map(|id| self.broken[id].turn.clone()));
            let outdated = self.trials.that_made(&shape);
            self.undo(outdated.into_vec())?;
        }
        self.instance.store.tick()
    }

    /// Takes in the matches that broke when the atom was removed.
    pub fn find_broken(&mut self, lost: AtomId, served: Served, cascade: Cascade) -> Result<()> {
        for (rule, values) in self.without_replacements(|instance| broken_among(instance, served))? {
            let id = *self.numbers.entry((rule, values)).or_insert_with_key(|(_, values)| {
                let turn = (rule, self.instance.constants.order_key(values), self.broken.len());
                self.broken.push(Broken { turn, values: values.clone(), lost, cascade });
                self.broken.len() - 1
            });
            if self.instance.program.rule(rule).on_break == OnBreak::Mend {
                self.unchecked.insert(self.broken[id].turn.clone());
            }
            self.instance.within_limit(self.broken.len())?;
        }
        Ok(())
    }

    pub fn run(&mut self) -> Result<()> {
        self.settle()?;
        // Once more in one pass, so that new nulls are numbered whatever had to be redone.
        if self.redone {
            self.undo(self.trials.all())?;
            self.trials = Trials::default();
            self.settle()?;
        }
        // Last, since other matches may have taken their bodies away.
        let restricts = |broken: &&Broken| self.instance.program.rule(broken.turn.0).on_break == OnBreak::Reject;
        for (.., id) in self.broken.iter().filter(restricts).map(|broken| broken.turn.clone()).collect::<BTreeSet<_>>()
        {
            if let Some((rule, binding)) = self.standing(id)? {
                return Err(Rejection::Restricted(witness(self.instance, rule, binding)?).into());
            }
        }
        self.finish_equalities()
    }

    /// Beside inserted atoms or SQL NULL, a replacement can give a value to what it did not make.
    fn finish_equalities(&mut self) -> Result<()> {
        let mut chase = Chase::default();
        chase.atoms = self.instance.sorted(self.trials.unfinished())?;
        chase.run(self.instance)?;
        for id in chase.atoms.into_iter().filter(|id| self.trials.owner(*id).is_none()) {
            let atom = self.instance.atom(id);
            if !self.instance.state(id).asked && self.barred.contains(self.instance, &atom)? {
                return Err(Rejection::NeedsRemoved(atom).into());
            }
        }
        Ok(())
    }

    /// Rejects the update if a default or stand-in would make a removed atom of one that it adds.
    pub fn require_gone(&mut self, added: &[AtomId], gone: &FxHashSet<AtomId>) -> Result<()> {
        for id in added {
            let atom = self.instance.atom(*id);
            let written = self.barred.as_written(self.instance, &atom)?;
            if written != atom && self.instance.state(*id).present {
                let twin = self.instance.locate(&written)?;
                if gone.contains(&twin) || self.instance.state(twin).given_up {
                    return Err(Rejection::NeedsRemoved(written).into());
                }
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        loop {
            if let Some((.., id)) = self.unchecked.pop_first() {
                self.check(id)?;
            } else if let Some((.., id)) = self.unreplaced.pop_first() {
                self.replace(id)?;
            } else {
                return Ok(());
            }
        }
    }

    fn without_replacements<T>(&mut self, work: impl FnOnce(&mut Instance<'a, S>) -> T) -> T {
        self.instance.hide_replacements = true;
        let result = work(self.instance);
        self.instance.hide_replacements = false;
        result
    }

    /// The match's constraint and binding, if its body still holds.
    fn standing(&mut self, id: MatchId) -> Result<Option<(RuleId, Binding)>> {
        let Broken { turn: (rule, ..), ref values, .. } = self.broken[id];
        let compiled = self.instance.program.rule(rule);
        let binding = compiled.binding(self.instance.constants, &compiled.breaks.wanted, values);
        let holds = self.without_replacements(|instance| compiled.breaks.holds(instance, binding.clone()))?;
        Ok(holds.then_some((rule, binding)))
    }

    /// Gives up the match if its head, with new nulls, has a barred atom.
    fn check(&mut self, id: MatchId) -> Result<()> {
        let Some((rule, binding)) = self.standing(id)? else { return Ok(()) };
        let frontier = project(&binding, &self.instance.program.rule(rule).frontier);
        let mut unused = self.instance.origins.len();
        let head = head(self.instance, rule, &frontier, |_| {
            unused += 1;
            NullId::nth_new(unused - 1)
        });
        for atom in &head {
            let made = atom.nulls().any(|null| null >= NullId::nth_new(self.instance.origins.len()));
            let kept = |instance: &mut Instance<S>| instance.locate(atom).map(|id| instance.sees(id));
            if self.barred.contains(self.instance, atom)? && (made || !self.without_replacements(kept)?) {
                return self.give_up(id, rule, binding, Obstacle::Barred(atom.clone()));
            }
        }
        for atom in &head {
            self.passed.entry(self.barred.shape(self.instance, atom)?).or_default().push(id);
        }
        self.undo(vec![id])?;
        self.unreplaced.insert(self.broken[id].turn.clone());
        Ok(())
    }

    fn give_up(&mut self, id: MatchId, rule: RuleId, binding: Binding, obstacle: Obstacle) -> Result<()> {
        let compiled = self.instance.program.rule(rule);
        let marked = self.instance.locate(&compiled.body[compiled.marked].atom(&binding))?;
        let is_protected = self.broken[id].cascade == Cascade::Refused
            || self.instance.state(marked).asked
            || self.protected.contains(&self.instance.atom(marked));
        let refusal: Option<fn(Match) -> Rejection> = match self.cascades {
            Cascades::Never => Some(Rejection::WouldCascade),
            _ if is_protected => Some(Rejection::WouldGiveUp),
            Cascades::WhereMarked if !compiled.cascades => Some(Rejection::Unmarked),
            _ => None,
        };
        if refusal.is_some() || self.instance.causes.is_some() {
            let found = self.without_replacements(|instance| witness(instance, rule, binding))?;
            if let Some(refusal) = refusal {
                return Err(refusal(found).into());
            }
            let lost = self.broken[id].lost;
            self.instance.explain(marked, |instance| Cause::GivenUp(found, instance.atom(lost), obstacle));
        }
        let served = self.without_replacements(|instance| served_by(instance, marked))?;
        self.instance.remove(marked)?;
        self.instance.state_mut(marked).given_up = true;
        let outdated = self.trials.that_saw(marked);
        self.undo(outdated.into_vec())?;
        self.bar(marked)?;
        self.find_broken(marked, served, Cascade::Allowed)
    }

    fn undo(&mut self, trials: Vec<MatchId>) -> Result<()> {
        for id in self.trials.undo(self.instance, trials)? {
            self.redone = true;
            self.unreplaced.insert(self.broken[id].turn.clone());
        }
        Ok(())
    }

    fn replace(&mut self, id: MatchId) -> Result<()> {
        self.instance.reads = Some(Reads::default());
        let causes = self.instance.causes.as_ref().map_or(0, Vec::len);
        let standing = self.standing(id)?;
        let effect = match &standing {
            Some((rule, binding)) => self.chase_head(id, *rule, binding)?,
            None => Effect::default(),
        };
        let reads = self.instance.reads.take().unwrap_or_default();
        let Some((rule, binding)) = standing else { return Ok(()) };

        let obstacle = self.obstacle(&effect.added)?;
        // A replacement may rest on earlier ones only.
        let is_later = |other: &MatchId| self.broken[*other].turn > self.broken[id].turn;
        let seen_too_soon: Vec<_> =
            reads.atoms.iter().filter_map(|atom| self.trials.owner(*atom)).filter(is_later).collect();
        if seen_too_soon.is_empty() && obstacle.is_none() {
            let missed = effect.added.iter().flat_map(|atom| self.trials.that_missed(self.instance, *atom));
            let outdated = missed.filter(is_later).collect();
            let shapes = effect.added.iter().map(|atom| self.shape(*atom)).collect::<Result<_>>()?;
            self.trials.keep(self.instance, id, effect, shapes, reads);
            return self.undo(outdated);
        }
        self.trials.take_back(self.instance, effect)?;
        self.instance.causes.iter_mut().for_each(|all| all.truncate(causes));
        match obstacle {
            Some(obstacle) if seen_too_soon.is_empty() => self.give_up(id, rule, binding, obstacle),
            _ => {
                self.unreplaced.insert(self.broken[id].turn.clone());
                self.undo(seen_too_soon)
            }
        }
    }

    /// Adds the match's head and what follows from it.
    fn chase_head(&mut self, id: MatchId, rule: RuleId, binding: &Binding) -> Result<Effect> {
        if head_holds(self.instance, rule, &project(binding, &self.instance.program.rule(rule).frontier))? {
            return Ok(Effect::default());
        }
        let first_null = NullId::nth_new(self.instance.origins.len());
        let trigger = self.without_replacements(|instance| trigger(instance, rule, binding.clone()))?;
        let mut chase = Chase::default();
        chase.equalities.tentative = Some(Tentative::new(self.first_null));
        chase.fire(self.instance, &trigger)?;
        if self.instance.causes.is_some() {
            let found = self.without_replacements(|instance| witness(instance, rule, binding.clone()))?;
            let cause = Cause::Replaces(found, self.instance.atom(self.broken[id].lost));
            chase.atoms.iter().for_each(|atom| self.instance.explain(*atom, |_| cause.clone()));
        }
        chase.run(self.instance)?;
        if self.obstacle(&chase.atoms)?.is_some() {
            let mut fold = Fold::from_null(first_null);
            chase.atoms.iter().for_each(|atom| fold.suspect(self.instance, *atom));
            fold.run(self.instance)?;
            chase.atoms.retain(|atom| self.instance.state(*atom).present);
        }
        let Tentative { displaced, is_unfinished, .. } = chase.equalities.tentative.expect("it was set above");
        Ok(Effect { added: chase.atoms, displaced, is_unfinished })
    }

    fn obstacle(&mut self, added: &[AtomId]) -> Result<Option<Obstacle>> {
        for id in added {
            let atom = self.instance.atom(*id);
            if self.barred.contains(self.instance, &atom)? {
                return Ok(Some(Obstacle::Barred(atom)));
            } else if self.instance.too_deep(*id).is_some() {
                return Ok(Some(Obstacle::TooDeep(atom)));
            }
        }
        Ok(None)
    }
}
