//! The parents that a statement's rows refer to, found and locked as their foreign keys' checks will.

use chase_engine::{Atom, Constants, RelationId, Rule, RuleId, Term, Terms};
use pgrx::pg_sys::{CommandId, FirstNormalObjectId};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::rows;
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::table::Table;
use crate::locks;
use crate::locks::{LockSet, Step};
use crate::pg::acting::Actor;
use crate::pg::error::{Error, Result};
use crate::pg::repeated::Repeated;
use crate::pg::spi::QueryMode;
use crate::pg::{cast, memory, progress, snapshot};

/// The term as a value of the parent's column, whose type a foreign key lets differ. The cast runs as the key's check would run it.
fn converted(term: Term, from: &Column, parent: &Table, to: &Column, constants: &Constants) -> Result<Term> {
    let Some(value) = from.owned(term, constants)? else { return Ok(term) };
    let cast = || Actor::restricted_owner_of(parent.oid).run(|| value.cast(to.base));
    let is_built_in = [from.base, to.base].iter().all(|base| base.to_u32() < FirstNormalObjectId);
    let value = if is_built_in { value.cast(to.base)? } else { cast()? };
    to.term_of(&value, constants)
}

/// Whether the foreign key alone can say which stored rows have their parents: it holds for all of them, and its cast depends on
/// the settings of the session that wrote each, as that from `timestamptz` to `timestamp` does.
pub fn is_left_to_key(catalog: &Catalog, rule: &Rule) -> bool {
    let [child, parent] = [&rule.body, &rule.head].map(|side| catalog.table(side[0].relation));
    let constraint = catalog.constraints.iter().find(|constraint| constraint.name == rule.name);
    let mut keys =
        child.description.foreign_keys.iter().filter(|key| constraint.is_some_and(|it| it.is_of(child.oid, key)));
    let depends = |(from, to): (usize, usize)| {
        cast::is_immutable(child.columns[from].base, parent.columns[to].base) == Some(false)
    };
    keys.any(|key| key.holds && child.places_of(key, parent).into_iter().flatten().any(depends))
}

/// The key that a child of an adopted constraint asks for, unless it holds SQL NULL.
pub fn wanted(catalog: &Catalog, rule: RuleId, child: &Atom, constants: &Constants) -> Result<Option<Terms>> {
    let rule = catalog.program.rule(rule);
    let mut frontier = Terms::new();
    for variable in &rule.frontier {
        let [from, to] = [&rule.body, &rule.head]
            .map(|side| Rule::places(side, *variable).next().expect("the frontier is on both sides"));
        let [source, target] = [from, to].map(|(relation, column)| &catalog.table(relation).columns[column]);
        frontier.push(match child.terms[from.1] {
            Term::SqlNull => return Ok(None),
            term if source.type_.kind() == target.type_.kind() => term,
            term => converted(term, source, catalog.table(to.0), target, constants)?,
        });
    }
    Ok(Some(frontier))
}

/// The parent's columns for the frontier of an adopted constraint.
pub fn parent_columns(rule: &Rule) -> impl Iterator<Item = usize> {
    rule.frontier.iter().flat_map(|variable| Rule::places(&rule.head, *variable).take(1)).map(|(_, at)| at)
}

/// The keys that one foreign key asks for.
#[derive(Clone)]
pub struct Parents {
    relation: RelationId,
    columns: Vec<usize>,
    pub keys: Vec<Terms>,
    /// If they have been found lacking, the transactions that had ended before that, and the command after it.
    lacked_at: Option<(u64, CommandId)>,
}

impl Parents {
    pub fn new(relation: RelationId, columns: impl Iterator<Item = usize>, mut keys: Vec<Terms>) -> Self {
        if keys.len() > 1 {
            let mut seen = FxHashSet::default();
            keys.retain(|key| seen.insert(key.clone()));
        }
        Self { relation, columns: columns.collect(), keys, lacked_at: None }
    }

    /// Whether nothing can have been written between the look that found the keys lacking and this step.
    pub fn are_still_lacking(&self, step: &Step) -> bool {
        let is_current = |(ended, command)| step.has_snapshot_of(ended) && command == snapshot::command_number();
        self.lacked_at.is_some_and(is_current) && !snapshot::is_behind()
    }

    pub fn note(&self, locks: &LockSet, catalog: &Catalog, constants: &Constants) {
        for key in &self.keys {
            let cells = self.columns.iter().copied().zip(key.iter().copied());
            locks.rules(catalog, constants).refers_to(catalog.table(self.relation), cells);
        }
    }

    /// Takes out the keys that have a row. Locking it waits for a deletion in progress.
    fn take_found(&mut self, table: &Table, constants: &Constants) -> Result<Self> {
        let columns: SmallVec<[&Column; 2]> = self.columns.iter().map(|at| &table.columns[*at]).collect();
        let mut plan = Repeated::new(rows::lookup(table, &self.columns, QueryMode::Lock)?);
        let mut found = Self { keys: Vec::new(), columns: self.columns.clone(), ..*self };
        for key in std::mem::take(&mut self.keys) {
            progress::tick()?;
            let arguments = columns.iter().zip(&key).map(|(column, term)| column.write(*term, constants));
            let is_found = memory::scratch(|| match arguments.collect::<Result<Vec<_>>>() {
                Ok(arguments) => Ok(plan.run(&arguments, 1, &mut |_| Ok(()))? > 0),
                // No row has a term that its column cannot hold.
                Err(Error::Own(_)) => Ok(false),
                Err(other) => Err(other),
            })?;
            if is_found { &mut found.keys } else { &mut self.keys }.push(key);
        }
        plan.close();
        Ok(found)
    }
}

/// Leaves the keys that have no row, and says whether there are any. The others keep theirs until the transaction ends.
pub fn find_lacking(catalog: &Catalog, wanted: &mut [Parents], constants: &Constants) -> Result<bool> {
    // A wait for the row of a placeholder that gives way would end in 40001.
    let taken =
        locks::lock_before_reading(|locks| wanted.iter().for_each(|parents| parents.note(locks, catalog, constants)));
    let (ended, mut found) = (snapshot::ended_transactions(), Vec::new());
    for parents in wanted.iter_mut().filter(|parents| !parents.keys.is_empty()) {
        let table = catalog.table(parents.relation);
        found.push(table.as_key_check(|| parents.take_found(table, constants))?);
    }
    let lacks_any = wanted.iter().any(|parents| !parents.keys.is_empty());
    if lacks_any {
        let command = snapshot::command_number();
        wanted.iter_mut().for_each(|parents| parents.lacked_at = Some((ended, command)));
        taken.keep_only(|locks| found.iter().for_each(|parents| parents.note(locks, catalog, constants)));
    }
    Ok(lacks_any)
}
