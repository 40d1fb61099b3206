//! `chase_waiting`: the records of the rows that the extension wrote.
//!
//! A row has a record for as long as that makes a difference:
//!
//! 1. a placeholder, until its row arrives or a statement changes it;
//! 2. a row with SQL NULL that a constraint or a call wrote, until a statement changes it;
//! 3. a row that may yet fold, and that got defaults in columns which the relation leaves out.
//!
//! A record is found by the hash of its row's whole atom, so it no longer fits a row that was changed while the triggers were
//! off. Its values then say whether it is of that atom.

pub mod lookup;
pub mod record;

use std::cell::Cell;

use chase_engine::{Atom, Constants, RelationId, Selector, Term};
use pgrx::pg_sys::{INT4OID, INT8OID};
use rustc_hash::FxHashSet;

use super::records::record::{Record, State, Texts, texts_of};
use crate::access::rows;
use crate::access::stream::{Stream, in_batches};
use crate::catalog::Catalog;
use crate::catalog::description::Attribute;
use crate::catalog::table::Table;
use crate::pg::error::{Code, Error, Result};
use crate::pg::global::Global;
use crate::pg::heap::{Bound, Heap, Scan, Visibility};
use crate::pg::owned::Owned;
use crate::pg::spi::Address;
use crate::pg::{memory, object, progress, snapshot};

pub struct Records<'c> {
    catalog: &'c Catalog,
    heap: Heap,
}

/// How many records this backend has written.
static WRITTEN: Global<Cell<u64>> = Global::new();

pub type RecordsVersion = (u64, u64);

/// No record comes into view while this stays the same.
pub fn version() -> RecordsVersion {
    (snapshot::of_others(snapshot::ended_transactions()), WRITTEN.get())
}

fn parse(scan: &Scan) -> Result<Record> {
    let damaged = |error| Code::BadState.error(format!("a row of chase_waiting is damaged: {error}"));
    serde_json::from_str(&scan.text(2)).map_err(damaged)
}

/// Whether it matters who wrote the atom's SQL NULLs: they may let it fold, or a user may insert the same row.
pub fn minds_sql_nulls(catalog: &Catalog, atom: &Atom) -> bool {
    let (program, relation) = (&catalog.program, atom.relation);
    atom.terms.contains(&Term::SqlNull)
        && !program.access(relation).is_pinned
        && (!program.in_heads(relation).is_empty() || program.has_foldable_sql_null(relation, &atom.terms))
}

impl<'c> Records<'c> {
    /// For a writer.
    pub fn with<T>(catalog: &'c Catalog, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        Self::seen(catalog, Visibility::Current, work)
    }

    pub fn seen<T>(
        catalog: &'c Catalog,
        visibility: Visibility,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        memory::scratch(|| {
            let mut records = Self::open(catalog, visibility)?;
            let result = work(&mut records);
            if !Error::needs_abort(&result) {
                records.heap.close();
            }
            result
        })
    }

    fn open(catalog: &'c Catalog, visibility: Visibility) -> Result<Self> {
        Ok(Self { catalog, heap: Heap::open(catalog.extension.waiting, &[1], visibility)? })
    }

    fn scan(&mut self, relation: RelationId, fingerprint: Option<u64>) -> Scan<'_> {
        let bounds = [Bound::Is(relation.0.into()), Bound::Is(fingerprint.unwrap_or(0) as i64)];
        self.heap.scan(0, &bounds[..1 + usize::from(fingerprint.is_some())])
    }

    /// Whether the table has a record, or had one not long ago.
    pub fn may_be_in(catalog: &'c Catalog, table: &Table) -> Result<bool> {
        let had_records = table.learnt.borrow().had_records;
        let now = match had_records {
            Some((_, true)) => return Ok(true),
            Some(_) if !catalog.records_rows_of(table) => return Ok(false),
            Some((then, _)) if then == version() => return Ok(false),
            _ => version(),
        };
        let found = Self::with(catalog, |it| Ok(it.scan(table.id, None).next_entry::<1>().is_some()))?;
        table.learnt.borrow_mut().had_records = Some((now, found));
        Ok(found)
    }

    pub fn get(&mut self, atom: &Atom, constants: &Constants) -> Result<Option<Record>> {
        self.visit(atom, constants, |_| {})
    }

    /// The atom's record, if its row is a placeholder.
    pub fn placeholder(&mut self, atom: &Atom, constants: &Constants) -> Result<Option<Record>> {
        Ok(self.get(atom, constants)?.filter(|record| record.state.is_waiting()))
    }

    /// Removes the atom's record, and returns it.
    pub fn take(&mut self, atom: &Atom, constants: &Constants) -> Result<Option<Record>> {
        self.visit(atom, constants, |scan| scan.delete())
    }

    pub fn forget_atom(&mut self, atom: &Atom, constants: &Constants) -> Result<()> {
        self.take(atom, constants).map(drop)
    }

    /// There may be several, if one has outlived an earlier row of the same atom.
    fn visit(&mut self, atom: &Atom, constants: &Constants, then: fn(&mut Scan)) -> Result<Option<Record>> {
        let (table, mut found) = (self.catalog.table(atom.relation), None);
        let mut scan = self.scan(atom.relation, Some(constants.fingerprint(&atom.terms)));
        while scan.next_row() {
            let record = parse(&scan)?;
            if record.names(table, atom, constants)? {
                then(&mut scan);
                found = Some(record);
            }
        }
        Ok(found)
    }

    /// For an atom that has no record.
    pub fn put(&mut self, atom: &Atom, constants: &Constants, record: &Record) -> Result<()> {
        self.put_by_hash(atom.relation, constants.fingerprint(&atom.terms), record)
    }

    pub fn put_by_hash(&mut self, relation: RelationId, fingerprint: u64, record: &Record) -> Result<()> {
        WRITTEN.set(WRITTEN.get() + 1);
        let text = serde_json::to_string(record).expect("a record is JSON");
        let row = [
            Owned::from_bits(INT4OID, relation.0.into()),
            Owned::from_bits(INT8OID, fingerprint as i64),
            Owned::from_string(&text),
        ];
        self.heap.insert(&row.map(Some));
        Ok(())
    }

    /// Records a placeholder that has been written. It keeps the defaults that our triggers saw it get.
    pub fn put_placeholder(&mut self, atom: &Atom, constants: &Constants, record: &Record) -> Result<()> {
        let has_none = self.catalog.program.is_unconstrained(atom.relation);
        match if has_none { None } else { self.take(atom, constants)? } {
            Some(Record { defaults, .. }) if !defaults.is_empty() => {
                self.put(atom, constants, &Record { defaults, ..record.clone() })
            }
            _ => self.put(atom, constants, record),
        }
    }

    /// The same for the row that has its key, unless `is_edited` says that this is a user's by now.
    pub fn put_found(&mut self, table: &Table, record: &Record, is_edited: impl Fn(u64) -> bool) -> Result<()> {
        let constants = Constants::default();
        match &snapshot::latest(|| record.rows(table, &constants))?[..] {
            [(atom, _)] if !is_edited(constants.fingerprint(&atom.terms)) => {
                self.put_placeholder(atom, &constants, record)
            }
            _ => Ok(()),
        }
    }

    /// The record for a row that is no placeholder, if it needs one.
    pub fn plain(&self, atom: &Atom, constants: &Constants, state: State, defaults: Texts) -> Result<Option<Record>> {
        let table = self.catalog.table(atom.relation);
        let is_needed = (state == State::Unedited && minds_sql_nulls(self.catalog, atom))
            || !(defaults.is_empty() || atom.is_ground());
        let key = is_needed.then(|| texts_of(table, atom, 0..atom.terms.len(), constants)).transpose()?;
        Ok(key.map(|key| Record { key, state, defaults, made: object::now(), ..Record::default() }))
    }

    /// Records a row that the extension has just inserted, and that is no placeholder.
    pub fn put_made(&mut self, atom: &Atom, constants: &Constants, defaults: Texts) -> Result<()> {
        let record = self.plain(atom, constants, State::Unedited, defaults)?;
        record.map_or(Ok(()), |record| self.put(atom, constants, &record))
    }

    /// Gives the atom the state that `change` makes of its present one, which is `Edited` without a record.
    pub fn restate(&mut self, atom: &Atom, constants: &Constants, change: impl Fn(State) -> State) -> Result<()> {
        let state = self.get(atom, constants)?.map_or(State::Edited, |record| record.state);
        if change(state) == state {
            return Ok(());
        }
        let defaults = self.take(atom, constants)?.map(|record| record.defaults).unwrap_or_default();
        let record = self.plain(atom, constants, change(state), defaults)?;
        record.map_or(Ok(()), |record| self.put(atom, constants, &record))
    }

    /// Records what the chosen rows with an unknown now hold in these left-out columns as their defaults.
    pub fn take_as_defaults(
        &mut self,
        table: &Table,
        columns: &[&Attribute],
        is_chosen: fn(State) -> bool,
    ) -> Result<()> {
        if columns.is_empty() || self.catalog.program.is_unconstrained(table.id) {
            return Ok(());
        }
        snapshot::latest(|| {
            rows::each_labelled(table, columns, |atom, constants, texts| {
                let old = self.get(atom, constants)?;
                if !is_chosen(old.as_ref().map_or(State::Edited, |record| record.state)) {
                    return Ok(());
                }
                let new = match old {
                    Some(mut record) => {
                        self.forget_atom(atom, constants)?;
                        record.defaults.extend(texts);
                        Some(record)
                    }
                    None => self.plain(atom, constants, State::Edited, texts)?,
                };
                new.map_or(Ok(()), |record| self.put(atom, constants, &record))
            })
        })
    }

    /// Shows each of the relation's records to `keeps` with the hash of its atom, and removes those that it does not keep.
    pub fn retain(&mut self, relation: RelationId, mut keeps: impl FnMut(u64, Record) -> Result<bool>) -> Result<()> {
        let mut scan = self.scan(relation, None);
        while scan.next_row() {
            progress::tick()?;
            if !memory::scratch(|| keeps(scan.int(1) as u64, parse(&scan)?))? {
                scan.delete();
            }
        }
        Ok(())
    }

    /// The chosen records of the relation, each with the hash of its atom.
    pub fn all(&mut self, relation: RelationId, is_chosen: fn(&Record) -> bool) -> Result<Vec<(u64, Record)>> {
        let mut all = Vec::new();
        self.retain(relation, |fingerprint, record| {
            if is_chosen(&record) {
                all.push((fingerprint, record));
            }
            Ok(true)
        })?;
        all.dedup_by(|next, one| (next.0, &next.1.key) == (one.0, &one.1.key));
        Ok(all)
    }

    /// Forgets the placeholders whose rows have gone or changed unseen.
    pub fn verify_placeholders(&mut self, table: &Table) -> Result<()> {
        self.retain(table.id, |fingerprint, record| {
            let row = || snapshot::latest(|| row_of(table, fingerprint, &record, &Constants::default()));
            Ok(!record.state.is_waiting() || row()?.is_some())
        })
    }

    /// The same for all records.
    pub fn verify(&mut self, table: &Table) -> Result<()> {
        self.verify_placeholders(table)?;
        let (catalog, mut stored) = (self.catalog, None);
        self.retain(table.id, |fingerprint, record| {
            if !record.state.is_waiting() && stored.is_none() {
                stored = Some(incomplete_rows(catalog, table)?);
            }
            Ok(record.state.is_waiting() || stored.as_ref().is_some_and(|stored| stored.contains(&fingerprint)))
        })
    }

    /// Files the records anew after a change to what the relation's atoms are. `edit` says whether a record stays.
    pub fn refile(&mut self, table: &Table, mut edit: impl FnMut(&mut Record) -> Result<bool>) -> Result<()> {
        let all = self.all(table.id, |_| true)?;
        self.retain(table.id, |_, _| Ok(false))?;
        for (_, mut record) in all {
            progress::tick()?;
            if !edit(&mut record)? {
                continue;
            } else if record.state.is_waiting() && record.key.keys().all(|column| table.position(column).is_some()) {
                self.put_found(table, &record, |_| false)?;
            } else if !record.state.is_waiting() {
                let constants = Constants::default();
                if let Some(atom) = record.atom(table, &constants)? {
                    record.key = texts_of(table, &atom, 0..atom.terms.len(), &constants)?;
                    self.put(&atom, &constants, &record)?;
                }
            }
        }
        Ok(())
    }
}

/// The hashes of the table's atoms that hold an unknown.
fn incomplete_rows(catalog: &Catalog, table: &Table) -> Result<FxHashSet<u64>> {
    let mut found = FxHashSet::default();
    snapshot::latest(|| {
        in_batches([Stream::incomplete(catalog, &catalog.tables[&table.id])], |batch| {
            found.extend(batch.atoms.iter().map(|atom| batch.constants.fingerprint(&atom.terms)));
            Ok(())
        })
    })?;
    Ok(found)
}

/// The placeholder's row under the active snapshot, if it is still as it was made.
pub fn row_of(
    table: &Table,
    fingerprint: u64,
    record: &Record,
    constants: &Constants,
) -> Result<Option<(Atom, Address)>> {
    let row = record.rows(table, constants)?.pop();
    Ok(row.filter(|(atom, _)| constants.fingerprint(&atom.terms) == fingerprint))
}

/// What would bring back those of the atoms that are placeholders.
pub fn selectors(
    catalog: &Catalog,
    visibility: Visibility,
    atoms: &[Atom],
    constants: &Constants,
) -> Result<Vec<Selector>> {
    let mut keyed = atoms.iter().filter(|atom| !catalog.program.relation(atom.relation).keys.is_empty()).peekable();
    if keyed.peek().is_none() {
        return Ok(Vec::new());
    }
    Records::seen(catalog, visibility, |records| {
        let selector = |atom: &Atom| {
            Ok(records.placeholder(atom, constants)?.map(|record| record.selector(catalog.table(atom.relation), atom)))
        };
        keyed.map(selector).filter_map(Result::transpose).collect()
    })
}
