//! `chase_waiting`: which rows are placeholders.
//!
//! An entry names its row by the hash of its whole atom, so it no longer fits a row that was
//! changed behind the triggers' back.

use super::rows::{self, Values};
use crate::catalog::Catalog;
use crate::catalog::extension::Extension;
use crate::catalog::table::Table;
use crate::pg::error::{Code, Error, Result};
use crate::pg::global::Global;
use crate::pg::heap::{Bound, Heap, Scan, Visibility};
use crate::pg::spi::Address;
use crate::pg::{datum, memory, object, progress, snapshot};
use chase_engine::{Atom, Constants, RelationId, Selector, Term, Wanted};
use serde::{Deserialize, Serialize};
use std::cell::Cell;

/// What is known of a placeholder. It is stored as JSON, so its form is fixed.
#[derive(Clone, Deserialize, Serialize)]
pub struct Facts {
    /// A unique key that finds its row.
    pub key: Values,
    /// The columns whose values came from its constraint. The others are made up.
    pub supplied: Vec<String>,
    pub constraint: String,
    /// It is an unknown member: its key is made up as well.
    pub member: bool,
    /// In microseconds.
    pub made: i64,
}

impl Facts {
    /// Whether the placeholder's atom has a constant that its constraint did not give.
    pub fn has_made_up(&self, table: &Table, atom: &Atom) -> bool {
        let is_given = |column: &String| self.supplied.contains(column) || self.key.contains_key(column);
        table.registration.columns.iter().zip(&atom.terms).any(|(column, term)| term.is_constant() && !is_given(column))
    }

    /// The atoms that would be this placeholder again, before values are made up for them.
    pub fn selector(&self, table: &Table, atom: &Atom) -> Selector {
        let wanted = |(column, term): (&_, &Term)| match term.is_constant() && self.supplied.contains(column) {
            true => Wanted::Is(*term),
            false => Wanted::AnyNull,
        };
        Selector {
            relation: table.id,
            columns: table.registration.columns.iter().zip(&atom.terms).map(wanted).collect(),
        }
    }
}

fn json(value: &(impl Serialize + ?Sized)) -> String {
    serde_json::to_string(value).expect("facts are JSON")
}

/// The stored text of facts, in the pieces around the values of their key and their time.
pub struct Form(Vec<String>);

impl Form {
    /// With the key's columns, in the order in which it takes their values.
    pub fn of(facts: Facts, key: impl Iterator<Item = String>) -> (Self, Vec<String>) {
        // No name has a zero byte.
        let facts = Facts { key: key.map(|column| (column, "\0".into())).collect(), made: 0, ..facts };
        let (text, gap) = (json(&facts), json("\0"));
        let pieces = text.strip_suffix("0}").expect("the time comes last").split(&gap);
        (Self(pieces.map(String::from).collect()), facts.key.into_keys().collect())
    }

    /// For a placeholder that is made now. `value` gives the text of the key's column of that number to `put`.
    pub fn filled(&self, value: impl Fn(usize, &mut dyn FnMut(&str))) -> String {
        let mut text = String::with_capacity(256);
        for (number, piece) in self.0.iter().enumerate() {
            if number > 0 {
                value(number - 1, &mut |value| match value.bytes().all(|it| it >= b' ' && !b"\"\\".contains(&it)) {
                    true => ["\"", value, "\""].into_iter().for_each(|part| text += part),
                    false => text += &json(value),
                });
            }
            text += piece;
        }
        text + itoa::Buffer::new().format(object::now()) + "}"
    }
}

pub struct Placeholders(Heap);

/// How many this backend has recorded.
static REMEMBERED: Global<Cell<u64>> = Global::new();

pub type Stamp = (u64, u64);

/// No placeholder comes into view while this stays the same.
pub fn stamp() -> Stamp {
    (snapshot::of_others(snapshot::ended_transactions()), REMEMBERED.get())
}

fn facts(scan: &Scan) -> Result<Facts> {
    let damaged = |error| Code::BadState.error(format!("a row of chase_waiting is damaged: {error}"));
    serde_json::from_str(&scan.text(2)).map_err(damaged)
}

impl Placeholders {
    /// For the writer.
    pub fn with<T>(extension: &Extension, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        Self::seen(extension, Visibility::Current, work)
    }

    pub fn seen<T>(
        extension: &Extension,
        visibility: Visibility,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        memory::scratch(|| {
            let mut placeholders = Self::open(extension, visibility)?;
            let result = work(&mut placeholders);
            if !Error::needs_abort(&result) {
                placeholders.0.close();
            }
            result
        })
    }

    fn open(extension: &Extension, visibility: Visibility) -> Result<Self> {
        let missing = || Code::BadState.error("chase_waiting of the extension chase_update is missing");
        Heap::open(extension.waiting.ok_or_else(missing)?, &[1], visibility).map(Self)
    }

    /// Remembers one row by its atom's hash and a filled [`Form`]. That leaves nothing in memory.
    pub fn put_one(extension: &Extension, relation: RelationId, fingerprint: u64, facts: &str) -> Result<()> {
        let mut placeholders = Self::open(extension, Visibility::Current)?;
        placeholders.put_text(relation, fingerprint, facts).map(|()| placeholders.0.close())
    }

    fn scan(&mut self, relation: RelationId, fingerprint: Option<u64>) -> Scan<'_> {
        let bounds = [Bound::Is((relation.0 as i32).into()), Bound::Is(fingerprint.unwrap_or(0).into())];
        self.0.scan(0, &bounds[..1 + usize::from(fingerprint.is_some())])
    }

    /// Whether the table has one, or had one not long ago.
    pub fn may_be_in(catalog: &Catalog, table: &Table) -> Result<bool> {
        let now = match table.had_placeholders.get() {
            Some((_, true)) => return Ok(true),
            Some(_) if !catalog.makes_placeholders(table) => return Ok(false),
            Some((then, _)) if then == stamp() => return Ok(false),
            _ => stamp(),
        };
        let found = Self::with(&catalog.extension, |it| Ok(it.scan(table.id, None).next_entry::<1>().is_some()))?;
        table.had_placeholders.set(Some((now, found)));
        Ok(found)
    }

    pub fn has(&mut self, atom: &Atom, constants: &Constants) -> bool {
        self.scan(atom.relation, Some(constants.fingerprint(&atom.terms))).next_row()
    }

    pub fn get(&mut self, atom: &Atom, constants: &Constants) -> Result<Option<Facts>> {
        let mut scan = self.scan(atom.relation, Some(constants.fingerprint(&atom.terms)));
        scan.next_row().then(|| facts(&scan)).transpose()
    }

    /// Makes the atom's row an ordinary one.
    pub fn take(&mut self, atom: &Atom, constants: &Constants) -> Result<Option<Facts>> {
        self.remove(atom.relation, constants.fingerprint(&atom.terms), facts)
    }

    /// The same without a look at what was known of it.
    pub fn forget_atom(&mut self, atom: &Atom, constants: &Constants) -> Result<()> {
        self.forget(atom.relation, constants.fingerprint(&atom.terms))
    }

    fn forget(&mut self, relation: RelationId, fingerprint: u64) -> Result<()> {
        self.remove(relation, fingerprint, |_| Ok(())).map(drop)
    }

    fn remove<T>(&mut self, relation: RelationId, fingerprint: u64, read: fn(&Scan) -> Result<T>) -> Result<Option<T>> {
        let (mut scan, mut found) = (self.scan(relation, Some(fingerprint)), None);
        while scan.next_row() {
            found = Some(read(&scan)?);
            scan.delete();
        }
        Ok(found)
    }

    pub fn put(&mut self, atom: &Atom, constants: &Constants, facts: &Facts) -> Result<()> {
        self.put_text(atom.relation, constants.fingerprint(&atom.terms), &json(facts))
    }

    fn put_text(&mut self, relation: RelationId, fingerprint: u64, facts: &str) -> Result<()> {
        REMEMBERED.set(REMEMBERED.get() + 1);
        let (relation, fingerprint) = ((relation.0 as i32).into(), fingerprint.into());
        datum::with_text(facts, |facts| self.0.insert(&[Some(relation), Some(fingerprint), Some(facts)]))
    }

    /// Remembers the row that has the key, unless `is_edited` says that it is a user's by now.
    pub fn put_found(&mut self, table: &Table, facts: &Facts, is_edited: impl Fn(u64) -> bool) -> Result<()> {
        let constants = Constants::default();
        match &snapshot::latest(|| rows::find(table, &facts.key, &constants))?[..] {
            [(atom, _)] if !is_edited(constants.fingerprint(&atom.terms)) => self.put(atom, &constants, facts),
            _ => Ok(()),
        }
    }

    /// The relation's entries, each with the hash of its atom.
    pub fn all(&mut self, relation: RelationId) -> Result<Vec<(u64, Facts)>> {
        let (mut scan, mut all) = (self.scan(relation, None), Vec::new());
        while scan.next_row() {
            progress::tick()?;
            all.push((scan.get(1).value() as u64, facts(&scan)?));
        }
        // One may have outlived an earlier row of the same atom.
        all.dedup_by_key(|(fingerprint, _)| *fingerprint);
        Ok(all)
    }

    /// Forgets those whose rows have gone or changed unseen.
    pub fn verify(&mut self, table: &Table) -> Result<()> {
        for (fingerprint, facts) in self.all(table.id)? {
            if snapshot::latest(|| row_of(table, fingerprint, &facts, &Constants::default()))?.is_none() {
                self.forget(table.id, fingerprint)?;
            }
        }
        Ok(())
    }

    /// Names the rows anew after a change to what their atoms are. `table` is `None` if the relation is gone.
    pub fn rename(&mut self, relation: RelationId, table: Option<&Table>, edit: impl Fn(&mut Facts)) -> Result<()> {
        let all = self.all(relation)?;
        all.iter().try_for_each(|(fingerprint, _)| self.forget(relation, *fingerprint))?;
        for (_, mut facts) in all {
            edit(&mut facts);
            if let Some(table) = table.filter(|table| facts.key.keys().all(|column| table.position(column).is_some())) {
                self.put_found(table, &facts, |_| false)?;
            }
        }
        Ok(())
    }
}

/// The entry's row under the active snapshot, if it is still as it was made.
pub fn row_of(
    table: &Table,
    fingerprint: u64,
    facts: &Facts,
    constants: &Constants,
) -> Result<Option<(Atom, Address)>> {
    Ok(rows::find(table, &facts.key, constants)?
        .pop()
        .filter(|(atom, _)| constants.fingerprint(&atom.terms) == fingerprint))
}

/// What would bring back those of the atoms that are placeholders.
pub fn selectors(
    catalog: &Catalog,
    visibility: Visibility,
    atoms: &[Atom],
    constants: &Constants,
) -> Result<Vec<Selector>> {
    let mut keyed = atoms.iter().filter(|atom| !catalog.program.relation(atom.relation).keys.is_empty()).peekable();
    if keyed.peek().is_none() || catalog.extension.waiting.is_none() {
        return Ok(Vec::new());
    }
    Placeholders::seen(&catalog.extension, visibility, |placeholders| {
        let selector = |atom: &Atom| {
            Ok(placeholders.get(atom, constants)?.map(|facts| facts.selector(catalog.table(atom.relation), atom)))
        };
        keyed.map(selector).filter_map(Result::transpose).collect()
    })
}
