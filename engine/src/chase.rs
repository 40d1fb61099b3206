//! The incremental chase (the paper's `Chase4Insert`).

use crate::constants::OrderKey;
use crate::instance::{AtomId, Instance, Origin};
use crate::matching::{Binding, Slot, project};
use crate::program::OnBlank;
use crate::term::nulls;
use crate::{Atom, Cause, Degree, Match, NullId, Rejection, Result, RuleId, Store, Term, Terms};
use smallvec::SmallVec;
use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

/// A match, reduced to what decides its head.
#[derive(PartialEq, Eq)]
pub(crate) struct Trigger {
    /// The degree of the nulls that it would make.
    pub degree: Degree,
    pub rule: RuleId,
    order: OrderKey,
    parent: Option<NullId>,
    frontier: Terms,
}

impl Ord for Trigger {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.degree, self.rule, &self.order).cmp(&(other.degree, other.rule, &other.order))
    }
}

impl PartialOrd for Trigger {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<S: Store> Instance<'_, S> {
    /// The frontiers of the matches that have `id` as atom number `index` of the body.
    pub fn frontiers(&mut self, rule: RuleId, index: usize, id: AtomId) -> Result<SmallVec<[Terms; 1]>> {
        let compiled = self.program.rule(rule);
        let mut binding = compiled.binding(self.constants, &[], &[]);
        let mut found = SmallVec::new();
        if compiled.triggers.bind(index, id, self.terms(id), &mut binding) {
            match compiled.body.len() {
                1 => found.push(project(&binding, &compiled.frontier)),
                _ => found.extend(compiled.triggers.matches(self, &mut binding, Some(index))?),
            }
        }
        found.retain(|frontier: &mut Terms| self.fires(rule, frontier));
        Ok(found)
    }

    /// False where the match would put SQL NULL in a NOT NULL column.
    pub fn fires(&self, rule: RuleId, frontier: &[Term]) -> bool {
        let skips = |(term, on_blank): (&Term, &OnBlank)| *term == Term::Blank && *on_blank == OnBlank::Skips;
        !frontier.iter().zip(self.program.on_blank(rule)).any(skips)
    }

    pub fn head_holds(&mut self, rule: RuleId, frontier: &[Term]) -> Result<bool> {
        let rule = self.program.rule(rule);
        let mut binding = rule.binding(self.constants, &rule.frontier, frontier);
        for slot in binding.iter_mut().filter(|slot| **slot == Slot::Is(Term::Blank)) {
            *slot = Slot::Any;
        }
        rule.witnesses.holds(self, binding)
    }

    /// The head's atoms, with `new_null` for each existential that becomes a label.
    pub fn head(
        &mut self,
        rule: RuleId,
        frontier: &[Term],
        mut new_null: impl FnMut(&mut Self) -> NullId,
    ) -> SmallVec<[Atom; 1]> {
        let compiled = self.program.rule(rule);
        let mut binding = compiled.binding(self.constants, &compiled.frontier, frontier);
        for (variable, labelled) in compiled.existentials.iter().zip(self.program.labelled(rule)) {
            if *labelled {
                binding[*variable] = Slot::Is(Term::Null(new_null(self)));
            }
        }
        compiled.head.iter().map(|pattern| pattern.atom(&binding)).collect()
    }

    /// The trigger of the shallowest match that extends the binding, which must have one.
    pub fn trigger(&mut self, rule: RuleId, binding: Binding) -> Result<Trigger> {
        let compiled = self.program.rule(rule);
        let frontier = project(&binding, &compiled.frontier);
        let terms = |binding: &Binding| binding.iter().filter_map(|slot| slot.term()).collect::<Terms>();
        let mut best = terms(&binding);
        let mut pending = compiled.body.iter().flat_map(|pattern| &pattern.variables);
        if pending.any(|variable| binding[*variable] == Slot::Free) {
            let least = self.depth(&best);
            let mut depth = Degree::MAX;
            loop {
                let mut witness = binding.clone();
                if !compiled.triggers.extend(self, &mut witness, depth)? {
                    break;
                }
                best = terms(&witness);
                match self.depth(&best) {
                    found if found > least => depth = found - 1,
                    _ => break,
                }
            }
        }
        let parent = nulls(&best).max_by_key(|null| self.degree(*null));
        Ok(Trigger { degree: self.depth(&best), rule, order: self.constants.order_key(&frontier), parent, frontier })
    }

    /// One match that extends the binding, which must have one.
    pub fn witness(&mut self, rule: RuleId, mut binding: Binding) -> Result<Match> {
        let compiled = self.program.rule(rule);
        compiled.triggers.extend(self, &mut binding, Degree::MAX)?;
        Ok(Match { rule, body: compiled.body.iter().map(|pattern| pattern.atom(&binding)).collect() })
    }

    pub fn witness_of(&mut self, rule: RuleId, frontier: &[Term]) -> Result<Match> {
        let compiled = self.program.rule(rule);
        self.witness(rule, compiled.binding(self.constants, &compiled.frontier, frontier))
    }

    /// The rejection for an atom that holds a null at the bound, if it does.
    pub fn reject_deep(&self, id: AtomId) -> Option<Rejection> {
        let null = self.too_deep(id)?;
        let origin = |null: NullId| null.new_index().map(|index| self.origins[index]);
        let origins = std::iter::successors(origin(null), |made| made.parent.and_then(origin));
        let mut chain: Vec<RuleId> = origins.filter_map(|made| made.rule).collect();
        chain.reverse();
        Some(Rejection::TooDeep { bound: self.limits.max_degree?, chain, atom: self.atom(id) })
    }
}

#[derive(Default)]
pub(crate) struct Chase {
    /// The new atoms, in order.
    pub atoms: Vec<AtomId>,
    /// How many of them have had their matches found.
    followed: usize,
    waiting: BinaryHeap<Reverse<Trigger>>,
}

impl Chase {
    /// Fires the matches that use `id` as atom number `index`, or queues those that make unknowns.
    pub fn follow<S: Store>(
        &mut self,
        instance: &mut Instance<S>,
        rule: RuleId,
        index: usize,
        id: AtomId,
    ) -> Result<()> {
        let compiled = instance.program.rule(rule);
        for frontier in instance.frontiers(rule, index, id)? {
            if compiled.existentials.is_empty() && !frontier.contains(&Term::Blank) {
                self.add_head(instance, rule, &frontier, Origin { degree: 0, rule: None, parent: None })?;
            } else if !instance.head_holds(rule, &frontier)? {
                let mut binding = compiled.binding(instance.constants, &compiled.frontier, &frontier);
                compiled.triggers.bind(index, id, instance.terms(id), &mut binding);
                self.waiting.push(Reverse(instance.trigger(rule, binding)?));
                instance.within_limit(self.waiting.len())?;
            }
        }
        Ok(())
    }

    pub fn run<S: Store>(&mut self, instance: &mut Instance<S>) -> Result<()> {
        loop {
            while let Some(&id) = self.atoms.get(self.followed) {
                self.followed += 1;
                for (rule, index) in instance.program.in_bodies(id.relation) {
                    self.follow(instance, *rule, *index, id)?;
                }
            }
            let Some(Reverse(trigger)) = self.waiting.pop() else { return Ok(()) };
            if !instance.head_holds(trigger.rule, &trigger.frontier)? {
                self.fire(instance, &trigger)?;
            }
        }
    }

    /// Adds the head, unless that takes a null above the bound.
    pub fn fire<S: Store>(&mut self, instance: &mut Instance<S>, trigger: &Trigger) -> Result<()> {
        let Trigger { degree, rule, parent, .. } = *trigger;
        // The parent is then a new null at the bound, and rejects the update if it stays. Under a
        // bound of 0 it may be a stored null, so the child is made to take that role.
        let above = instance.limits.max_degree.is_some_and(|bound| degree > bound);
        if above && parent.is_some_and(NullId::is_new) && instance.program.labelled(rule).contains(&true) {
            return Ok(());
        }
        self.add_head(instance, rule, &trigger.frontier, Origin { degree, rule: Some(rule), parent })
    }

    fn add_head<S: Store>(
        &mut self,
        instance: &mut Instance<S>,
        rule: RuleId,
        frontier: &[Term],
        origin: Origin,
    ) -> Result<()> {
        let before = self.atoms.len();
        let reason = instance.causes.is_some().then(|| instance.witness_of(rule, frontier)).transpose()?;
        for atom in instance.head(rule, frontier, |instance| instance.new_null(origin)) {
            let id = instance.locate(&atom)?;
            if !instance.state(id).present {
                instance.add(id)?;
                self.atoms.push(id);
                if let Some(reason) = &reason {
                    instance.explain(id, |_| Cause::Required(reason.clone()));
                }
            }
        }
        instance.stats.matches_fired += u64::from(self.atoms.len() > before);
        Ok(())
    }
}
