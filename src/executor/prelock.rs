//! Takes at once the locks that a statement's later steps will need.
//!
//! A step that waits after the statement has written cannot give that write back, so two such could
//! deadlock. A rehearsal of the later steps notes their locks in the first one, and writes nothing.

use std::collections::BTreeMap;

use chase_engine::{Atom, Change, Constants, NullId, RelationId, RuleId, Terms};
use rustc_hash::FxHashSet;

use super::engine::{note_outcome, with_engine};
use crate::access::parents::wanted;
use crate::access::{Engine, outcome_locks};
use crate::catalog::Catalog;
use crate::locks::Step;
use crate::pg::error::{Error, Result};

pub struct Prelock<'a> {
    catalog: &'a Catalog,
    constants: &'a Constants,
    step: &'a Step,
    supplied: FxHashSet<(RuleId, Terms)>,
}

/// Whether a new row of the relation can lead constraints, adopted or not, to write another.
pub fn leads_to_itself(catalog: &Catalog, start: RelationId) -> bool {
    let (program, mut reached, mut pending) = (&catalog.program, FxHashSet::default(), vec![start]);
    while let Some(relation) = pending.pop().filter(|_| !reached.contains(&start)) {
        // A label that takes a value may stand anywhere.
        if program.equates(relation) {
            return true;
        }
        let rules = program.in_bodies(relation).iter().map(|(rule, _)| rule).chain(program.adopted_on(relation));
        let heads = rules.flat_map(|rule| &program.rule(*rule).head).map(|pattern| pattern.relation);
        let parents = catalog.table(relation).description.foreign_keys.iter().filter(|_| relation != start);
        let parents = parents.filter_map(|key| Some(catalog.registered(key.parent).ok()?.id));
        pending.extend(heads.chain(parents).filter(|next| reached.insert(*next)));
    }
    reached.contains(&start)
}

impl<'a> Prelock<'a> {
    pub fn new(catalog: &'a Catalog, constants: &'a Constants, step: &'a Step) -> Self {
        Self { catalog, constants, step, supplied: FxHashSet::default() }
    }

    /// For the update of a plain statement, and the parents that its rows need.
    pub fn statement(&mut self, change: Change) -> Result<()> {
        let (locks, inserted) = (self.step.locks.rules(self.catalog, self.constants), change.inserted.clone());
        inserted.iter().for_each(|atom| locks.refers_to_parents(atom));
        if inserted.iter().any(|atom| !self.catalog.program.is_unconstrained(atom.relation)) {
            self.rehearse(inserted[0].relation, |engine| {
                outcome_locks::note_written(engine.store(), &change);
                Ok(engine.apply(change)?)
            })?;
        }
        self.parents(&inserted)
    }

    /// For the placeholders that adopted keys will make when these atoms are written.
    pub fn parents(&mut self, atoms: &[Atom]) -> Result<()> {
        let (catalog, mut keys) = (self.catalog, BTreeMap::<RuleId, Vec<Terms>>::new());
        for atom in atoms {
            for rule in catalog.program.adopted_on(atom.relation) {
                let key = wanted(catalog, *rule, atom, self.constants)?
                    .filter(|key| !key.iter().any(|term| term.null().is_some_and(NullId::is_new)))
                    .filter(|key| self.supplied.insert((*rule, key.clone())));
                key.into_iter().for_each(|key| keys.entry(*rule).or_default().push(key));
            }
        }
        keys.into_iter().try_for_each(|(id, keys)| {
            let rule = catalog.program.rule(id);
            let maker = catalog.maker_in(catalog.table(rule.head[0].relation).oid, &rule.name)?;
            maker.run(|| {
                self.rehearse(rule.head[0].relation, |engine| {
                    Ok(keys.iter().try_for_each(|key| engine.supply(id, key))?)
                })
            })
        })
    }

    fn rehearse(&mut self, first: RelationId, work: impl FnOnce(&mut Engine) -> Result<()>) -> Result<()> {
        let added = with_engine(self.catalog, self.constants, Some(self.step), |engine| {
            engine.store().origin = [first].into_iter().collect();
            work(engine)?;
            let outcome = engine.finish()?;
            note_outcome(engine, &outcome)?;
            Ok(outcome.added)
        });
        match added.and_then(|added| self.parents(&added)) {
            // The step itself will say so, if it still holds.
            Err(Error::Own(_)) => Ok(()),
            result => result,
        }
    }
}
