//! Rows that refer by a foreign key to a row that folds, and their move to its heir.

use super::statement::{Step, Target, Verb};
use crate::catalog::Catalog;
use crate::catalog::extension::Argument;
use crate::catalog::table::{Table, require_all_rows, require_trusted};
use crate::pg::datum::{self, Typed};
use crate::pg::error::{Result, serialization_failure};
use crate::pg::lock::{self, Lock, Taken};
use crate::pg::object::{self, quote};
use crate::pg::spi::{Address, Mode, Plan};
use crate::pg::{rights, snapshot};
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxHashMap;
use serde::Deserialize;
use std::collections::BTreeMap;

/// A row of `foreign_keys.sql`.
#[derive(Deserialize)]
pub struct ForeignKey {
    pub table: Oid,
    /// For SQL text.
    name: String,
    /// The members of the relation whose rows it can point to.
    pub parents: Vec<Oid>,
    pub acts_on_delete: bool,
    pub follows_updates: bool,
    pub pairs: Vec<Pair>,
}

#[derive(Deserialize)]
pub struct Pair {
    column: String,
    pub referenced: String,
    identity: Option<i16>,
    operator: String,
    types: [Option<String>; 2],
    collation: Option<String>,
}

impl Pair {
    /// The text around a referenced value and the column, in the test that they are equal.
    fn equality(&self, parent: &Table) -> [String; 3] {
        let base = parent.description.attribute(&self.referenced).map(|attribute| &attribute.base_name);
        let [left, right] = self.types.each_ref().map(|name| name.as_ref().or(base).cloned().unwrap_or_default());
        let collation = self.collation.as_deref().unwrap_or_default();
        ["(".into(), format!("::{left} {} ", self.operator), format!("::{right}{collation})")]
    }
}

impl ForeignKey {
    /// Those that point to the table, with their own tables locked.
    pub fn all_to(catalog: &Catalog, table: &Table) -> Result<Vec<Self>> {
        loop {
            let members = [Argument::Tables(&table.description.members)];
            let keys: Vec<Self> = catalog.extension.read(include_str!("foreign_keys.sql"), &members)?;
            let is_new = |key: &&Self| Lock::Table(key.table, lock::Mode::LOCK_ROWS).take(true) == Taken::Now;
            if keys.iter().filter(is_new).count() == 0 {
                return Ok(keys);
            }
        }
    }

    /// Locks the rows that refer to these values. It reads as the key's own checks do, so the
    /// caller needs no right on a table that has no such row.
    pub fn rows(&self, parent: &Table, values: &[Typed]) -> Result<Vec<Address>> {
        let test = |(at, pair): (usize, &Pair)| {
            let [before, between, after] = pair.equality(parent);
            format!("{before}${}{between}t.{}{after}", at + 1, quote(&pair.column))
        };
        let tests: Vec<String> = self.pairs.iter().enumerate().map(test).collect();
        let sql = format!("SELECT tableoid, ctid FROM {} t WHERE {}", self.name, tests.join(" AND "));
        let arguments: Vec<_> = values.iter().map(|value| Some(value.datum)).collect();
        let find = |sql: String, mode| {
            let (types, mut found) = (values.iter().map(|value| value.type_oid).collect(), Vec::new());
            let plan = Plan::shared(sql, types, mode)?;
            plan.run(&arguments, 0, &mut |row| row.address(0).map(|address| found.push(address))).map(|_| found)
        };
        rights::as_owner(self.table, || {
            let found = find(format!("{sql} FOR UPDATE"), Mode::Write)?;
            if snapshot::is_fixed() && snapshot::latest(|| find(sql, Mode::Read))?.len() != found.len() {
                return Err(serialization_failure(format_args!("table {}", object::table_name(self.table))));
            }
            Ok(found)
        })
    }
}

struct Move {
    table: Oid,
    name: String,
    values: BTreeMap<String, (Target, Option<Datum>)>,
}

/// The new foreign keys of each referring row. A statement can change a row only once.
#[derive(Default)]
pub struct Moves {
    places: FxHashMap<Address, usize>,
    moves: Vec<(Address, Option<Move>)>,
}

impl Moves {
    /// `values` has the new value for each pair of the key that changes.
    pub fn add(&mut self, key: &ForeignKey, parent: &Table, row: Address, values: &[(&Pair, Typed)]) {
        let place = *self.places.entry(row).or_insert_with(|| {
            self.moves.push((row, Some(Move { table: key.table, name: key.name.clone(), values: BTreeMap::new() })));
            self.moves.len() - 1
        });
        for (pair, value) in values {
            let (name, type_oid) = (pair.column.clone(), value.type_oid.to_u32());
            let target = Target { name, type_oid, identity: pair.identity, check: Some(pair.equality(parent)) };
            if let Some(pending) = &mut self.moves[place].1 {
                pending.values.insert(pair.column.clone(), (target, Some(value.datum)));
            }
        }
    }

    /// Drops the move of a row that is deleted anyway.
    pub fn cancel(&mut self, row: Address) {
        if let Some(place) = self.places.get(&row) {
            self.moves[*place].1 = None;
        }
    }

    /// Takes over an update of the same row, whose values go first; false if the row has no move left.
    pub fn merge(&mut self, row: Address, targets: &[Target], values: &[Option<Datum>]) -> bool {
        let Some(place) = self.places.get(&row) else { return false };
        let pending = &mut self.moves[*place].1;
        pending.take_if(|pending| pending.values.keys().all(|name| targets.iter().any(|target| target.name == *name)));
        let own = targets.iter().zip(values).map(|(target, value)| (target.name.clone(), (target.clone(), *value)));
        pending.as_mut().map(|pending| pending.values.extend(own)).is_some()
    }

    /// The writes are the caller's, and need the caller's rights.
    pub fn steps(self) -> Result<Vec<Step>> {
        let mut steps: BTreeMap<_, Step> = BTreeMap::new();
        for (number, (address, pending)) in self.moves.into_iter().enumerate() {
            let Some(Move { table, name, values }) = pending else { continue };
            let (targets, values): (Vec<Target>, Vec<_>) = values.into_values().unzip();
            let alone = targets.iter().any(|target| datum::array_type(target.type_oid.into()) == Oid::INVALID);
            let step = steps.entry((name.clone(), targets.clone(), alone.then_some(number))).or_insert_with(|| Step {
                table,
                name,
                verb: Verb::Update,
                targets,
                values: Vec::new(),
                addresses: Vec::new(),
            });
            step.values.extend(values);
            step.addresses.push(address);
        }
        steps.values().try_for_each(|step| require_all_rows(step.table).and_then(|()| require_trusted(step.table)))?;
        Ok(steps.into_values().collect())
    }
}
