//! Writes an outcome to the tables, in an order that their keys accept.

use super::Tables;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::error::Result;
use crate::pg::datum;
use crate::pg::object::quote;
use crate::pg::spi::{self, Mode, Plan, Row};
use crate::watch;
use chase_engine::{Atom, Constants, Outcome, Probe, RelationId, Term};
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

const ROWS_PER_STATEMENT: usize = 5000;
const BYTES_PER_STATEMENT: usize = 32 << 20;
const MOST_PLANS: usize = 4096;

/// In this order, a unique value is freed before it is taken.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Verb {
    Delete,
    /// Sets these columns.
    Update(Vec<usize>),
    Insert,
}

type Address = (Oid, pg_sys::ItemPointerData);

/// An atom to write or, once it has an address, one of its rows.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub old: Option<&'a Atom>,
    pub new: Option<&'a Atom>,
    address: Option<Address>,
}

/// What a statement's text depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Shape {
    verb: Verb,
    relation: RelationId,
    one_row: bool,
}

#[derive(Default)]
pub struct Plans(RefCell<FxHashMap<Vec<Shape>, Rc<Plan>>>);

pub struct Writes<'a> {
    steps: BTreeMap<(Verb, RelationId), Vec<Edit<'a>>>,
}

/// The removed atoms whose rows are kept and changed, each with what it becomes.
fn kept_rows<'a>(catalog: &Catalog, outcome: &'a Outcome) -> FxHashMap<&'a Atom, &'a Atom> {
    let keys = |atom: &'a Atom| catalog.program.key_probes(atom).map(|key| (atom.relation, key)).collect::<Vec<_>>();
    let by_key: FxHashMap<(RelationId, Probe), &Atom> =
        outcome.removed.iter().flat_map(|atom| keys(atom).into_iter().map(move |key| (key, atom))).collect();
    let mut kept = FxHashMap::default();
    let mut unclaimed = FxHashSet::default();
    for new in outcome.added.iter().filter(|_| !outcome.removed.is_empty()) {
        match keys(new).iter().filter_map(|key| by_key.get(key)).find(|old| !kept.contains_key(**old)) {
            Some(old) => _ = kept.insert(*old, new),
            None => _ = unclaimed.insert(new),
        }
    }
    for (old, new) in &outcome.rewritten {
        // A row with data of its own is kept even if its atom is then stored twice.
        if !kept.contains_key(old) && (unclaimed.remove(new) || catalog.table(old.relation).relation.partial) {
            kept.insert(old, new);
        }
    }
    for (old, new) in &outcome.absorbed {
        // Deleting this row would take data with it that the atom does not show.
        let table = catalog.table(old.relation);
        if (table.relation.partial || table.description.referenced) && !kept.contains_key(old) && unclaimed.remove(new)
        {
            kept.insert(old, new);
        }
    }
    kept
}

impl<'a> Writes<'a> {
    /// The outcome's nulls must have their labels.
    pub fn plan(catalog: &Catalog, outcome: &'a Outcome) -> Result<Self> {
        let kept = kept_rows(catalog, outcome);
        let mut steps: BTreeMap<_, Vec<Edit>> = BTreeMap::new();
        for old in &outcome.removed {
            watch::tick()?;
            let new = kept.get(old).copied();
            let changed =
                |new: &Atom| Verb::Update((0..old.terms.len()).filter(|at| old.terms[*at] != new.terms[*at]).collect());
            steps.entry((new.map_or(Verb::Delete, changed), old.relation)).or_default().push(Edit {
                old: Some(old),
                new,
                address: None,
            });
        }
        let updated: FxHashSet<&Atom> = kept.into_values().collect();
        for new in outcome.added.iter().filter(|new| updated.is_empty() || !updated.contains(new)) {
            watch::tick()?;
            steps.entry((Verb::Insert, new.relation)).or_default().push(Edit {
                old: None,
                new: Some(new),
                address: None,
            });
        }
        steps.keys().try_for_each(|(_, relation)| catalog.require_sound(catalog.table(*relation).oid))?;
        Ok(Self { steps })
    }

    /// Returns an edit for each row that it meant to write.
    pub fn run(&self, tables: &mut Tables) -> Result<Vec<Edit<'a>>> {
        let catalog = tables.catalog;
        let description = |relation: &RelationId| &catalog.table(*relation).description;
        let referenced: FxHashSet<Oid> =
            self.steps.keys().flat_map(|(_, relation)| description(relation).references.iter().copied()).collect();
        let members = self.steps.keys().flat_map(|(_, relation)| description(relation).members.iter().copied());
        let both: FxHashSet<Oid> = members.filter(|member| referenced.contains(member)).collect();
        let is_linked = |relation: &RelationId| {
            let table = description(relation);
            table.references.iter().chain(&table.members).any(|table| both.contains(table))
        };
        // Foreign keys are checked when a statement ends, so tables that they link go in one
        // statement. That serves cycles and self-references too, which no order of statements would.
        let (mut linked, mut meant) = (Vec::new(), Vec::new());
        for ((verb, relation), edits) in &self.steps {
            if is_linked(relation) {
                linked.push((verb, *relation, edits.as_slice()));
                continue;
            }
            let mut rest = edits.as_slice();
            while !rest.is_empty() {
                let count = statement_length(rest, tables.constants);
                write(tables, &[(verb, *relation, &rest[..count])], &mut meant)?;
                rest = &rest[count..];
            }
        }
        write(tables, &linked, &mut meant)?;
        Ok(meant)
    }
}

/// Runs the steps as one statement. Rows are looked up only now, since a user's trigger on an
/// earlier statement may have moved them.
fn write<'a>(tables: &mut Tables, steps: &[(&Verb, RelationId, &[Edit<'a>])], meant: &mut Vec<Edit<'a>>) -> Result<()> {
    let mut found = Vec::new();
    for (verb, relation, edits) in steps {
        let start = meant.len();
        match verb {
            Verb::Insert => meant.extend(*edits),
            _ => spi::with_fresh_snapshot(|| edits.iter().try_for_each(|edit| locate(tables, *edit, meant)))?,
        }
        found.push((*verb, *relation, start..meant.len()));
    }
    let steps: Vec<_> = found.into_iter().map(|(verb, relation, rows)| (verb, relation, &meant[rows])).collect();
    if steps.is_empty() { Ok(()) } else { execute(tables.catalog, tables.constants, &steps) }
}

/// Appends the edit for each row of its old atom, or without an address if there is none left.
fn locate<'a>(tables: &mut Tables, edit: Edit<'a>, rows: &mut Vec<Edit<'a>>) -> Result<()> {
    let before = rows.len();
    if let Some(old) = edit.old {
        let probe: Probe = old.terms.iter().copied().map(Some).collect();
        tables.probe(old.relation, &probe, usize::MAX, true, rows, |terms, row, rows| {
            rows.push(Edit { address: Some(address(row, terms.len())), ..edit });
        })?;
    }
    rows.extend((rows.len() == before).then_some(edit));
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

fn address(row: &Row, at: usize) -> Address {
    // SAFETY: the plan selects `tableoid` and `ctid` here, and the value is copied.
    (Oid::from(row.values[at].value() as u32), unsafe { *row.values[at + 1].cast_mut_ptr() })
}

fn columns(verb: &Verb, table: &Table) -> Vec<usize> {
    match verb {
        Verb::Delete => Vec::new(),
        Verb::Update(columns) => columns.clone(),
        Verb::Insert => (0..table.columns.len()).collect(),
    }
}

/// The step's SQL. Its parameters, whose types it appends, are scalars for one row and else arrays.
fn sql(shape: &Shape, table: &Table, types: &mut Vec<Oid>) -> String {
    let mut parameter = |element: Oid| {
        types.push(if shape.one_row { element } else { datum::array_type(element) });
        if shape.one_row { format!("${}", types.len()) } else { format!("pg_catalog.unnest(${})", types.len()) }
    };
    let columns = columns(&shape.verb, table);
    let mut values: Vec<String> =
        columns.iter().map(|at| format!("{} AS c{at}", parameter(table.columns[*at].type_.carrier()))).collect();
    if shape.verb == Verb::Insert {
        return format!(
            "INSERT INTO {} ({}) OVERRIDING SYSTEM VALUE SELECT {}",
            table.sql(),
            table.column_list(),
            values.join(", ")
        );
    }
    values.extend([
        format!("{} AS part", parameter(pg_sys::OIDOID)),
        format!("{} AS address", parameter(pg_sys::TIDOID)),
    ]);
    let rows = format!(
        "(SELECT {}) e WHERE t.ctid OPERATOR(pg_catalog.=) e.address AND t.tableoid OPERATOR(pg_catalog.=) e.part",
        values.join(", ")
    );
    if shape.verb == Verb::Delete {
        return format!("DELETE FROM {} t USING {rows}", table.sql());
    }
    let settings: Vec<String> =
        columns.iter().map(|at| format!("{} = e.c{at}", quote(&table.columns[*at].name))).collect();
    format!("UPDATE {} t SET {} FROM {rows}", table.sql(), settings.join(", "))
}

fn plan(catalog: &Catalog, shapes: Vec<Shape>) -> Result<Rc<Plan>> {
    if let Some(plan) = catalog.write_plans.0.borrow().get(&shapes) {
        return Ok(plan.clone());
    }
    let mut types = Vec::new();
    let mut steps: Vec<String> =
        shapes.iter().map(|shape| sql(shape, catalog.table(shape.relation), &mut types)).collect();
    let sql = if steps.len() == 1 {
        steps.remove(0)
    } else {
        // Counting each step's rows makes the steps run in order.
        let with: Vec<_> =
            steps.iter().enumerate().map(|(number, step)| format!("s{number} AS ({step} RETURNING 1)")).collect();
        let counts: Vec<_> =
            (0..steps.len()).map(|number| format!("(SELECT pg_catalog.count(*) FROM s{number})")).collect();
        format!("WITH {} SELECT ARRAY[{}]", with.join(", "), counts.join(", "))
    };
    let mode = if shapes.iter().all(|shape| shape.verb == Verb::Insert) { Mode::Write } else { Mode::WriteByAddress };
    let plan = Rc::new(Plan::new(&sql, &types, mode)?);
    let mut plans = catalog.write_plans.0.borrow_mut();
    if plans.len() >= MOST_PLANS {
        plans.clear();
    }
    plans.insert(shapes, plan.clone());
    Ok(plan)
}

fn execute(catalog: &Catalog, constants: &Constants, steps: &[(&Verb, RelationId, &[Edit])]) -> Result<()> {
    datum::scratch(|| {
        let mut arguments = Vec::new();
        for (verb, relation, edits) in steps {
            let mut push = |element: Oid, value: &dyn Fn(&Edit) -> Result<Option<Datum>>| -> Result<()> {
                let values =
                    edits.iter().map(|edit| watch::tick().and_then(|()| value(edit))).collect::<Result<Vec<_>>>()?;
                arguments.push(if let [one] = values[..] { one } else { Some(datum::array(element, &values)) });
                Ok(())
            };
            let table = catalog.table(*relation);
            for at in columns(verb, table) {
                let column = &table.columns[at];
                push(column.type_.carrier(), &|edit| {
                    edit.new.map_or(Ok(None), |new| column.write(new.terms[at], constants))
                })?;
            }
            if **verb != Verb::Insert {
                push(pg_sys::OIDOID, &|edit| Ok(edit.address.map(|(part, _)| part.into())))?;
                push(pg_sys::TIDOID, &|edit| Ok(edit.address.map(|(_, address)| datum::boxed(address))))?;
            }
            watch::count_rows(0, edits.len());
        }
        let shape = |(verb, relation, edits): &(&Verb, RelationId, &[Edit])| Shape {
            verb: (*verb).clone(),
            relation: *relation,
            one_row: edits.len() == 1,
        };
        plan(catalog, steps.iter().map(shape).collect())?.run(&arguments, 0, &mut |_| Ok(())).map(drop)
    })
}
