//! Which of a table's indexes answer a probe, and the queries that use them.
//!
//! A query names the columns of one index and nothing else; the rest of a probe is checked here.
//! The planner is thus left no choice that statistics could get wrong.

use std::rc::Rc;

use chase_engine::Term;
use pgrx::pg_sys::BYTEAOID;
use smallvec::SmallVec;

use crate::catalog::extension::{Extension, Parameter};
use crate::catalog::indexes::{Index, IndexKey, Indexes, Key, KeyForm, Lookup, Output, Prefix, TableQuery};
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::owned::Owned;
use crate::pg::spi::{Plan, QueryMode};
use crate::pg::{object, types};

const YOUNG: &str = "SELECT indexrelid::text FROM pg_index WHERE indrelid = ANY ($1) AND indcheckxmin";

impl Key {
    /// The key for a new index. A value that may be too long for a b-tree is not held as it is.
    pub fn new(table: &Table, column: usize, seed: i64) -> Self {
        let form = match &table.columns[column] {
            column if column.type_ == Type::Text => KeyForm::Short(seed),
            column if column.hash_function.is_some() => KeyForm::Hash(seed),
            _ => KeyForm::Plain,
        };
        Self { column, form }
    }

    /// A user's index may hold the key of a cast of the column, which is no key of its values.
    fn suits(self, table: &Table) -> bool {
        let column = &table.columns[self.column];
        match self.form {
            KeyForm::Plain => true,
            KeyForm::Short(_) => column.type_ == Type::Text,
            KeyForm::Hash(_) => column.hash_function.is_some(),
        }
    }

    /// The indexed expression over `value`.
    pub fn sql(self, table: &Table, value: &str) -> String {
        match (self.form, &table.columns[self.column].hash_function) {
            (KeyForm::Short(seed), _) => format!("pg_catalog.chase_key({value}, {seed})"),
            (KeyForm::Hash(seed), Some(function)) => format!("{function}({value}, {seed})"),
            _ => value.into(),
        }
    }

    /// The parameter of a lookup for a value of the column's carrier type.
    fn argument(self, value: &Owned) -> Owned {
        match self.form {
            KeyForm::Short(_) => Owned::text_key(value.typed()),
            _ => value.clone(),
        }
    }
}

impl Indexes {
    pub fn of(extension: &Extension, table: &Table) -> Result<Rc<Self>> {
        if let Some(known) = &table.learnt.borrow().indexes {
            return Ok(known.clone());
        }
        let indexes: Vec<Index> = extension.read(include_str!("indexes.sql"), &[Parameter::Table(table.oid)])?;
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
        let young = extension.read(YOUNG, &[Parameter::Tables(&table.description.members)])?;
        let indexes = Rc::new(Self { young, prefixes: indexes.into_iter().map(prefix).collect() });
        table.learnt.borrow_mut().indexes = Some(indexes.clone());
        Ok(indexes)
    }

    /// The lookups worth trying for the probe, and whether the one lookup needs no rival.
    pub fn lookups(&self, probe: &[Option<Term>]) -> (SmallVec<[Lookup; 2]>, bool) {
        let bound = probe.iter().flatten().count();
        let term = |key: &Key| Some((*key, probe[key.column]? == Term::SqlNull));
        let mut lookups: SmallVec<[Lookup; 2]> = SmallVec::new();
        let has_label = |key: &Key| probe[key.column].is_some_and(|term| term.null().is_some());
        for prefix in
            self.prefixes.iter().filter(|prefix| !prefix.index.for_labels || prefix.keys.iter().all(has_label))
        {
            let keys = prefix.keys.iter().map_while(term).collect();
            let lookup = Lookup { keys, ordered: prefix.contested, for_labels: prefix.index.for_labels };
            let one_row = prefix.unique
                && lookup.keys.len() == prefix.keys.len()
                && lookup.keys.iter().all(|(_, sql_null)| !sql_null);
            if lookup.keys.len() == bound || one_row {
                return ([lookup].into_iter().collect(), true);
            } else if !lookup.keys.is_empty() && !lookups.iter().any(|other| other.covers(&lookup)) {
                lookups.retain(|other| !lookup.covers(other));
                lookups.push(lookup);
            }
        }
        if lookups.is_empty() {
            let keys = (0..probe.len()).filter_map(|column| term(&Key { column, form: KeyForm::Plain })).collect();
            return ([Lookup { keys, ordered: false, for_labels: false }].into_iter().collect(), true);
        }
        (lookups, false)
    }

    /// The column's key in the index that starts with most of the `known` columns, and whether the planner has statistics on it.
    pub fn key_for(&self, table: &Table, column: usize, known: &[usize]) -> Option<(Key, bool)> {
        let offers = self.prefixes.iter().filter(|prefix| !prefix.index.for_labels).filter_map(|prefix| {
            let keys = prefix.keys.iter().take_while(|key| known.contains(&key.column));
            let at = keys.clone().position(|key| key.column == column)?;
            Some(((keys.count(), prefix.keys[at].form == KeyForm::Plain), prefix, at))
        });
        let (_, prefix, at) = offers.max_by_key(|(rank, ..)| *rank)?;
        let is_analysed = match prefix.keys[at].form {
            KeyForm::Plain => {
                object::has_statistics(table.oid, table.columns[column].number, table.description.partitioned)
            }
            _ => object::has_statistics(prefix.index.oid, at as i16 + 1, false),
        };
        Some((prefix.keys[at], is_analysed))
    }
}

impl Lookup {
    /// Its parameters are the terms of the lookup that are not SQL NULL.
    pub fn plan(&self, table: &Table, output: Output) -> Result<Rc<Plan>> {
        table.plan(TableQuery::Probe(Self { keys: SmallVec::from_slice(&self.keys), ..*self }, output), || {
            self.prepare(table, output)
        })
    }

    /// `SELECT columns FROM table t WHERE key1 = $1 AND key2 = $2`, with the keys of one index.
    fn prepare(&self, table: &Table, output: Output) -> Result<Plan> {
        let list = match output {
            Output::Nothing => String::new(),
            Output::Terms => table.column_list(),
            Output::Addresses => table.column_list() + ", tableoid, ctid",
        };
        let mut sql = format!("SELECT {list} FROM {} t", table.sql());
        let indexed = |key: Key| key.sql(table, &table.columns[key.column].sql("t"));
        let mut parameters = Vec::new();
        for (number, (key, sql_null)) in self.keys.iter().enumerate() {
            let (column, is_short) = (&table.columns[key.column], matches!(key.form, KeyForm::Short(_)));
            if !sql_null {
                parameters.push(if is_short { BYTEAOID } else { column.type_.carrier() });
            }
            let parameter = format!("${}", parameters.len());
            let value = if is_short { parameter } else { key.sql(table, &parameter) };
            let is_hashed = key.form != KeyForm::Plain;
            let equals = if is_hashed { "OPERATOR(pg_catalog.=)" } else { &column.equals };
            let has_array = is_hashed || types::element(column.type_.carrier()).is_none();
            let test = match (sql_null, number == 0 && self.ordered && has_array) {
                (true, _) => "IS NULL".into(),
                // With a plain `=` the planner would drop the ORDER BY that picks the index.
                (false, true) => format!("{equals} ANY (ARRAY[{value}])"),
                (false, false) => format!("{equals} {value}"),
            };
            sql += &format!(" {} {} {test}", if number == 0 { "WHERE" } else { "AND" }, indexed(*key));
        }
        if let Some((key, _)) = self.keys.first().filter(|_| self.for_labels) {
            sql += &format!(" AND {}", table.columns[key.column].may_be_label("t"));
        }
        if let Some((key, _)) = self.keys.first().filter(|_| self.ordered) {
            sql += &format!(" ORDER BY {}", indexed(*key));
        }
        Plan::new(&sql, &parameters, if self.keys.is_empty() { QueryMode::Read } else { QueryMode::Probe })
    }

    /// Whether each row that it finds fits the probe, so that the row need not be read.
    pub fn is_exact_for(&self, probe: &[Option<Term>]) -> bool {
        let exact = self.keys.iter().filter(|(key, _)| !matches!(key.form, KeyForm::Hash(_)));
        exact.count() == probe.iter().flatten().count()
    }

    /// Its parameters, from the probe's values.
    pub fn arguments(&self, values: &[Option<Owned>]) -> SmallVec<[Option<Owned>; 2]> {
        self.keys.iter().filter_map(|(key, _)| Some(Some(key.argument(values[key.column].as_ref()?)))).collect()
    }

    fn covers(&self, other: &Self) -> bool {
        other.keys.iter().all(|(wanted, _)| self.keys.iter().any(|(key, _)| key.column == wanted.column))
    }
}
