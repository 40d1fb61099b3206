//! One SQL statement that writes rows to one or more tables.

use crate::pg::error::{Code, Error, Result};
use crate::pg::object::{self, quote};
use crate::pg::rights::Actor;
use crate::pg::spi::{self, Address, Mode, Plan};
use crate::pg::{datum, progress, relcache};
use pgrx::pg_sys::{Datum, Oid};
use std::fmt::Write;
use std::rc::Rc;

/// In this order, a unique value is freed before it is taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    Delete,
    Update,
    Insert,
    /// Inserts, after users' triggers have seen the other rows.
    InsertLater,
    /// The same, unless they have taken the row's key.
    Offer,
}

/// A column to write.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub name: String,
    pub type_oid: u32,
    /// The number of a GENERATED ALWAYS identity column.
    pub identity: Option<i16>,
    /// For a foreign key that must end up as it is set: the text before, between and after the new
    /// value and the column, in a test that they are equal.
    pub check: Option<[String; 3]>,
}

/// The rows of one table that are written alike.
pub struct Step {
    pub table: Oid,
    /// Quoted.
    pub name: String,
    pub verb: Verb,
    pub targets: Vec<Target>,
    /// The values of the targets, row after row.
    pub values: Vec<Option<Datum>>,
    /// Of each row, unless they are inserted.
    pub addresses: Vec<Address>,
}

#[derive(Default)]
struct Parameters {
    types: Vec<Oid>,
    values: Vec<Option<Datum>>,
}

impl Parameters {
    /// An expression with a row for each value: a scalar for one, and else an array.
    fn push(&mut self, element: Oid, values: Vec<Option<Datum>>) -> String {
        let number = self.types.len() + 1;
        if let [one] = values[..] {
            self.types.push(element);
            self.values.push(one);
            return format!("${number}");
        }
        self.types.push(datum::array_type(element));
        self.values.push(Some(datum::array(element, &values)));
        format!("pg_catalog.unnest(${number})")
    }
}

impl Step {
    pub fn rows(&self) -> usize {
        if self.verb >= Verb::Insert { self.values.len() / self.targets.len() } else { self.addresses.len() }
    }

    fn sql(&self, parameters: &mut Parameters) -> String {
        let (table, mut select) = (&self.name, String::from("SELECT "));
        for (at, target) in self.targets.iter().enumerate() {
            let values = self.values.iter().skip(at).step_by(self.targets.len()).copied().collect();
            _ = write!(select, "{} AS c{at}, ", parameters.push(target.type_oid.into(), values));
        }
        let names = self.targets.iter().map(|target| quote(&target.name));
        if self.verb >= Verb::Insert {
            let (names, select) = (names.collect::<Vec<_>>().join(", "), select.trim_end_matches(", "));
            let yielding = if self.verb == Verb::Offer { " ON CONFLICT DO NOTHING" } else { "" };
            return format!("INSERT INTO {table} AS t ({names}) OVERRIDING SYSTEM VALUE {select}{yielding}");
        }
        let addresses: Vec<_> = self.addresses.iter().map(|address| address.datums()).collect();
        let [part, place] =
            [0, 1].map(|at| parameters.push(Address::TYPES[at], addresses.iter().map(|address| address[at]).collect()));
        let rows = format!(
            "({select}{part} AS part, {place} AS address) e \
             WHERE t.ctid OPERATOR(pg_catalog.=) e.address AND t.tableoid OPERATOR(pg_catalog.=) e.part"
        );
        if self.verb == Verb::Delete {
            return format!("DELETE FROM {table} t USING {rows}");
        }
        let settings: Vec<String> = names.enumerate().map(|(at, name)| format!("{name} = e.c{at}")).collect();
        format!("UPDATE {table} t SET {} FROM {rows}", settings.join(", "))
    }

    /// The test that a row was written as meant, where that must be so.
    fn check(&self) -> Option<String> {
        let test = |(at, target): (usize, &Target)| {
            let [before, between, after] = target.check.as_ref()?;
            Some(format!("{before}e.c{at}{between}t.{}{after}", quote(&target.name)))
        };
        self.targets.iter().enumerate().filter_map(test).reduce(|all, next| format!("{all} AND {next}"))
    }
}

/// Runs the steps in order, and then the moves of referring rows. Foreign keys are checked, and act,
/// only after the last.
pub fn execute(steps: &[Step], moves: &[(Step, Option<Actor>)]) -> Result<()> {
    let Some(((step, owner), rest)) = moves.split_first() else { return run(steps, false) };
    spi::as_statement(|| {
        run(steps, true)?;
        let follow = || execute(std::slice::from_ref(step), rest);
        owner.as_ref().map_or_else(follow, |owner| owner.run(follow))
    })
}

fn run(steps: &[Step], holds_triggers: bool) -> Result<()> {
    let mut parameters = Parameters::default();
    let (sql, check) = match steps {
        [] => return Ok(()),
        [step] => match step.check() {
            Some(check) => (
                format!("{} RETURNING ({check})::pg_catalog.int4::pg_catalog.int8", step.sql(&mut parameters)),
                Some(step),
            ),
            None => (step.sql(&mut parameters), None),
        },
        _ => {
            let (mut with, mut counts) = (Vec::new(), Vec::new());
            for (number, step) in steps.iter().enumerate() {
                with.push(format!("s{number} AS ({} RETURNING 1)", step.sql(&mut parameters)));
                // Counting each step's rows makes the steps run in order.
                counts.push(format!("(SELECT pg_catalog.count(*) FROM s{number})"));
            }
            (format!("WITH {} SELECT pg_catalog.unnest(ARRAY[{}])", with.join(", "), counts.join(", ")), None)
        }
    };
    let mode = if steps.iter().all(|step| step.verb >= Verb::Insert) { Mode::Write } else { Mode::WriteByAddress };
    let updates = steps.iter().filter(|step| step.verb == Verb::Update);
    let identities: Vec<(Oid, i16)> = updates
        .flat_map(|step| step.targets.iter().filter_map(|target| Some((step.table, target.identity?))))
        .collect();
    let plan = match identities.is_empty() {
        true => Plan::shared(sql, parameters.types, mode)?,
        false => relcache::overriding_identities(&identities, || {
            let plan = Plan::new(&sql, &parameters.types, mode)?;
            plan.optimise().map(|()| Rc::new(plan))
        })?,
    };
    progress::count_rows(0, steps.iter().map(Step::rows).sum());
    let mut counts = Vec::new();
    let count = &mut |row: spi::Row| row.count(0).map(|count| counts.push(count as usize));
    if holds_triggers {
        plan.run_within_statement(&parameters.values, count)?
    } else {
        plan.run(&parameters.values, 0, count)?
    };
    match check.filter(|step| counts.iter().sum::<usize>() != step.rows()) {
        Some(step) => {
            Err(cannot_follow(step.table)
                .hint("A trigger on that table skips or undoes the change of their foreign key."))
        }
        None => Ok(()),
    }
}

pub fn cannot_follow(table: Oid) -> Error {
    Code::Rejected
        .error(format!("the update is rejected: rows of {} cannot follow a row that folds", object::table_name(table)))
}
