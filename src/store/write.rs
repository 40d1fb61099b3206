//! Writes an outcome to the tables, in an order that their keys accept.

use super::edit::{Edit, Kind};
use super::heirs::Heirs;
use super::making::{self, Fill, Made, Needed, Row};
use super::placeholders::{Facts, Placeholders};
use super::referrers::Moves;
use super::rows;
use super::statement::{self, Step, Target, Verb};
use super::successions::{Claim, Succession, is_plain_update, successions};
use super::{Addresses, Tables, claims, quiet};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::{Code, Result};
use crate::pg::rights::{self, Actor};
use crate::pg::{memory, progress, snapshot};
use chase_engine::{Atom, Constants, Outcome, Probe, RelationId, Term};
use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

const ROWS_PER_STATEMENT: usize = 5000;
const BYTES_PER_STATEMENT: usize = 32 << 20;

#[derive(Default)]
pub struct Writes<'a> {
    steps: BTreeMap<Kind, Vec<Edit<'a>>>,
    /// Those that only a look at their rows can settle.
    successions: BTreeMap<RelationId, Vec<Succession<'a>>>,
    /// The rows of atoms that constraints made, where these hold more than the atom.
    rows: FxHashMap<&'a Atom, Row>,
    needed: Vec<Needed>,
    /// The atoms that will be placeholders, and whether an update writes each.
    placeholders: Vec<(&'a Atom, Facts, bool)>,
    /// The tables in which a trigger or a key kept a row out.
    short: RefCell<Vec<(Oid, Verb)>>,
    /// Some added atom is the request's.
    has_asked: bool,
    /// Some row holds what was made up or left unknown for it.
    has_unknowns: bool,
    /// The relations that are written in one statement.
    linked: BTreeSet<RelationId>,
    /// The relations that are written without a statement.
    quiet: BTreeSet<RelationId>,
}

impl<'a> Writes<'a> {
    /// The outcome's nulls must have their labels. With `may_yield`, a row of the request gives way to
    /// another writer's row with the same key.
    pub fn plan(tables: &mut Tables, outcome: &'a Outcome, made: Made, may_yield: bool) -> Result<Self> {
        let (catalog, mut writes) = (tables.catalog, Self::default());
        let mut settled: FxHashSet<&Atom> = FxHashSet::default();
        let successions = successions(catalog, outcome)?;
        writes.make(tables, outcome, made, &successions)?;
        for succession in successions {
            settled.extend(succession.olds.iter().map(|(old, _)| *old).chain([succession.heir]));
            if is_plain_update(catalog, &succession) {
                writes.push(Edit { old: Some(succession.olds[0].0), new: Some(succession.heir), address: None })?;
            } else {
                writes.successions.entry(succession.heir.relation).or_default().push(succession);
            }
        }
        for old in outcome.removed.iter().filter(|old| !settled.contains(old)) {
            writes.push(Edit { old: Some(old), new: None, address: None })?;
        }
        // A user's trigger may write the very row that a constraint requires, so those go last.
        let has_triggers = |atom: &Atom| catalog.table(atom.relation).description.has_triggers;
        let triggered = outcome.added.iter().chain(&outcome.removed).any(has_triggers);
        let mut taken = FxHashSet::default();
        for (new, asked) in outcome.added.iter().zip(&outcome.asked) {
            progress::tick()?;
            if !settled.is_empty() && settled.contains(new) {
                continue;
            }
            let table = catalog.table(new.relation);
            // A row that others refer to is not held back, or their foreign key would fail in its stead.
            let is_free = !(triggered || (*asked && table.relation.referenced)) || is_free(tables, new, &mut taken)?;
            let verb = match (asked, triggered) {
                (true, _) if may_yield && is_free && claims::yields_to_twins(table, new, tables) => Verb::Propose,
                (false, true) if is_free => Verb::Offer,
                (false, true) => Verb::InsertLater,
                _ => Verb::Insert,
            };
            let edit = Edit { old: None, new: Some(new), address: None };
            writes.steps.entry((verb, new.relation, Vec::new())).or_default().push(edit);
        }
        writes.linked = writes.links(catalog);
        writes.choose_quiet(catalog, outcome);
        Ok(writes)
    }

    fn choose_quiet(&mut self, catalog: &Catalog, outcome: &Outcome) {
        self.quiet =
            self.steps.keys().map(|(_, relation, _)| *relation).filter(|it| !self.linked.contains(it)).collect();
        for (verb, relation, _) in self.steps.keys() {
            // A row with a rival is for our BEFORE ROW trigger, which may make room for it.
            let table = catalog.table(*relation);
            if !quiet::allows(table, *verb) || (outcome.has_rivals && !table.relation.keys.is_empty()) {
                self.quiet.remove(relation);
            }
        }
        let rows = self.rows.iter().filter(|(_, row)| !quiet::allows_row(row));
        rows.for_each(|(atom, _)| _ = self.quiet.remove(&atom.relation));
    }

    pub fn is_quiet(&self, relation: RelationId) -> bool {
        self.quiet.contains(&relation)
    }

    /// Completes the atoms that constraints made.
    fn make(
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

    /// A placeholder whose label got its value in another row is still waiting for its own.
    fn carry_over(&mut self, tables: &Tables, outcome: &Outcome, successions: &[Succession<'a>]) -> Result<()> {
        let is_rewritten = |it: &&Succession| {
            it.is_added
                && matches!(it.olds[..], [(_, Claim::Rewrite)])
                && !tables.catalog.program.relation(it.heir.relation).keys.is_empty()
        };
        if !successions.iter().any(|it| is_rewritten(&it)) {
            return Ok(());
        }
        let asked = outcome.added.iter().zip(&outcome.asked).filter(|(_, asked)| **asked).map(|(atom, _)| atom);
        let taken: FxHashSet<&Atom> = asked.chain(outcome.made.iter().map(|(at, _)| &outcome.added[*at])).collect();
        Placeholders::with(&tables.catalog.extension, |placeholders| {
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

    /// After [`Self::run`], the request's atoms in the tables where some gave way.
    pub fn in_doubt(&self, tables: &Tables) -> Vec<&'a Atom> {
        let is_short = |relation| self.short.borrow().contains(&(tables.catalog.table(relation).oid, Verb::Propose));
        let steps = self.steps.iter().filter(|((verb, relation, _), _)| *verb == Verb::Propose && is_short(*relation));
        steps.flat_map(|(_, edits)| edits).filter_map(|edit| edit.new).collect()
    }

    fn push(&mut self, edit: Edit<'a>) -> Result<()> {
        self.steps.entry(edit.kind()).or_default().push(edit);
        progress::tick()
    }

    /// Foreign keys are checked when a statement ends, so tables that they link go in one
    /// statement. That serves cycles and self-references too, which no order of statements would.
    fn links(&self, catalog: &Catalog) -> BTreeSet<RelationId> {
        let description = |relation: &RelationId| &catalog.table(*relation).description;
        let written =
            || self.steps.keys().map(|(_, relation, _)| relation).chain(self.successions.keys()).map(description);
        let referenced: FxHashSet<Oid> = written().flat_map(|table| table.references.iter().copied()).collect();
        let both: FxHashSet<&Oid> =
            written().flat_map(|table| &table.members).filter(|member| referenced.contains(member)).collect();
        let is_linked = |relation: &RelationId| {
            let table = description(relation);
            self.successions.contains_key(relation)
                || !self.needed.is_empty()
                || table.references.iter().chain(&table.members).any(|table| both.contains(table))
        };
        self.steps.keys().map(|(_, relation, _)| *relation).filter(is_linked).collect()
    }

    /// Returns an edit for each row that it meant to write.
    pub fn run(&self, tables: &mut Tables) -> Result<Vec<Edit<'a>>> {
        let steps = self.steps.iter().map(|(kind, edits)| (kind, edits.as_slice()));
        let (linked, apart): (Vec<_>, Vec<_>) = steps.partition(|((_, relation, _), _)| self.linked.contains(relation));
        let (early, late) = apart.split_at(apart.partition_point(|((verb, ..), _)| *verb <= Verb::Propose));
        let mut meant = Vec::new();
        let mut write_all = || {
            self.write_apart(tables, early, &mut meant)?;
            self.write(tables, &linked, true, &mut meant)?;
            self.write_apart(tables, late, &mut meant)
        };
        // Then an error can only be about what was made up.
        let is_made_up = self.has_unknowns && !self.has_asked;
        write_all().map_err(|error| if is_made_up { error.hint_refusal(making::HINT) } else { error })?;
        Ok(meant)
    }

    fn write_apart(
        &self,
        tables: &mut Tables,
        steps: &[(&Kind, &[Edit<'a>])],
        meant: &mut Vec<Edit<'a>>,
    ) -> Result<()> {
        for (kind, mut rest) in steps.iter().copied() {
            while !rest.is_empty() {
                let (edits, later) = rest.split_at(statement_length(rest, tables.constants));
                self.write(tables, &[(kind, edits)], false, meant)?;
                rest = later;
            }
        }
        Ok(())
    }

    /// Runs the steps as one statement, with the successions and the needed rows if `is_linked`. Rows are looked up only now, since a user's
    /// trigger on an earlier statement may have moved them. Other writers cannot have, and their new rows do not count.
    fn write(
        &self,
        tables: &mut Tables,
        steps: &[(&Kind, &[Edit<'a>])],
        is_linked: bool,
        meant: &mut Vec<Edit<'a>>,
    ) -> Result<()> {
        if steps.is_empty() && (!is_linked || self.successions.is_empty()) {
            return Ok(());
        }
        let catalog = tables.catalog;
        memory::scratch(|| {
            let (mut rows, mut moves, mut twins) = (BTreeMap::<Kind, Vec<Edit>>::new(), Moves::default(), false);
            for (relation, successions) in self.successions.iter().filter(|_| is_linked) {
                let (mut heirs, mut edits) = (Heirs::new(tables, catalog.table(*relation))?, Vec::new());
                successions
                    .iter()
                    .try_for_each(|succession| heirs.settle(tables, succession, &mut edits, &mut moves))?;
                edits.into_iter().for_each(|edit| rows.entry(edit.kind()).or_default().push(edit));
                twins |= heirs.twins;
            }
            for (kind, edits) in steps {
                let rows = rows.entry((*kind).clone()).or_default();
                match kind.0 >= Verb::Insert {
                    true => rows.extend(*edits),
                    false => {
                        snapshot::with_own_writes(|| edits.iter().try_for_each(|edit| locate(tables, *edit, rows)))?
                    }
                }
            }
            if let [(kind @ (verb, relation, _), _)] = steps
                && self.is_quiet(*relation)
            {
                meant.extend(&rows[*kind]);
                let are_made = *verb == Verb::Insert && !self.has_asked;
                return quiet::write(tables, catalog.table(*relation), &rows[*kind], are_made);
            }
            let mut all = if is_linked { needed_steps(catalog, &self.needed)? } else { Vec::new() };
            for (kind, edits) in &rows {
                self.push_steps(&mut all, tables, kind, edits, &mut moves)?;
                meant.extend(edits);
            }
            all.retain(|step| step.rows() > 0);
            tables.close();
            let short = statement::execute(catalog, &all, &moves.steps()?).map_err(|mut error| {
                match error.key_conflict().filter(|_| twins) {
                Some(conflict) => Code::Rejected
                    .error(
                        "the update is rejected: a row that folds must stay for its other columns, which a key forbids",
                    )
                    .detail(format!("PostgreSQL says: {conflict}."))
                    .hint("Clear those columns first, or fill the row in with UPDATE."),
                None => error,
            }
            })?;
            self.short.borrow_mut().extend(short);
            moves.require_pinned()
        })
    }

    fn push_steps(
        &self,
        steps: &mut Vec<Step>,
        tables: &Tables,
        (verb, relation, changed): &Kind,
        edits: &[Edit],
        moves: &mut Moves,
    ) -> Result<()> {
        let table = tables.catalog.table(*relation);
        let columns = if *verb >= Verb::Insert { (0..table.columns.len()).collect() } else { changed.clone() };
        let target = |at: &usize| {
            Some(Target::new(
                table.description.attribute(&table.columns[*at].name)?,
                table.columns[*at].type_.carrier(),
            ))
        };
        let mut step = Step::new(table.oid, table.sql(), *verb, columns.iter().filter_map(target).collect());
        for edit in edits.iter().filter(|edit| edit.old.is_none() || edit.address.is_some()) {
            progress::tick()?;
            let start = step.values.len();
            for (new, at) in edit.new.iter().flat_map(|new| columns.iter().map(move |at| (new, *at))) {
                step.values.push(table.columns[at].store(new.terms[at], tables.constants)?);
            }
            if let Some(row) = edit.new.and_then(|new| self.rows.get(new)) {
                let mut cells: Vec<_> = step.targets.iter().cloned().zip(step.values.drain(start..)).collect();
                for column in table.description.attributes.iter().filter(|column| !column.generated) {
                    // A row that is updated keeps what it has in the columns that are left out.
                    let is_written = *verb >= Verb::Insert || table.position(&column.name).is_some();
                    if let Some(fill) =
                        row.get(&column.name).filter(|fill| is_written && !matches!(fill, Fill::Known(_)))
                    {
                        cells.retain(|(target, _)| target.name != column.name);
                        cells.push(Target::filled(column, fill)?);
                    }
                }
                edit.address.into_iter().for_each(|row| moves.cancel(row));
                statement::push(steps, table, *verb, cells, edit.address);
                continue;
            }
            match edit.address {
                Some(row) if edit.new.is_some() && moves.merge(row, &step.targets, &step.values[start..]) => {
                    step.values.truncate(start)
                }
                Some(row) => {
                    moves.cancel(row);
                    step.addresses.push(row);
                }
                None => {}
            }
        }
        steps.push(step);
        Ok(())
    }
}

/// Whether the atom has unique keys, and only a trigger could take one from it. A conflict with
/// anything else is a real violation, for PostgreSQL to report.
fn is_free(tables: &mut Tables, atom: &Atom, taken: &mut FxHashSet<(RelationId, Probe)>) -> Result<bool> {
    let (catalog, table) = (tables.catalog, tables.catalog.table(atom.relation));
    let mut free = !table.relation.keys.is_empty()
        && !table.description.has_deferrable_key
        && tables.readable.contains_key(&table.id);
    for key in catalog.program.key_probes(atom) {
        let mut rows = Vec::new();
        if free {
            tables.probe(atom.relation, &key, 1, false, &mut rows, |_, _, rows| {
                rows.push(());
                Ok(())
            })?;
        }
        free &= taken.insert((atom.relation, key)) && rows.is_empty();
    }
    Ok(free)
}

/// How many of the edits go in the next statement.
fn statement_length(edits: &[Edit], constants: &Constants) -> usize {
    let size =
        |term: &Term| if let Term::Constant(id) = term { constants.read(*id, |_, bytes| bytes.len()) } else { 0 };
    let mut bytes = 0;
    let has_room = |edit: &&Edit| {
        let room = bytes < BYTES_PER_STATEMENT;
        bytes += edit.new.iter().flat_map(|atom| &atom.terms).map(size).sum::<usize>();
        room
    };
    edits.iter().take(ROWS_PER_STATEMENT).take_while(has_room).count()
}

/// Appends the edit for each row of its old atom, or without an address if there is none left.
fn locate<'a>(tables: &mut Tables, edit: Edit<'a>, rows: &mut Vec<Edit<'a>>) -> Result<()> {
    let addresses = match edit.old.map(|old| (old, tables.located.remove(old))) {
        Some((_, Some(locked))) => locked,
        Some((old, None)) => tables.addresses(old)?.into(),
        None => Addresses::new(),
    };
    rows.extend(addresses.is_empty().then_some(edit));
    rows.extend(addresses.into_iter().map(|address| Edit { address: Some(address), ..edit }));
    Ok(())
}

/// Writes the needed rows of other owners' tables, each as its owner, and returns steps for the rest.
pub fn needed_steps(catalog: &Catalog, needed: &[Needed]) -> Result<Vec<Step>> {
    let mut own = Vec::new();
    for rows in needed.chunk_by(|one, next| rights::owner(one.table.oid) == rights::owner(next.table.oid)) {
        let push = |steps: &mut Vec<Step>| {
            rows.iter().try_for_each(|row| statement::push_row(steps, &row.table, &row.row, None))
        };
        if rights::owner(rows[0].table.oid) == rights::current_user() {
            push(&mut own)?;
            continue;
        }
        Actor::owner_of(rows[0].table.oid).run(|| {
            let mut steps = Vec::new();
            push(&mut steps)?;
            statement::execute(catalog, &steps, &[])
        })?;
    }
    Ok(own)
}
