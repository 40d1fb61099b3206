//! The rows that constraints made among an outcome's writes, and remembering those that are placeholders.

use chase_engine::{Atom, Outcome, Passage, RelationId, Term};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Writes;
use super::statement::Verb;
use super::successions::{Succession, SuccessionKind};
use crate::access::Tables;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::{acting, progress};
use crate::placeholders::making::{MadeRow, MadeRows, Needed};
use crate::placeholders::records::record::{Record, State};
use crate::placeholders::records::{Records, minds_sql_nulls};

/// Whether `accepts` holds for each atom that lives on in an heir, with its record.
fn has_only_records(
    tables: &Tables,
    olds: Option<&Vec<(&Atom, SuccessionKind)>>,
    accepts: impl Fn(&Atom, Option<Record>) -> bool,
) -> Result<bool> {
    for (old, _) in olds.into_iter().flatten().filter(|(_, kind)| *kind != SuccessionKind::Key) {
        if !accepts(old, Records::with(tables.catalog, |records| records.get(old, tables.constants))?) {
            return Ok(false);
        }
    }
    Ok(true)
}

impl<'a> Writes<'a> {
    /// Completes the atoms that constraints made.
    pub(super) fn make(
        &mut self,
        tables: &Tables,
        outcome: &'a Outcome,
        mut made: MadeRows,
        successions: &[Succession<'a>],
    ) -> Result<()> {
        let (catalog, constants) = (tables.catalog, tables.constants);
        let olds: FxHashMap<&Atom, _> =
            successions.iter().map(|succession| (succession.heir, &succession.olds)).collect();
        made.complete(outcome, constants)?;
        for ((at, _), made) in outcome.made.iter().zip(made.rows) {
            progress::tick()?;
            let (atom, (record, row)) = (&outcome.added[*at], made.unwrap_or_default());
            self.rows.extend(row.map(|row| (atom, row)));
            // A user's row stays a user's row, whatever it folds onto.
            let is_placeholder = has_only_records(tables, olds.get(atom).copied(), |_, record| {
                record.is_some_and(|it| it.state.is_waiting())
            })?;
            self.placeholders
                .extend(record.filter(|_| is_placeholder).map(|record| (atom, record, olds.contains_key(atom))));
        }
        self.carry_over(tables, outcome, successions)?;
        let waiting: FxHashSet<&Atom> = self.placeholders.iter().map(|(atom, ..)| *atom).collect();
        for (at, atom) in outcome.added.iter().enumerate() {
            let olds = olds.get(atom).copied();
            let is_own = |old: &Atom, record: Option<Record>| {
                !old.terms.contains(&Term::SqlNull) || record.is_some_and(|it| it.state != State::Edited)
            };
            let is_recorded = outcome.own_sql_nulls[at] && minds_sql_nulls(catalog, atom) && !waiting.contains(atom);
            if is_recorded && (outcome.asked[at] || has_only_records(tables, olds, is_own)?) {
                self.own_sql_nulls.push(atom);
            }
            let ended =
                olds.into_iter().flatten().filter(|(_, kind)| *kind == SuccessionKind::Key && !outcome.asked[at]);
            self.ended.extend(ended.map(|(old, _)| *old));
        }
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
                && matches!(it.olds[..], [(_, SuccessionKind::Rewrite)] | [(_, SuccessionKind::Merge), ..])
                && !tables.catalog.program.relation(it.heir.relation).keys.is_empty()
        };
        if !successions.iter().any(|it| is_rewritten(&it)) {
            return Ok(());
        }
        let asked = outcome.added.iter().zip(&outcome.asked).filter(|(_, asked)| **asked).map(|(atom, _)| atom);
        let mut taken: FxHashSet<&Atom> = asked.chain(outcome.made.iter().map(|(at, _)| &outcome.added[*at])).collect();
        Records::with(tables.catalog, |records| {
            // A placeholder that merges with a user's row is a user's row.
            for merged in outcome.heirs.iter().filter(|heir| matches!(heir.passage, Passage::Merge { .. })) {
                if records.placeholder(&merged.old, tables.constants)?.is_none() {
                    taken.insert(&merged.new);
                }
            }
            for Succession { heir, olds, .. } in
                successions.iter().filter(is_rewritten).filter(|it| !taken.contains(it.heir))
            {
                let Some(record) = records.placeholder(olds[0].0, tables.constants)? else { continue };
                let table = tables.catalog.table(heir.relation);
                self.placeholders
                    .extend(record.moved_to(table, heir, tables.constants)?.map(|record| (*heir, record, true)));
            }
            Ok(())
        })
    }

    /// Records the rows once all is written. `edited` has the atoms that updates have left since.
    pub fn remember(&self, tables: &Tables, edited: &FxHashSet<(RelationId, u64)>) -> Result<()> {
        if self.placeholders.is_empty() && self.needed.is_empty() && self.own_sql_nulls.is_empty() {
            return Ok(());
        }
        // Only the parent's own triggers run in the writes of an adopted key, and they are part of the making.
        let is_edited = |table: &Table, atom| !acting::is_adopted() && edited.contains(&(table.id, atom));
        let is_whole = |table: &&Table| {
            !self.short.borrow().iter().any(|(short, verb)| *short == table.oid && *verb != Verb::Propose)
        };
        Records::with(tables.catalog, |records| {
            for atom in &self.own_sql_nulls {
                progress::tick()?;
                if self.is_direct(atom.relation)
                    || edited.contains(&(atom.relation, tables.constants.fingerprint(&atom.terms)))
                {
                    records.restate(atom, tables.constants, |_| State::Unedited)?;
                }
            }
            for (atom, record, by_update) in &self.placeholders {
                let Some(table) = Some(tables.catalog.table(atom.relation)).filter(is_whole) else { continue };
                let adds_nothing = |row: &MadeRow| table.columns.iter().all(|column| row[&column.name].is_in_atom());

                match edited.is_empty()
                    && !table.description.has_triggers
                    && table.stores_exactly(atom)
                    && self.rows.get(atom).is_none_or(adds_nothing)
                {
                    // Our triggers have not seen a row that was written directly, so it has no record yet.
                    true if self.is_direct(table.id) => records.put(atom, tables.constants, record)?,
                    true => records.put_placeholder(atom, tables.constants, record)?,
                    false => records.put_found(table, record, |atom| !by_update && is_edited(table, atom))?,
                }
            }
            let mut needed = self.needed.iter().filter(|needed| is_whole(&&*needed.table));
            needed.try_for_each(|Needed { table, record, .. }| {
                records.put_found(table, record, |atom| is_edited(table, atom))
            })
        })
    }
}
