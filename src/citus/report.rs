//! Adds up the reports of several shards, under the names of their tables.

use std::collections::BTreeMap;

use chase_engine::syntax::parse_name;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::message::{decode, encode};
use crate::catalog::Catalog;
use crate::pg::call::Reply;
use crate::pg::error::Result;
use crate::pg::{object, settings};

/// Rows by table. They stay text, so that numbers keep every digit.
#[derive(Default, Deserialize, Serialize)]
pub struct RowsByTable(BTreeMap<String, Vec<Box<RawValue>>>);

impl RowsByTable {
    /// Names each shard by its distributed table, and all in a form that any server reads.
    pub fn for_coordinator(self, catalog: &Catalog) -> Self {
        self.renamed(|table| {
            let shard = catalog.registered(table).ok().and_then(|table| catalog.shards.get(&table.id));
            object::full_name(shard.map_or(table, |(source, _)| *source)).map(|name| object::quote_name(&name))
        })
    }

    pub fn for_caller(self) -> Self {
        self.renamed(|table| Some(object::table_name(table)))
    }

    fn renamed(self, name: impl Fn(pgrx::pg_sys::Oid) -> Option<String>) -> Self {
        let mut renamed = Self::default();
        for (key, rows) in self.0 {
            let new = parse_name(&key).and_then(|old| object::find(&old)).and_then(&name);
            renamed.0.entry(new.unwrap_or(key)).or_default().extend(rows);
        }
        renamed
    }

    /// False if some are left out.
    fn add(&mut self, other: Self) -> bool {
        let listed: usize = self.0.values().map(Vec::len).sum();
        let (mut room, mut is_whole) = ((settings::REPORT_LIMIT.get() as usize).saturating_sub(listed), true);
        for (table, mut rows) in other.for_caller().0 {
            is_whole &= rows.len() <= room;
            rows.truncate(room);
            room -= rows.len();
            if !rows.is_empty() {
                self.0.entry(table).or_default().extend(rows);
            }
        }
        is_whole
    }
}

#[derive(Deserialize, Serialize)]
pub struct ShardReport {
    inserted: RowsByTable,
    deleted: RowsByTable,
    counts: BTreeMap<String, u64>,
    truncated: bool,
    nulls: BTreeMap<String, Box<RawValue>>,
    stats: BTreeMap<String, u64>,
}

impl ShardReport {
    /// `None` for the reply of a function that has no report.
    pub fn of(reply: &Reply) -> Result<Option<Self>> {
        match reply {
            Reply::Json(json) => decode(json).map(Some),

            _ => Ok(None),
        }
    }

    pub fn for_coordinator(self, catalog: &Catalog) -> Self {
        Self {
            inserted: self.inserted.for_coordinator(catalog),
            deleted: self.deleted.for_coordinator(catalog),
            ..self
        }
    }

    /// The reply for all the reports together, with those of `first`.
    pub fn sum(first: Reply, others: Vec<Self>) -> Result<Reply> {
        let Some(mut all) = Self::of(&first)? else { return Ok(first) };
        for other in others {
            all.truncated |= other.truncated | !all.inserted.add(other.inserted) | !all.deleted.add(other.deleted);
            all.nulls.extend(other.nulls);
            for (sums, parts) in [(&mut all.counts, other.counts), (&mut all.stats, other.stats)] {
                parts.into_iter().for_each(|(name, part)| *sums.entry(name).or_default() += part);
            }
        }
        Ok(Reply::Json(encode(&all)))
    }
}
