//! Writes an outcome to the tables, in an order that their keys accept.

use super::Tables;
use super::edit::{Edit, Kind};
use super::heirs::{Claim, Heirs, Succession, share_a_key};
use super::referrers::Moves;
use super::statement::{self, Step, Target, Verb};
use crate::catalog::Catalog;
use crate::catalog::table::{Description, Table};
use crate::pg::error::{Code, Result};
use crate::pg::rights::Right;
use crate::pg::{memory, progress, snapshot};
use chase_engine::{Atom, Constants, Outcome, Probe, RelationId, Term};
use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeMap, BTreeSet};

const ROWS_PER_STATEMENT: usize = 5000;
const BYTES_PER_STATEMENT: usize = 32 << 20;

#[derive(Default)]
pub struct Writes<'a> {
    steps: BTreeMap<Kind, Vec<Edit<'a>>>,
    /// Those that only a look at their rows can settle.
    successions: BTreeMap<RelationId, Vec<Succession<'a>>>,
}

/// Locks the tables that the outcome writes. It must come before any write, since it can start the update again.
pub fn reach(tables: &mut Tables, outcome: &Outcome) -> Result<()> {
    let relations: BTreeSet<_> = outcome.added.iter().chain(&outcome.removed).map(|atom| atom.relation).collect();
    relations.into_iter().try_for_each(|relation| {
        let table = tables.catalog.table(relation);
        tables.catalog.reach(table, Right::Write)?;
        let is_read = table.description.has_triggers || outcome.removed.iter().any(|atom| atom.relation == relation);
        if is_read && table.may(Right::Select) { tables.readable(relation).map(drop) } else { Ok(()) }
    })
}

/// The removed atoms whose rows may live on, by their heir.
fn successions<'a>(catalog: &Catalog, outcome: &'a Outcome) -> Result<Vec<Succession<'a>>> {
    if outcome.removed.is_empty() {
        return Ok(Vec::new());
    }
    let program = &catalog.program;
    let keys = |atom: &'a Atom| program.key_probes(atom).map(|key| (atom.relation, key));
    let added: FxHashSet<&Atom> = outcome.added.iter().collect();
    let by_key: FxHashMap<(RelationId, Probe), &Atom> =
        outcome.added.iter().flat_map(|atom| keys(atom).map(move |key| (key, atom))).collect();
    let heirs: FxHashMap<&Atom, _> = outcome.heirs.iter().map(|heir| (&heir.old, heir)).collect();
    let (mut places, mut successions) = (FxHashMap::default(), Vec::new());
    for old in &outcome.removed {
        progress::tick()?;
        let carries = program.relation(old.relation).carries_more();
        let same_key = keys(old).find_map(|key| by_key.get(&key)).map(|new| (*new, Claim::Key));
        let heir = heirs.get(old).map(|heir| (&heir.new, if heir.by_fold { Claim::Fold } else { Claim::Rewrite }));
        // A row that is no more than its atom is simply deleted, unless it changes where it stands.
        let changes = |(new, claim): &(&Atom, Claim)| *claim == Claim::Rewrite && added.contains(new);
        if let Some((heir, claim)) = if carries { heir.or(same_key) } else { same_key.or(heir.filter(changes)) } {
            let place = *places.entry(heir).or_insert_with(|| {
                successions.push(Succession { heir, is_added: added.contains(heir), olds: Vec::new() });
                successions.len() - 1
            });
            if carries || successions[place].olds.is_empty() {
                successions[place].olds.push((old, claim));
            }
        }
    }
    Ok(successions)
}

/// Whether all rows of the one old atom can become the heir, whatever they hold and whatever refers to them.
fn is_plain_update(catalog: &Catalog, succession: &Succession) -> bool {
    let (heir, table) = (succession.heir, catalog.table(succession.heir.relation));
    let ([(old, _)], true) = (&succession.olds[..], succession.is_added) else { return false };
    let mut changed = table.columns.iter().zip(old.terms.iter().zip(&heir.terms)).filter(|(_, (old, new))| old != new);
    let has_room = catalog.program.key_probes(heir).next().is_none() || share_a_key(&catalog.program, old, heir);
    let Description { referenced, partitioned, .. } = &table.description;
    let is_generated = |name: &String| table.description.attribute(name).is_some_and(|attribute| attribute.generated);
    let keeps_references = referenced.is_empty()
        || !(*partitioned
            || referenced.iter().any(is_generated)
            || changed.any(|(column, _)| referenced.contains(&column.name)));
    !table.relation.carries_more() || (has_room && keeps_references)
}

impl<'a> Writes<'a> {
    /// The outcome's nulls must have their labels.
    pub fn plan(tables: &mut Tables, outcome: &'a Outcome) -> Result<Self> {
        let (catalog, mut writes) = (tables.catalog, Self::default());
        let mut settled: FxHashSet<&Atom> = FxHashSet::default();
        for succession in successions(catalog, outcome)? {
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
            let verb = match triggered {
                true if !is_free(tables, new, &mut taken)? && !asked => Verb::InsertLater,
                true if !asked => Verb::Offer,
                _ => Verb::Insert,
            };
            let edit = Edit { old: None, new: Some(new), address: None };
            writes.steps.entry((verb, new.relation, Vec::new())).or_default().push(edit);
        }
        Ok(writes)
    }

    fn push(&mut self, edit: Edit<'a>) -> Result<()> {
        self.steps.entry(edit.kind()).or_default().push(edit);
        progress::tick()
    }

    /// Returns an edit for each row that it meant to write.
    pub fn run(&self, tables: &mut Tables) -> Result<Vec<Edit<'a>>> {
        let catalog = tables.catalog;
        let description = |relation: &RelationId| &catalog.table(*relation).description;
        let written =
            || self.steps.keys().map(|(_, relation, _)| relation).chain(self.successions.keys()).map(description);
        let referenced: FxHashSet<Oid> = written().flat_map(|table| table.references.iter().copied()).collect();
        let both: FxHashSet<&Oid> =
            written().flat_map(|table| &table.members).filter(|member| referenced.contains(member)).collect();
        // Foreign keys are checked when a statement ends, so tables that they link go in one
        // statement. That serves cycles and self-references too, which no order of statements would.
        let is_linked = |relation: &RelationId| {
            let table = description(relation);
            self.successions.contains_key(relation)
                || table.references.iter().chain(&table.members).any(|table| both.contains(table))
        };
        let steps = self.steps.iter().map(|(kind, edits)| (kind, edits.as_slice()));
        let (linked, apart): (Vec<_>, Vec<_>) = steps.partition(|((_, relation, _), _)| is_linked(relation));
        let (early, late) = apart.split_at(apart.partition_point(|((verb, ..), _)| *verb <= Verb::Insert));
        let mut meant = Vec::new();
        write_apart(tables, early, &mut meant)?;
        write(tables, &linked, &self.successions, &mut meant)?;
        write_apart(tables, late, &mut meant)?;
        Ok(meant)
    }
}

/// Whether the atom has unique keys, and only a trigger could take one from it. A conflict with
/// anything else is a real violation, for PostgreSQL to report.
fn is_free(tables: &mut Tables, atom: &Atom, taken: &mut FxHashSet<(RelationId, Probe)>) -> Result<bool> {
    let (catalog, table) = (tables.catalog, tables.catalog.table(atom.relation));
    let mut free =
        !table.relation.keys.is_empty() && !table.description.has_deferrable_key && tables.readable.contains(&table.id);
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

fn write_apart<'a>(tables: &mut Tables, steps: &[(&Kind, &[Edit<'a>])], meant: &mut Vec<Edit<'a>>) -> Result<()> {
    for (kind, mut rest) in steps.iter().copied() {
        while !rest.is_empty() {
            let (edits, later) = rest.split_at(statement_length(rest, tables.constants));
            write(tables, &[(kind, edits)], &BTreeMap::new(), meant)?;
            rest = later;
        }
    }
    Ok(())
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

/// Runs the steps and successions as one statement. Rows are looked up only now, since a user's
/// trigger on an earlier statement may have moved them.
fn write<'a>(
    tables: &mut Tables,
    steps: &[(&Kind, &[Edit<'a>])],
    successions: &BTreeMap<RelationId, Vec<Succession<'a>>>,
    meant: &mut Vec<Edit<'a>>,
) -> Result<()> {
    if steps.is_empty() && successions.is_empty() {
        return Ok(());
    }
    let (catalog, constants) = (tables.catalog, tables.constants);
    memory::scratch(|| {
        let (mut rows, mut moves, mut twins) = (BTreeMap::<Kind, Vec<Edit>>::new(), Moves::default(), false);
        for (relation, successions) in successions {
            let (mut heirs, mut edits) = (Heirs::new(tables, catalog.table(*relation))?, Vec::new());
            successions.iter().try_for_each(|succession| heirs.settle(tables, succession, &mut edits, &mut moves))?;
            edits.into_iter().for_each(|edit| rows.entry(edit.kind()).or_default().push(edit));
            twins |= heirs.twins;
        }
        for (kind, edits) in steps {
            let rows = rows.entry((*kind).clone()).or_default();
            match kind.0 >= Verb::Insert {
                true => rows.extend(*edits),
                false => snapshot::fresh(|| edits.iter().try_for_each(|edit| locate(tables, *edit, rows)))?,
            }
        }
        let mut all = Vec::new();
        for (kind, edits) in &rows {
            all.push(step(catalog.table(kind.1), constants, kind, edits, &mut moves)?);
            meant.extend(edits);
        }
        all.retain(|step| step.rows() > 0);
        statement::execute(&all, &moves.steps()?).map_err(|mut error| {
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
        moves.require_pinned()
    })
}

/// Appends the edit for each row of its old atom, or without an address if there is none left.
fn locate<'a>(tables: &mut Tables, edit: Edit<'a>, rows: &mut Vec<Edit<'a>>) -> Result<()> {
    let addresses = edit.old.map_or(Ok(Vec::new()), |old| tables.addresses(old))?;
    rows.extend(addresses.is_empty().then_some(edit));
    rows.extend(addresses.into_iter().map(|address| Edit { address: Some(address), ..edit }));
    Ok(())
}

fn step(
    table: &Table,
    constants: &Constants,
    (verb, _, changed): &Kind,
    edits: &[Edit],
    moves: &mut Moves,
) -> Result<Step> {
    let columns = if *verb >= Verb::Insert { (0..table.columns.len()).collect() } else { changed.clone() };
    let target = |at: &usize| {
        let column = &table.columns[*at];
        let always = table.description.attribute(&column.name).is_some_and(|attribute| attribute.identity == "a");
        let type_oid = column.type_.carrier().to_u32();
        Target { name: column.name.clone(), type_oid, identity: always.then_some(column.number), check: None }
    };
    let (name, targets) = (table.sql().into(), columns.iter().map(target).collect());
    let mut step = Step { table: table.oid, name, verb: *verb, targets, values: Vec::new(), addresses: Vec::new() };
    for edit in edits.iter().filter(|edit| edit.old.is_none() || edit.address.is_some()) {
        progress::tick()?;
        let start = step.values.len();
        for (new, at) in edit.new.iter().flat_map(|new| columns.iter().map(move |at| (new, *at))) {
            step.values.push(table.columns[at].store(new.terms[at], constants)?);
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
    Ok(step)
}
