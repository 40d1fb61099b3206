//! The extension's own objects, and queries on them and on the system catalogs.

use super::citus;
use crate::pg::acting;
use crate::pg::error::{Code, Result};
use crate::pg::object::{self, quote};
use crate::pg::spi::{self, Mode, Plan};
use crate::pg::{call, datum, direct, lastval, memory, snapshot};
use pgrx::pg_sys::{self, Datum, Oid};
use serde::de::DeserializeOwned;

/// Triggers fire in the order of their names, and this one sorts before users' own.
pub const FIRST_TRIGGER: &str = "!chase_update_first";
/// This one sorts after them.
pub const ARRIVAL_TRIGGER: &str = "~chase_update_arrival";
/// A table has this one if it can hold unknown members.
pub const MEMBERS_TRIGGER: &str = "!chase_update_deleted";
pub const BEFORE_TRIGGER: &str = "chase_update_before";
/// A distributed table has this one, and so do its shards, with their numbers after it.
pub const SHARD_TRIGGER: &str = "chase_update_shard";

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

pub struct Extension {
    /// Quoted.
    pub schema: String,
    pub relations: Oid,
    pub constraints: Oid,
    pub nulls: Oid,
    pub turns: Oid,
    pub labels: Oid,
    /// Missing until the extension is updated.
    pub waiting: Option<Oid>,
    pub pending: Option<Oid>,
    lastval: Option<Oid>,
    /// `chase_key`, invalid until then.
    pub key_function: Oid,
}

impl Extension {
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
            waiting: object::find_in(schema, "chase_waiting"),
            pending: object::find_in(schema, "chase_pending"),
            lastval: object::find_in(schema, "chase_lastval"),
            key_function: object::catalog_function(c"chase_key", &[pg_sys::TEXTOID, pg_sys::INT8OID]),
        })
    }

    /// False once the extension is dropped or its schema renamed.
    pub fn is_current(&self) -> bool {
        Self::find().is_ok_and(|now| {
            (&now.schema, now.relations, now.waiting, now.lastval)
                == (&self.schema, self.relations, self.waiting, self.lastval)
        })
    }

    /// Runs `work` as the extension's owner, with nothing of the caller's on the search path.
    /// It must run no code that a user wrote.
    pub fn privileged<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        acting::as_owner(self.relations, || citus::showing_shards(work))
    }

    /// Runs DDL on a table that the caller is known to own. That owner may lack rights on the
    /// table's schema, or on ours. No event trigger fires, so none runs with these rights.
    pub fn run_ddl(&self, sql: &str) -> Result<()> {
        self.privileged(|| spi::run_as_subcommand(sql))
    }

    /// Runs a fixed statement, privileged. `@schema@` in it is the extension's schema.
    fn run(&self, sql: &'static str, mode: Mode, arguments: &[Argument]) -> Result<Vec<String>> {
        memory::scratch(|| {
            self.privileged(|| {
                let (types, values): (Vec<_>, Vec<_>) = arguments.iter().map(|argument| argument.typed()).unzip();
                Plan::shared(sql.replace("@schema@", &self.schema), types, mode)?.strings(&values)
            })
        })
    }

    /// Reads rows of one text column that holds JSON, as they are committed now.
    pub fn read<T: DeserializeOwned>(&self, sql: &'static str, arguments: &[Argument]) -> Result<Vec<T>> {
        snapshot::latest(|| self.read_seen(sql, arguments))
    }

    /// The same under the active snapshot.
    pub fn read_seen<T: DeserializeOwned>(&self, sql: &'static str, arguments: &[Argument]) -> Result<Vec<T>> {
        self.read_in(Mode::Read, sql, arguments)
    }

    /// The same on indexes, however small the planner believes the catalogs to be.
    pub fn look_up<T: DeserializeOwned>(&self, sql: &'static str, arguments: &[Argument]) -> Result<Vec<T>> {
        self.read_in(Mode::Probe, sql, arguments)
    }

    fn read_in<T: DeserializeOwned>(&self, mode: Mode, sql: &'static str, arguments: &[Argument]) -> Result<Vec<T>> {
        let damaged = |error| Code::BadState.error(format!("a catalog of chase_update is damaged: {error}"));
        self.run(sql, mode, arguments)?.iter().map(|json| serde_json::from_str(json).map_err(damaged)).collect()
    }

    /// Queues the trigger on `chase_turns` behind all that the statement in progress has yet to fire.
    pub fn queue_trigger(&self) {
        direct::queue_statement_triggers(self.turns);
    }

    /// Runs work of ours that may draw from a sequence, and leaves `lastval()` as it was.
    pub fn preserving_lastval<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let missing = || Code::BadState.error("chase_lastval of the extension chase_update is missing");
        lastval::preserving(self.lastval.ok_or_else(missing)?, work)
    }

    pub fn write(&self, sql: &'static str, arguments: &[Argument]) -> Result<()> {
        self.run(sql, Mode::Write, arguments).map(drop)
    }
}
