//! The rows that constraints made among an outcome's writes, and remembering those that are placeholders.

use super::Writes;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::{progress, rights};
use crate::store::making::{Fill, Made, Needed, Row};
use crate::store::placeholders::{Facts, Placeholders};
use crate::store::statement::Verb;
use crate::store::successions::{Claim, Succession};
use crate::store::{Tables, rows};
use chase_engine::{Atom, Outcome, Passage, RelationId};
use rustc_hash::{FxHashMap, FxHashSet};

impl<'a> Writes<'a> {
    /// Completes the atoms that constraints made.
    pub(super) fn make(
        &mut self,
        tables: &Tables,
        outcome: &'a Outcome,
        mut made: Made,
        successions: &[Succession<'a>],
    ) -> Result<()> {
        let (catalog, constants) = (tables.catalog, tables.constants);
        let olds: FxHashMap<&Atom, _> =
            successions.iter().map(|succession| (succession.heir, &succession.olds)).collect();
        made.complete(outcome, constants)?;
        for ((at, _), made) in outcome.made.iter().zip(made.rows) {
            progress::tick()?;
            let (atom, (facts, row)) = (&outcome.added[*at], made.unwrap_or_default());
            self.rows.extend(row.map(|row| (atom, row)));
            // A user's row stays a user's row, whatever it folds onto.
            let mut is_placeholder = true;
            for (old, _) in olds.get(atom).into_iter().copied().flatten().filter(|(_, claim)| *claim != Claim::Key) {
                is_placeholder &=
                    Placeholders::with(&catalog.extension, |placeholders| placeholders.get(old, constants))?.is_some();
            }
            self.placeholders
                .extend(facts.filter(|_| is_placeholder).map(|facts| (atom, facts, olds.contains_key(atom))));
        }
        self.carry_over(tables, outcome, successions)?;
        self.has_asked = outcome.asked.contains(&true);
        self.has_unknowns =
            !self.rows.is_empty() || outcome.made.iter().any(|(_, it)| catalog.program.rule(*it).is_adopted());
        self.needed = made.maker.needed;
        Ok(())
    }

    /// A placeholder whose unknown got its value from another row is still waiting for its own.
    fn carry_over(&mut self, tables: &Tables, outcome: &Outcome, successions: &[Succession<'a>]) -> Result<()> {
        let is_rewritten = |it: &&Succession| {
            it.is_added
                && matches!(it.olds[..], [(_, Claim::Rewrite)] | [(_, Claim::Merge), ..])
                && !tables.catalog.program.relation(it.heir.relation).keys.is_empty()
        };
        if !successions.iter().any(|it| is_rewritten(&it)) {
            return Ok(());
        }
        let asked = outcome.added.iter().zip(&outcome.asked).filter(|(_, asked)| **asked).map(|(atom, _)| atom);
        let mut taken: FxHashSet<&Atom> = asked.chain(outcome.made.iter().map(|(at, _)| &outcome.added[*at])).collect();
        Placeholders::with(&tables.catalog.extension, |placeholders| {
            // A placeholder that merges with a user's row is a user's row.
            for merged in outcome.heirs.iter().filter(|heir| matches!(heir.passage, Passage::Merge { .. })) {
                if placeholders.get(&merged.old, tables.constants)?.is_none() {
                    taken.insert(&merged.new);
                }
            }
            for Succession { heir, olds, .. } in
                successions.iter().filter(is_rewritten).filter(|it| !taken.contains(it.heir))
            {
                let Some(facts) = placeholders.get(olds[0].0, tables.constants)? else { continue };
                let table = tables.catalog.table(heir.relation);
                let columns = facts.key.keys().filter_map(|column| table.position(column));
                let key = rows::values_of(table, heir, columns, tables.constants)?;
                self.placeholders.extend(key.map(|key| (*heir, Facts { key, ..facts }, true)));
            }
            Ok(())
        })
    }

    /// Records the placeholders once all is written. `edited` has the atoms that updates have left since.
    pub fn remember(&self, tables: &Tables, edited: &FxHashSet<(RelationId, u64)>) -> Result<()> {
        if self.placeholders.is_empty() && self.needed.is_empty() {
            return Ok(());
        }
        // Only the parent's own triggers run in the writes of an adopted key, and they are part of the making.
        let is_edited = |table: &Table, atom| !rights::is_adopted() && edited.contains(&(table.id, atom));
        let is_whole = |table: &&Table| {
            !self.short.borrow().iter().any(|(short, verb)| *short == table.oid && *verb != Verb::Propose)
        };
        Placeholders::with(&tables.catalog.extension, |placeholders| {
            for (atom, facts, by_update) in &self.placeholders {
                let Some(table) = Some(tables.catalog.table(atom.relation)).filter(is_whole) else { continue };
                let adds_nothing = |row: &Row| {
                    table.columns.iter().all(|column| matches!(row[&column.name], Fill::Known(_) | Fill::Null))
                };
                let is_exact = table.columns.iter().all(|column| !matches!(column.type_, Type::Other(_)));
                match edited.is_empty()
                    && !table.description.has_triggers
                    && is_exact
                    && self.rows.get(atom).is_none_or(adds_nothing)
                {
                    true => placeholders.put(atom, tables.constants, facts)?,
                    false => placeholders.put_found(table, facts, |atom| !by_update && is_edited(table, atom))?,
                }
            }
            let mut needed = self.needed.iter().filter(|needed| is_whole(&&*needed.table));
            needed.try_for_each(|Needed { table, facts, .. }| {
                placeholders.put_found(table, facts, |atom| is_edited(table, atom))
            })
        })
    }
}
