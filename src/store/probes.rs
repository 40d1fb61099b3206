//! Which of a table's indexes answer a probe, and the queries that use them.
//!
//! A query names the columns of one index and nothing else; the rest of a probe is checked here.
//! The planner is thus left no choice that statistics could get wrong.

use crate::catalog::extension::{Argument, Extension};
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::datum::{self, Typed};
use crate::pg::error::Result;
use crate::pg::global::Global;
use crate::pg::spi::{Mode, Plan};
use crate::pg::{object, types};
use chase_engine::{Probe, Term};
use pgrx::pg_sys::{BYTEAOID, Datum, Oid, TEXTOID};
use rustc_hash::FxHashMap;
use serde::Deserialize;
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

const MOST_PLANS: usize = 256;
const MOST_TESTS: usize = 16;
const YOUNG: &str = "SELECT indexrelid::text FROM pg_index WHERE indrelid = ANY ($1) AND indcheckxmin";

/// A row of `indexes.sql`.
#[derive(Deserialize)]
pub struct Index {
    oid: Oid,
    pub name: String,
    pub ours: bool,
    unique: bool,
    /// It has only the rows that may hold a label in its one column.
    pub for_labels: bool,
    keys: Vec<Option<IndexKey>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
struct IndexKey {
    number: i16,
    form: Form,
}

/// What an index holds of a column. Each key of ours has a seed of its own, so that the planner takes it for no other.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Form {
    Plain,
    /// `chase_key` of a text.
    Short(i64),
    Hash(i64),
}

/// A column of the relation in an index.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub column: usize,
    pub form: Form,
}

impl Key {
    /// The key for a new index. A value that may be too long for a b-tree is not held as it is.
    pub fn new(table: &Table, column: usize, seed: i64) -> Self {
        let form = match &table.columns[column] {
            column if column.type_ == Type::Text => Form::Short(seed),
            column if column.hash_function.is_some() => Form::Hash(seed),
            _ => Form::Plain,
        };
        Self { column, form }
    }

    /// A user's index may hold the key of a cast of the column, which is no key of its values.
    fn suits(self, table: &Table) -> bool {
        let column = &table.columns[self.column];
        match self.form {
            Form::Plain => true,
            Form::Short(_) => column.type_ == Type::Text,
            Form::Hash(_) => column.type_ == Type::Text || column.hash_function.is_some(),
        }
    }

    /// The indexed expression over `value`.
    pub fn sql(self, table: &Table, value: &str) -> String {
        match (self.form, &table.columns[self.column].hash_function) {
            (Form::Short(seed), _) => format!("pg_catalog.chase_key({value}, {seed})"),
            (Form::Hash(seed), Some(function)) => format!("{function}({value}, {seed})"),
            _ => value.into(),
        }
    }

    /// The parameter of a lookup for a value of the column's carrier type.
    fn argument(self, value: Datum) -> Datum {
        match self.form {
            Form::Short(_) => datum::text_key(Typed { type_oid: TEXTOID, datum: value }),
            _ => value,
        }
    }
}

/// The leading keys of an index that are columns of the relation.
pub struct Prefix {
    pub index: Index,
    pub keys: Vec<Key>,
    /// The keys are the whole of a unique index.
    pub unique: bool,
    /// Another index has the first key further back, and would look as good on an empty table.
    contested: bool,
}

/// Keys to look up, each with whether its term is SQL NULL.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub keys: SmallVec<[(Key, bool); 3]>,
    ordered: bool,
    for_labels: bool,
}

/// What a lookup gives of each row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Output {
    /// An index alone may answer it.
    Nothing,
    /// The relation's columns.
    Terms,
    /// Those, and then `tableoid` and `ctid`.
    Addresses,
}

static KNOWN: Global<RefCell<FxHashMap<Oid, Rc<Probes>>>> = Global::new();

/// The lookup and the plan that tell whether a row may fit a probe like this one.
struct Test {
    probe: Probe,
    lookup: Lookup,
    plan: Rc<Plan>,
}

/// A table's indexes and the plans that use them, found when it is first read.
pub struct Probes {
    stamp: Weak<()>,
    pub prefixes: Vec<Prefix>,
    /// The indexes, of any partition, that the planner may hold to be too young to use.
    pub young: Vec<Oid>,
    plans: RefCell<FxHashMap<(Lookup, Output), Rc<Plan>>>,
    tests: RefCell<Vec<Test>>,
}

impl Probes {
    pub fn of(extension: &Extension, table: &Table) -> Result<Rc<Self>> {
        let stamp = Rc::downgrade(&table.stamp.borrow());
        if let Some(known) =
            KNOWN.with_borrow(|known| known.get(&table.oid).filter(|known| known.stamp.ptr_eq(&stamp)).cloned())
        {
            return Ok(known);
        }
        let indexes: Vec<Index> = extension.read(include_str!("indexes.sql"), &[Argument::Table(table.oid)])?;
        let later: Vec<IndexKey> =
            indexes.iter().flat_map(|index| index.keys.iter().skip(1).flatten().copied()).collect();
        let key = |key: &Option<IndexKey>| {
            let IndexKey { number, form } = (*key)?;
            let column = table.columns.iter().position(|column| column.number == number)?;
            Some(Key { column, form }).filter(|key| key.suits(table))
        };
        let prefix = |index: Index| {
            let keys: Vec<Key> = index.keys.iter().map_while(key).collect();
            let contested = index.keys.first().copied().flatten().is_some_and(|first| later.contains(&first));
            Prefix { unique: index.unique && keys.len() == index.keys.len(), contested, keys, index }
        };
        let young = extension.read(YOUNG, &[Argument::Tables(&table.description.members)])?;
        let probes = Rc::new(Self {
            stamp,
            young,
            prefixes: indexes.into_iter().map(prefix).collect(),
            plans: RefCell::default(),
            tests: RefCell::default(),
        });
        KNOWN.with_borrow_mut(|known| {
            if known.len() == known.capacity() {
                known.retain(|_, known| known.stamp.strong_count() > 0);
            }
            known.insert(table.oid, probes.clone());
        });
        Ok(probes)
    }

    /// The lookups worth trying for the probe, and whether the one lookup needs no rival.
    pub fn lookups(&self, probe: &[Option<Term>]) -> (SmallVec<[Lookup; 2]>, bool) {
        let bound = probe.iter().flatten().count();
        let term = |key: &Key| Some((*key, probe[key.column]? == Term::Blank));
        let mut lookups: SmallVec<[Lookup; 2]> = SmallVec::new();
        let has_label = |key: &Key| probe[key.column].is_some_and(|term| term.null().is_some());
        for prefix in
            self.prefixes.iter().filter(|prefix| !prefix.index.for_labels || prefix.keys.iter().all(has_label))
        {
            let keys = prefix.keys.iter().map_while(term).collect();
            let lookup = Lookup { keys, ordered: prefix.contested, for_labels: prefix.index.for_labels };
            let one_row =
                prefix.unique && lookup.keys.len() == prefix.keys.len() && lookup.keys.iter().all(|(_, blank)| !blank);
            if lookup.keys.len() == bound || one_row {
                return ([lookup].into_iter().collect(), true);
            } else if !lookup.keys.is_empty() && !lookups.iter().any(|other| other.covers(&lookup)) {
                lookups.retain(|other| !lookup.covers(other));
                lookups.push(lookup);
            }
        }
        if lookups.is_empty() {
            let keys = (0..probe.len()).filter_map(|column| term(&Key { column, form: Form::Plain })).collect();
            return ([Lookup { keys, ordered: false, for_labels: false }].into_iter().collect(), true);
        }
        (lookups, false)
    }

    /// The first of those for a probe without labels, and its plan that gives nothing of the rows.
    pub fn test(&self, table: &Table, probe: &Probe) -> Result<(Rc<Plan>, Lookup)> {
        let sort = |term: &Option<Term>| term.map(Term::is_constant);
        let is_alike = |test: &&Test| test.probe.iter().map(sort).eq(probe.iter().map(sort));
        if let Some(test) = self.tests.borrow().iter().find(is_alike) {
            return Ok((test.plan.clone(), test.lookup.clone()));
        }
        let lookup = self.lookups(probe).0.swap_remove(0);
        let (plan, mut tests) = (self.plan(table, &lookup, Output::Nothing)?, self.tests.borrow_mut());
        tests.truncate(MOST_TESTS - 1);
        tests.push(Test { probe: probe.clone(), lookup: lookup.clone(), plan: plan.clone() });
        Ok((plan, lookup))
    }

    /// The column's key in the index that starts with most of the `known` columns, and whether the planner has statistics on it.
    pub fn key_for(&self, table: &Table, column: usize, known: &[usize]) -> Option<(Key, bool)> {
        let offers = self.prefixes.iter().filter(|prefix| !prefix.index.for_labels).filter_map(|prefix| {
            let keys = prefix.keys.iter().take_while(|key| known.contains(&key.column));
            let at = keys.clone().position(|key| key.column == column)?;
            Some(((keys.count(), prefix.keys[at].form == Form::Plain), prefix, at))
        });
        let (_, prefix, at) = offers.max_by_key(|(rank, ..)| *rank)?;
        let is_analysed = match prefix.keys[at].form {
            Form::Plain => {
                object::has_statistics(table.oid, table.columns[column].number, table.description.partitioned)
            }
            _ => object::has_statistics(prefix.index.oid, at as i16 + 1, false),
        };
        Some((prefix.keys[at], is_analysed))
    }

    /// Its parameters are the terms of the lookup that are not SQL NULL.
    pub fn plan(&self, table: &Table, lookup: &Lookup, output: Output) -> Result<Rc<Plan>> {
        let name = (lookup.clone(), output);
        if let Some(plan) = self.plans.borrow().get(&name) {
            return Ok(plan.clone());
        }
        let list = match output {
            Output::Nothing => String::new(),
            Output::Terms => table.column_list(),
            Output::Addresses => table.column_list() + ", tableoid, ctid",
        };
        let mut sql = format!("SELECT {list} FROM {} t", table.sql());
        let indexed = |key: Key| key.sql(table, &table.columns[key.column].sql("t"));
        let mut parameters = Vec::new();
        for (number, (key, blank)) in lookup.keys.iter().enumerate() {
            let (column, is_short) = (&table.columns[key.column], matches!(key.form, Form::Short(_)));
            parameters.extend((!blank).then(|| if is_short { BYTEAOID } else { column.type_.carrier() }));
            let parameter = format!("${}", parameters.len());
            let value = if is_short { parameter } else { key.sql(table, &parameter) };
            let is_hashed = key.form != Form::Plain && column.hash_function.is_some();
            let equals = if is_hashed { "OPERATOR(pg_catalog.=)" } else { &column.equals };
            let has_array = is_hashed || types::element(column.type_.carrier()).is_none();
            let test = match (blank, number == 0 && lookup.ordered && has_array) {
                (true, _) => "IS NULL".into(),
                // With a plain `=` the planner would drop the ORDER BY that picks the index.
                (false, true) => format!("{equals} ANY (ARRAY[{value}])"),
                (false, false) => format!("{equals} {value}"),
            };
            sql += &format!(" {} {} {test}", if number == 0 { "WHERE" } else { "AND" }, indexed(*key));
        }
        if let Some((key, _)) = lookup.keys.first().filter(|_| lookup.for_labels) {
            sql += &format!(" AND {}", table.columns[key.column].may_be_label("t"));
        }
        if let Some((key, _)) = lookup.keys.first().filter(|_| lookup.ordered) {
            sql += &format!(" ORDER BY {}", indexed(*key));
        }
        let plan =
            Rc::new(Plan::new(&sql, &parameters, if lookup.keys.is_empty() { Mode::Read } else { Mode::Probe })?);
        let mut plans = self.plans.borrow_mut();
        if plans.len() >= MOST_PLANS {
            plans.clear();
        }
        plans.insert(name, plan.clone());
        Ok(plan)
    }
}

impl Lookup {
    /// Its parameters, from the probe's values.
    pub fn arguments(&self, values: &[Option<Datum>]) -> SmallVec<[Option<Datum>; 4]> {
        self.keys.iter().filter_map(|(key, _)| Some(Some(key.argument(values[key.column]?)))).collect()
    }

    fn covers(&self, other: &Self) -> bool {
        other.keys.iter().all(|(wanted, _)| self.keys.iter().any(|(key, _)| key.column == wanted.column))
    }
}
