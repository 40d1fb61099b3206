//! Completes the rows that constraints make: with defaults, stand-ins and unknown members.

use super::placeholders::{Facts, Placeholders};
use super::rows::{self, Values};
use crate::catalog::column::Column;
use crate::catalog::description::{Attribute, ForeignKey, Unique};
use crate::catalog::table::Table;
use crate::catalog::{Catalog, stand_in};
use crate::pg::datum::Typed;
use crate::pg::default::ColumnDefault;
use crate::pg::error::{Code, Error, Result};
use crate::pg::{object, progress, rights, snapshot, types};
use chase_engine::{Atom, Constants, Rule, Term};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Values tried for one column before its table counts as full.
const MOST_TRIES: u64 = 100_000;
/// Unknown members that one placeholder may need, each for the one before.
const MOST_DEPTH: usize = 64;
/// With more values than this, one that is drawn by hash is not worth a scan to check.
const TOO_MANY_TO_MEET: u64 = 1 << 40;
pub const HINT: &str = "To choose the values of a placeholder, pass stand_ins to chase_adopt or chase_register.";

#[derive(Clone, PartialEq)]
pub enum Fill {
    /// From the constraint.
    Known(String),
    MadeUp(String),
    Default,
    Null,
}

impl Fill {
    pub fn text(&self) -> Option<&String> {
        if let Self::Known(text) | Self::MadeUp(text) = self { Some(text) } else { None }
    }
}

/// By column. One that is missing is still to be filled.
pub type Row = BTreeMap<String, Fill>;

/// A row that a placeholder's foreign key needs.
pub struct Needed {
    pub table: Rc<Table>,
    pub row: Row,
    pub facts: Facts,
}

#[derive(Clone, PartialEq)]
pub enum DefaultValue {
    None,
    /// Its text, and whether that is the same at all times.
    Steady(String, bool),
    Volatile,
}

#[derive(Clone, Copy, PartialEq)]
enum Holder {
    Nobody,
    Member,
    Other,
}

pub struct Maker<'a> {
    catalog: &'a Catalog,
    defaults: FxHashMap<(Oid, i16), DefaultValue>,
    /// The keys and values that rows which are not written yet have taken.
    pending: FxHashMap<(Oid, Values), Holder>,
    /// The rows being completed, each needed by the one before.
    stack: Vec<(Oid, Row)>,
    /// Each comes after those that it needs, but for cycles.
    pub needed: Vec<Needed>,
}

/// What is to be remembered of the atom, if it has a unique key to be found by.
pub fn facts_of(table: &Table, atom: &Atom, rule: &Rule, constants: &Constants) -> Result<Option<Facts>> {
    let is_known = |at: &usize| atom.terms[*at] != Term::Blank;
    let keys = table.relation.keys.iter().filter(|key| key.iter().all(is_known));
    let Some(key) = keys.min_by_key(|key| key.iter().any(|at| !atom.terms[*at].is_constant())) else { return Ok(None) };
    let supplied = (0..atom.terms.len()).filter(is_known).map(|at| table.columns[at].name.clone()).collect();
    let facts = |key| Facts { key, supplied, constraint: rule.name.clone(), member: false, made: object::now() };
    Ok(rows::values_of(table, atom, key.iter().copied(), constants)?.map(facts))
}

fn given<'t>(table: &'t Table, column: &str) -> Option<&'t String> {
    table.registration.stand_ins.get(column)
}

fn refusal(message: String) -> Error {
    Code::Rejected.error(message).hint(HINT)
}

impl<'a> Maker<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self {
            catalog,
            defaults: FxHashMap::default(),
            pending: FxHashMap::default(),
            stack: Vec::new(),
            needed: Vec::new(),
        }
    }

    /// Says that a row with this key is about to be written.
    pub fn expect(&mut self, table: &Table, facts: &Facts) {
        self.pending.insert((table.oid, facts.key.clone()), if facts.member { Holder::Member } else { Holder::Other });
    }

    /// The row for an atom that the constraint makes, unless the atom says it all.
    pub fn row_for(
        &mut self,
        table: &Table,
        atom: &Atom,
        rule: &Rule,
        facts: Option<&Facts>,
        constants: &Constants,
    ) -> Result<Option<Row>> {
        let lacks_value = |(column, term): (&Column, &Term)| *term == Term::Blank && !column.nullable;
        if !rule.is_adopted()
            && table.registration.stand_ins.is_empty()
            && !table.columns.iter().zip(&atom.terms).any(lacks_value)
        {
            return Ok(None);
        }
        let mut row = Row::new();
        for attribute in &table.description.attributes {
            let at = table.position(&attribute.name);
            let known = at.map(|at| table.columns[at].sql_text(atom.terms[at], constants)).transpose()?.flatten();
            // A constraint that is written by hand makes up only what the user told it to.
            let usual = if at.is_some() && !attribute.not_null { Fill::Null } else { Fill::Default };
            let usual = (!rule.is_adopted() && given(table, &attribute.name).is_none()).then_some(usual);
            row.extend(known.map(Fill::Known).or(usual).map(|fill| (attribute.name.clone(), fill)));
        }
        let unkeyed = || Facts {
            key: Values::new(),
            supplied: Vec::new(),
            constraint: rule.name.clone(),
            member: false,
            made: 0,
        };
        self.complete(table, &mut row, &facts.cloned().unwrap_or_else(unkeyed), &[], rule.is_adopted())?;
        Ok(Some(row))
    }

    pub fn default(&mut self, table: &Table, column: &Attribute) -> Result<DefaultValue> {
        if !column.has_default {
            return Ok(DefaultValue::None);
        } else if let Some(known) = self.defaults.get(&(table.oid, column.number)) {
            return Ok(known.clone());
        }
        let value = rights::as_owner(table.oid, || {
            Ok(match ColumnDefault::of(table.oid, column.number)? {
                Some(default) if default.volatile => DefaultValue::Volatile,
                Some(mut default) => default.evaluate()?.map_or(DefaultValue::None, |value| {
                    DefaultValue::Steady(types::to_text(Typed { type_oid: column.base, ..value }), default.immutable)
                }),
                None => DefaultValue::None,
            })
        })?;
        self.defaults.insert((table.oid, column.number), value.clone());
        Ok(value)
    }

    /// Fills the row's missing columns. Those in `avoided` have just lost their values to another row.
    /// With `follows_keys`, foreign keys get parents.
    pub fn complete(
        &mut self,
        table: &Table,
        row: &mut Row,
        facts: &Facts,
        avoided: &[String],
        follows_keys: bool,
    ) -> Result<()> {
        let own = self.own_columns(table, row, facts, avoided)?;
        let seed = xxhash_rust::xxh3::xxh3_64(
            format!("{:?}{:?}", table.id, row.values().map(Fill::text).collect::<Vec<_>>()).as_bytes(),
        ) >> 2;
        for key in table.description.foreign_keys.iter().filter(|_| follows_keys) {
            if self.stack.len() > MOST_DEPTH {
                return Err(refusal(format!("a placeholder in {} needs unknown members without end", table.name())));
            }
            self.stack.push((table.oid, row.clone()));
            let is_own = key.columns.iter().any(|column| own.contains_key(column) && !row.contains_key(column));
            let result = self.point(table, key, row, facts, is_own.then_some(seed));
            self.stack.pop();
            result?;
        }
        let mut lacking = Vec::new();
        for column in table.description.attributes.iter().filter(|column| !own.contains_key(&column.name)) {
            let fill = match given(table, &column.name) {
                _ if row.contains_key(&column.name) => continue,
                _ if column.generated => Some(Fill::Default),
                Some(text) => Some(Fill::MadeUp(text.clone())),
                None if self.default(table, column)? != DefaultValue::None => Some(Fill::Default),
                None if !column.not_null => Some(Fill::Null),
                None => stand_in::plain(column).map(Fill::MadeUp),
            };
            match fill {
                Some(fill) => _ = row.insert(column.name.clone(), fill),
                None => lacking.push(format!(
                    "{} has no stand-in of type {}",
                    table.description.title(&column.name),
                    column.type_name
                )),
            }
        }
        for (name, index) in &own {
            if let Some(column) = table.description.attribute(name).filter(|_| !row.contains_key(name)) {
                match self.free_value(table, column, index, row, seed)? {
                    Some(text) => _ = row.insert(name.clone(), Fill::MadeUp(text)),
                    None => lacking
                        .push(format!("{} is unique, and no stand-in for it is free", table.description.title(name))),
                }
            }
        }
        if lacking.is_empty() { Ok(()) } else { Err(refusal(lacking.join("; "))) }
    }

    /// For each unique index that two placeholders would otherwise meet in, a column that tells them apart.
    fn own_columns<'t>(
        &mut self,
        table: &'t Table,
        row: &Row,
        facts: &Facts,
        avoided: &[String],
    ) -> Result<BTreeMap<String, &'t Unique>> {
        let (description, mut own) = (&table.description, BTreeMap::new());
        for index in &description.unique {
            let mut is_apart = !facts.key.is_empty() && facts.key.keys().all(|column| index.columns.contains(column));
            let mut open = Vec::new();
            for column in index.columns.iter().filter_map(|name| description.attribute(name)) {
                let is_open = !row.contains_key(&column.name) && !column.generated;
                let is_plain = is_open && given(table, &column.name).is_none() && !avoided.contains(&column.name);
                let default = if is_plain { Some(self.default(table, column)?) } else { None };
                let is_null = row.get(&column.name) == Some(&Fill::Null)
                    || (default == Some(DefaultValue::None) && !column.not_null);
                is_apart |= (is_null && !index.nulls_equal)
                    || default == Some(DefaultValue::Volatile)
                    || own.contains_key(&column.name);
                // A flag or a status in a partial index is there to be left alone.
                open.extend((is_open && (index.is_plain || stand_in::capacity(column) > 64)).then_some(column));
            }
            let is_key =
                |column: &Attribute| description.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
            let rank =
                |column: &&Attribute| (!is_key(column) && stand_in::capacity(column) > 64, stand_in::capacity(column));
            own.extend(
                open.into_iter().max_by_key(rank).filter(|_| !is_apart).map(|column| (column.name.clone(), index)),
            );
        }
        Ok(own)
    }

    fn free_value(
        &mut self,
        table: &Table,
        column: &Attribute,
        index: &Unique,
        row: &Row,
        seed: u64,
    ) -> Result<Option<String>> {
        let capacity = stand_in::capacity(column);
        let given = given(table, &column.name);
        let drawn = (seed..seed + capacity.min(MOST_TRIES)).filter_map(|n| {
            given.map_or_else(|| stand_in::distinct(column, n), |given| stand_in::like(column, given, n))
        });
        let others = index
            .columns
            .iter()
            .filter(|_| index.is_plain)
            .filter_map(|name| Some((name.clone(), row.get(name)?.text()?.clone())));
        let mut values: Values = others.collect();
        let usual = if capacity == 0 { stand_in::plain(column) } else { None };
        for text in given.filter(|_| index.is_plain).cloned().into_iter().chain(drawn).chain(usual) {
            progress::tick()?;
            values.insert(column.name.clone(), text.clone());
            let is_free = match index.is_plain || capacity < TOO_MANY_TO_MEET {
                true => self.holder(table, &values)? == Holder::Nobody,
                false => !self.pending.contains_key(&(table.oid, values.clone())),
            };
            if is_free {
                self.pending.insert((table.oid, values), Holder::Other);
                return Ok(Some(text));
            }
        }
        Ok(None)
    }

    fn holder(&mut self, table: &Table, values: &Values) -> Result<Holder> {
        if let Some(holder) = self.pending.get(&(table.oid, values.clone())) {
            return Ok(*holder);
        }
        let constants = Constants::default();
        let Some((atom, _)) = snapshot::fresh(|| rows::find(table, values, &constants))?.pop() else {
            return Ok(Holder::Nobody);
        };
        let facts = Placeholders::with(&self.catalog.extension, |placeholders| placeholders.get(&atom, &constants))?;
        let holder = if facts.is_some_and(|facts| facts.member) { Holder::Member } else { Holder::Other };
        self.pending.insert((table.oid, values.clone()), holder);
        Ok(holder)
    }

    /// Fills the key's missing columns, and sees that it has a parent. With a `seed`, that parent is
    /// for this row alone.
    fn point(
        &mut self,
        table: &Table,
        key: &ForeignKey,
        row: &mut Row,
        facts: &Facts,
        seed: Option<u64>,
    ) -> Result<()> {
        let Ok(parent) = self.catalog.registered(key.parent).cloned() else { return Ok(()) };
        let referenced = parent.description.referenced_by(key);
        if key.columns.iter().any(|name| row.get(name).is_some_and(|fill| fill.text().is_none())) {
            return Ok(());
        }
        let pairs = key.columns.iter().zip(&referenced);
        let open: Vec<(&Attribute, &Attribute)> = pairs
            .clone()
            .filter(|(name, _)| !row.contains_key(*name))
            .filter_map(|(name, target)| table.description.attribute(name).zip(parent.description.attribute(target)))
            .collect();
        let known: Values = pairs
            .clone()
            .filter_map(|(name, target)| Some(((*target).clone(), row.get(name)?.text()?.clone())))
            .collect();
        let with = |texts: &[String]| -> Values {
            known
                .clone()
                .into_iter()
                .chain(open.iter().zip(texts).map(|((_, target), text)| (target.name.clone(), text.clone())))
                .collect()
        };
        let Some(texts) = self.choose_parent(table, (key, &parent), &open, seed, &with)? else {
            row.extend(
                open.iter().filter(|(column, _)| !column.not_null).map(|(column, _)| (column.name.clone(), Fill::Null)),
            );
            return Ok(());
        };
        let values = with(&texts);
        row.extend(open.iter().zip(texts).map(|((column, _), text)| (column.name.clone(), Fill::MadeUp(text))));
        let is_being_made = |(oid, row): &(Oid, Row)| {
            *oid == parent.oid && values.iter().all(|(name, text)| row.get(name).and_then(Fill::text) == Some(text))
        };
        if self.stack.iter().any(is_being_made) || self.holder(&parent, &values)? != Holder::Nobody {
            return Ok(());
        }
        let fill = |(name, target): (&String, &&String)| ((*target).clone(), row[name].clone());
        let mut needed: Row = pairs.map(fill).collect();
        let supplied: Vec<String> =
            needed.iter().filter(|(_, fill)| matches!(fill, Fill::Known(_))).map(|(name, _)| name.clone()).collect();
        let facts = Facts {
            member: supplied.len() < values.len(),
            key: values,
            supplied,
            made: object::now(),
            ..facts.clone()
        };
        self.expect(&parent, &facts);
        self.complete(&parent, &mut needed, &facts, &[], true)?;
        self.needed.push(Needed { table: parent, row: needed, facts });
        Ok(())
    }

    /// Values for a foreign key's open columns, each given with the column that it points to;
    /// `None` if SQL NULL will do. `with` makes the whole key of them.
    fn choose_parent(
        &mut self,
        table: &Table,
        (key, parent): (&ForeignKey, &Table),
        open: &[(&Attribute, &Attribute)],
        seed: Option<u64>,
        with: &dyn Fn(&[String]) -> Values,
    ) -> Result<Option<Vec<String>>> {
        let all = |value: &dyn Fn(&Attribute, &Attribute) -> Option<String>| -> Option<Vec<String>> {
            open.iter().map(|(column, target)| value(column, target)).collect()
        };
        if let Some(texts) =
            all(&|column, _| given(table, &column.name).cloned()).filter(|texts| seed.is_none() || texts.is_empty())
        {
            return Ok(Some(texts));
        }
        let mut defaults = Vec::new();
        // Deleting a real parent that was only guessed must not cascade into real children.
        for (column, _) in open.iter().filter(|_| !key.cascades) {
            if let DefaultValue::Steady(text, _) = self.default(table, column)? {
                defaults.push(text);
            }
        }
        if seed.is_none() && defaults.len() == open.len() && self.holder(parent, &with(&defaults))? != Holder::Nobody {
            return Ok(Some(defaults));
        } else if open.iter().any(|(column, _)| !column.not_null) {
            return Ok(None);
        }
        let ready = match seed {
            None => all(&|_, target| given(parent, &target.name).cloned()),
            // Members for one row each would never end a cycle, so it closes on the row that began it.
            Some(_) => self
                .stack
                .iter()
                .find(|(oid, _)| *oid == parent.oid)
                .and_then(|(_, row)| all(&|_, target| row.get(&target.name)?.text().cloned())),
        };
        if ready.is_some() {
            return Ok(ready);
        }
        let first = seed.unwrap_or(0);
        for n in first..first + MOST_TRIES {
            progress::tick()?;
            let narrower = |column: &Attribute, target: &Attribute| {
                stand_in::distinct(
                    if stand_in::capacity(column) < stand_in::capacity(target) { column } else { target },
                    n,
                )
                .or_else(|| stand_in::plain(target).filter(|_| n == first))
            };
            let Some(texts) = all(&narrower) else { break };
            match self.holder(parent, &with(&texts))? {
                Holder::Nobody => return Ok(Some(texts)),
                Holder::Member if seed.is_none() => return Ok(Some(texts)),
                _ => {}
            }
        }
        Err(refusal(format!(
            "a placeholder in {} needs an unknown member in {}, and no key is free for it",
            table.name(),
            parent.name()
        )))
    }
}
