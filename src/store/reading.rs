//! Answers a probe from a table's indexes.

use super::probes::{Form, Key, Output, Probes};
use super::{Readable, Tables};
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::table::Table;
use crate::pg::acting;
use crate::pg::cursor::Repeated;
use crate::pg::error::{Error, Result};
use crate::pg::heap::Visibility;
use crate::pg::spi::{Address, Mode, Plan, Row};
use crate::pg::{memory, progress, relcache, snapshot};
use chase_engine::{Atom, Constants, Probe, RelationId, Term, Terms};
use pgrx::pg_sys::Datum;
use smallvec::SmallVec;
use std::collections::hash_map::Entry::{Occupied, Vacant};

/// Rows read from each rival index in the first lap of a race, and the factor for each next one.
const FIRST_LAP: usize = 16;
const LAP_GROWTH: usize = 8;

/// `None` if a column cannot hold its term, so that no row has it.
fn values_of(
    table: &Table,
    probe: &[Option<Term>],
    constants: &Constants,
) -> Result<Option<SmallVec<[Option<Datum>; 4]>>> {
    let value = |(column, term): (&Column, &Option<Term>)| term.map_or(Ok(None), |term| column.write(term, constants));
    match table.columns.iter().zip(probe).map(value).collect() {
        Err(Error::Own(_)) => Ok(None),
        values => values.map(Some),
    }
}

/// How many of the probes, from the first on, have the answer that is hoped for: that a row fits, or that none does.
/// `None` if it takes the rows to tell. They bind the same columns, to constants. The table must be reached, and the
/// active snapshot miss no commit.
pub fn count_answers(
    catalog: &Catalog,
    table: &Table,
    wanted: &[Probe],
    hope: bool,
    constants: &Constants,
) -> Result<Option<usize>> {
    let (probes, Some(first)) = (Probes::of(&catalog.extension, table)?, wanted.first()) else { return Ok(Some(0)) };
    let (plan, lookup) = probes.test(table, first)?;
    let is_exact = |(key, _): &&(Key, bool)| !matches!(key.form, Form::Hash(_));
    if hope && lookup.keys.iter().filter(is_exact).count() < first.iter().flatten().count() {
        return Ok(None);
    }
    let count = || {
        let (mut plan, mut count) = (Repeated::new(plan), Some(wanted.len()));
        for (at, probe) in wanted.iter().enumerate() {
            progress::tick()?;
            let values = values_of(table, probe, constants)?;
            let found = values.map(|values| plan.run(&lookup.arguments(&values), 1, &mut |_| Ok(()))).transpose()?;
            if found != Some(usize::from(hope)) {
                count = found.map(|_| at);
                break;
            }
        }
        plan.close();
        Ok(count)
    };
    relcache::with_young_indexes(
        &probes.young,
        true,
        || if wanted.len() > 1 { memory::scratch(count) } else { count() },
    )
}

impl Tables<'_> {
    /// Appends to `found` what `take` makes of each row that fits the probe, and says whether these
    /// are all. It stops early only with `limit` rows in hand.
    ///
    /// Where no index has all the bound columns, the indexes that have some race with growing
    /// limits, so that a very common value costs no more than the most selective one.
    pub(super) fn probe<T>(
        &mut self,
        relation: RelationId,
        probe: &[Option<Term>],
        limit: usize,
        output: Output,
        found: &mut Vec<T>,
        take: impl Fn(&Terms, &Row, &mut Vec<T>) -> Result<()>,
    ) -> Result<bool> {
        let (table, constants, extension) = (self.catalog.table(relation), self.constants, &self.catalog.extension);
        let is_foreign = self.reach(relation)?.is_foreign;
        let probes = match &mut self.reach(relation)?.probes {
            Some(known) => known.clone(),
            unknown => unknown.insert(Probes::of(extension, table)?).clone(),
        };
        let (lookups, alone) = probes.lookups(probe);
        let sees_all = self.visibility == Visibility::Current || !snapshot::is_fixed();
        let open = &mut self.lookups;
        let search = || {
            let Some(values) = values_of(table, probe, constants)? else { return Ok(true) };
            let start = found.len();
            let mut lap = if alone { limit } else { FIRST_LAP };
            loop {
                for lookup in &lookups {
                    let arguments = lookup.arguments(&values);
                    let plan = match open.entry((relation, lookup.clone(), output)) {
                        Occupied(known) => known.into_mut(),
                        Vacant(place) => place.insert(Repeated::new(probes.plan(table, lookup, output)?)),
                    };
                    let mut fitting = 0;
                    found.truncate(start);
                    let read = plan.run(&arguments, lap, &mut |row| {
                        let term = |(at, column): (usize, &Column)| column.read(&row, at, constants);
                        let terms = table.columns.iter().enumerate().map(term).collect::<Result<Terms>>()?;
                        if probe.iter().zip(&terms).all(|(wanted, term)| wanted.is_none_or(|wanted| wanted == *term)) {
                            fitting += 1;
                            take(&terms, &row, found)?;
                        }
                        Ok(())
                    })?;
                    progress::count_rows(read, 0);
                    if read < lap || fitting >= limit {
                        return Ok(read < lap);
                    }
                }
                lap = lap.saturating_mul(LAP_GROWTH);
            }
        };
        let search = || relcache::with_young_indexes(&probes.young, sees_all, || memory::scratch(search));
        if is_foreign { acting::as_owner(table.oid, search) } else { search() }
    }

    /// Appends the terms of the rows that fit, as [`Self::probe`] finds them.
    pub(super) fn read(
        &mut self,
        relation: RelationId,
        probe: &[Option<Term>],
        limit: usize,
        rows: &mut Vec<Term>,
    ) -> Result<bool> {
        let (expects_removals, is_locked) = (self.expects_removals, self.is_locked);
        let Readable { is_located, equates, is_foreign, .. } = *self.reach(relation)?;
        if limit == usize::MAX && probe.iter().all(Option::is_none) {
            let mut read = || self.read_whole(relation, rows).map(|()| true);
            return if is_foreign { acting::as_owner(self.catalog.table(relation).oid, read) } else { read() };
        } else if limit > FIRST_LAP || is_locked || !is_located || !(expects_removals || equates) {
            return self.probe(relation, probe, limit, Output::Terms, rows, |terms, _, rows| {
                rows.extend_from_slice(terms);
                Ok(())
            });
        }
        let mut found = Vec::new();
        let is_all = self.probe(relation, probe, limit, Output::Addresses, &mut found, |terms, row, found| {
            row.address(terms.len()).map(|address| found.push((Atom { relation, terms: terms.clone() }, address)))
        })?;
        rows.extend(found.iter().flat_map(|(atom, _)| &atom.terms));
        for (atom, address) in found.into_iter().filter(|_| is_all) {
            let known = self.located.entry(atom).or_default();
            known.extend((!known.contains(&address)).then_some(address));
        }
        Ok(is_all)
    }

    /// That takes no look at the table's indexes.
    fn read_whole(&self, relation: RelationId, rows: &mut Vec<Term>) -> Result<()> {
        let table = self.catalog.table(relation);
        let plan =
            Plan::shared(format!("SELECT {} FROM {}", table.column_list(), table.sql()), Vec::new(), Mode::Read)?;
        let mut take = |row: Row| {
            let mut terms = table.columns.iter().enumerate().map(|(at, column)| column.read(&row, at, self.constants));
            terms.try_for_each(|term| term.map(|term| rows.push(term)))
        };
        memory::scratch(|| plan.run(&[], 0, &mut take)).map(|read| progress::count_rows(read, 0))
    }

    /// Where the atom's rows are, under the active snapshot.
    pub fn addresses(&mut self, atom: &Atom) -> Result<Vec<Address>> {
        let (probe, mut found): (Probe, _) = (atom.terms.iter().copied().map(Some).collect(), Vec::new());
        self.probe(atom.relation, &probe, usize::MAX, Output::Addresses, &mut found, |terms, row, found| {
            row.address(terms.len()).map(|address| found.push(address))
        })?;
        Ok(found)
    }
}
