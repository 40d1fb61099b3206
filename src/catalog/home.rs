//! The extension's own objects, and queries on them and on the system catalogs.

use crate::error::{Code, Result};
use crate::pg::object::{self, quote};
use crate::pg::spi::{Mode, Plan};
use crate::pg::{call, datum, rights};
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Text(&'a str),
    Int(i64),
    Table(Oid),
    Tables(&'a [Oid]),
}

impl Argument<'_> {
    fn typed(self) -> (Oid, Option<Datum>) {
        let (type_oid, datum) = match self {
            Self::Text(text) => (pg_sys::TEXTOID, datum::from_str(text)),
            Self::Int(number) => (pg_sys::INT8OID, number.into()),
            Self::Table(oid) => (pg_sys::OIDOID, oid.into()),
            Self::Tables(oids) => (
                pg_sys::OIDARRAYOID,
                datum::array(pg_sys::OIDOID, &oids.iter().map(|oid| Some((*oid).into())).collect::<Vec<_>>()),
            ),
        };
        (type_oid, Some(datum))
    }
}

pub struct Home {
    /// Quoted.
    pub schema: String,
    pub relations: Oid,
    pub constraints: Oid,
    pub nulls: Oid,
    pub turns: Oid,
    pub labels: Oid,
    plans: RefCell<FxHashMap<(&'static str, Mode), Rc<Plan>>>,
}

impl Home {
    pub fn find() -> Result<Self> {
        let schema = call::extension_schema();
        let missing = |name: &str| {
            Code::BadState
                .error(format!("{name} of the extension chase_update is missing"))
                .hint("It must keep its name and schema.")
        };
        let find = |name: &str| object::find_in(schema, name).ok_or_else(|| missing(name));
        Ok(Self {
            schema: quote(&object::schema_name(schema).ok_or_else(|| missing("the schema"))?),
            relations: find("chase_relations")?,
            constraints: find("chase_constraints")?,
            nulls: find("chase_nulls")?,
            turns: find("chase_turns")?,
            labels: find("chase_labels")?,
            plans: RefCell::default(),
        })
    }

    /// False once the extension is dropped or its schema renamed.
    pub fn is_current(&self) -> bool {
        Self::find().is_ok_and(|now| (&now.schema, now.relations) == (&self.schema, self.relations))
    }

    /// Runs `work` as the extension's owner, with nothing of the caller's on the search path.
    /// It must run no code that a user wrote.
    pub fn privileged<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        rights::as_owner(self.relations, work)
    }

    /// Runs a fixed statement, privileged. `@schema@` in it is the extension's schema.
    pub fn run(&self, sql: &'static str, mode: Mode, arguments: &[Argument]) -> Result<Vec<String>> {
        datum::scratch(|| {
            self.privileged(|| {
                let (types, values): (Vec<_>, Vec<_>) = arguments.iter().map(|argument| argument.typed()).unzip();
                let known = self.plans.borrow().get(&(sql, mode)).cloned();
                let plan = known
                    .map_or_else(|| Plan::new(&sql.replace("@schema@", &self.schema), &types, mode).map(Rc::new), Ok)?;
                self.plans.borrow_mut().insert((sql, mode), plan.clone());
                plan.strings(&values)
            })
        })
    }

    /// Reads rows of one text column that holds JSON, as they are committed now.
    pub fn read<T: DeserializeOwned>(&self, sql: &'static str, arguments: &[Argument]) -> Result<Vec<T>> {
        self.read_in(Mode::Latest, sql, arguments)
    }

    pub fn read_in<T: DeserializeOwned>(
        &self,
        mode: Mode,
        sql: &'static str,
        arguments: &[Argument],
    ) -> Result<Vec<T>> {
        let damaged = |error| Code::BadState.error(format!("a catalog of chase_update is damaged: {error}"));
        self.run(sql, mode, arguments)?.iter().map(|json| serde_json::from_str(json).map_err(damaged)).collect()
    }

    pub fn write(&self, sql: &'static str, arguments: &[Argument]) -> Result<()> {
        self.run(sql, Mode::Write, arguments).map(drop)
    }
}
