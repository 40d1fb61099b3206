//! Which shards lie side by side, and a value that leads to each.

use std::collections::BTreeMap;
use std::rc::Rc;

use chase_engine::{Constants, Term};
use pgrx::pg_sys::Oid;

use crate::access::stream::{Stream, in_one_batch};
use crate::catalog::citus;
use crate::catalog::citus::{Shard, ShardRoute};
use crate::catalog::column::Column;
use crate::catalog::table::Table;
use crate::catalog::value::{Type, integer_key};
use crate::pg::error::{Code, Result};
use crate::pg::object::{literal, quote};
use crate::pg::rights::Right;
use crate::pg::{memory, progress, rights, snapshot, types};

/// Values that are tried for a shard before its own rows are asked for one.
const MOST_GUESSES: i64 = 20_000;

/// The shards of one range of hashes, one for each table.
pub struct Slice {
    pub hashes: [i32; 2],
    pub node: i32,
    shards: Vec<Shard>,
}

impl Slice {
    pub fn shard(&self, table: Oid) -> &Shard {
        self.shards.iter().find(|shard| shard.table == table).expect("co-located tables have the same ranges")
    }
}

/// Co-located tables.
pub struct Layout {
    pub tables: Vec<Rc<Table>>,
    /// By their hashes.
    pub slices: Vec<Slice>,
}

pub fn shard_column(table: &Table) -> &Column {
    &table.columns[table.shard_column().expect("the table is distributed")]
}

/// The way to the shard that has this value, given as a constant's spelling.
pub fn route(table: &Table, value: &[u8]) -> ShardRoute {
    let column = shard_column(table);
    let (name, base) = (quote(&column.name), table.description.attribute(&column.name).map(|it| it.base));
    let value = format!("{}::{}", literal(&column.type_.text(value)), types::sql_name(base.unwrap_or(column.type_oid)));
    let columns = table.description.attributes.iter().filter(|it| !it.generated).map(|it| quote(&it.name)).collect();
    ShardRoute { table: table.oid, condition: format!("{name} {} {value}", column.equals), columns }
}

/// Readies the transaction for a change to the definitions of distributed tables, which each server makes as its only writer.
pub fn connect_for_definitions<'t>(tables: impl Iterator<Item = &'t Rc<Table>>) -> Result<()> {
    citus::use_one_connection()?;
    let (own, tables) = (citus::node()?, tables.filter(|table| table.may(Right::Select) && rights::owns(table.oid)));
    let is_here = |slice: &Slice| Some(slice.node) == own;
    let Some(layout) = Layout::all(tables)?.into_iter().find(|it| it.slices.iter().any(is_here)) else { return Ok(()) };
    let mut routes = layout.slices.iter().zip(layout.routes()?).filter(|(slice, _)| is_here(slice));
    routes.find_map(|(_, route)| route).map_or(Ok(()), |route| route.stay_local())
}

/// The value number `number` of a series that is likely to reach all shards.
fn guess(table: &Table, number: i64) -> Result<Option<Vec<u8>>> {
    let column = shard_column(table);
    let is_text = table.description.attribute(&column.name).is_some_and(|attribute| attribute.category == 'S');
    let parsed = || column.type_.parse(-1, &number.to_string()).map(|value| Some(value.key));
    match column.type_ {
        Type::Integer { .. } | Type::Date | Type::Timestamp | Type::TimestampTz => Ok(Some(integer_key(number).into())),
        Type::Bool => Ok((number < 2).then(|| integer_key(number).into())),
        Type::Uuid => Ok(Some(i128::from(number).to_be_bytes().into())),
        Type::Enum(_) => Ok(column.enum_values.get(number as usize).map(|value| value.clone().into())),
        Type::Other(_) if !is_text => Ok(None),
        _ => parsed(),
    }
}

impl Layout {
    /// One for each group among the tables, which are distributed.
    pub fn all<'t>(tables: impl IntoIterator<Item = &'t Rc<Table>>) -> Result<Vec<Self>> {
        let mut groups: BTreeMap<_, Vec<Rc<Table>>> = BTreeMap::new();
        for table in tables {
            groups.entry(table.description.distribution.as_ref().map(|it| it.group)).or_default().push(table.clone());
        }
        groups.into_values().map(Self::of).collect()
    }

    fn of(tables: Vec<Rc<Table>>) -> Result<Self> {
        let mut slices: Vec<Slice> = Vec::new();
        for shard in citus::shards(&Vec::from_iter(tables.iter().map(|table| table.oid)))? {
            match slices.last_mut().filter(|slice| slice.hashes == shard.hashes) {
                Some(slice) => slice.shards.push(shard),
                None => slices.push(Slice { hashes: shard.hashes, node: shard.node, shards: vec![shard] }),
            }
        }
        Ok(Self { tables, slices })
    }

    /// The number of the slice for a value of the shard column.
    pub fn slice_of(&self, value: &[u8]) -> Result<usize> {
        let type_ = shard_column(&self.tables[0]).type_;
        let hash = memory::scratch(|| Ok(types::hash(type_.encode(value)?.typed(), pgrx::pg_sys::C_COLLATION_OID)))?;
        // The low half of a type's long hash is its short one.
        let hash = hash.unwrap_or(0) as i32;
        Ok(self.slices.partition_point(|slice| slice.hashes[1] < hash))
    }

    /// The way to each slice. There may be none to an empty one with a very narrow range.
    pub fn routes(&self) -> Result<Vec<Option<ShardRoute>>> {
        let (table, mut missing) = (&self.tables[0], self.slices.len());
        let mut routes: Vec<Option<ShardRoute>> = self.slices.iter().map(|_| None).collect();
        for number in 0..MOST_GUESSES {
            progress::tick()?;
            let Some(value) = guess(table, number)?.filter(|_| missing > 0) else { break };
            if let Some(place @ None) = routes.get_mut(self.slice_of(&value)?) {
                (*place, missing) = (Some(route(table, &value)), missing - 1);
            }
        }
        for (slice, place) in self.slices.iter().zip(&mut routes) {
            for table in &self.tables {
                *place = place.take().map_or_else(|| by_stored_value(table, slice), |known| Ok(Some(known)))?;
            }
        }
        Ok(routes)
    }

    /// The way to each server, by its number.
    pub fn servers(&self) -> Result<BTreeMap<i32, ShardRoute>> {
        let routes = self.slices.iter().zip(self.routes()?);
        let servers: BTreeMap<_, _> = routes.filter_map(|(slice, route)| Some((slice.node, route?))).collect();
        self.slices.iter().find(|slice| !servers.contains_key(&slice.node)).map_or(Ok(servers), |slice| {
            let message = format!("no value is known that leads to the server of shard {}", slice.shards[0].id);
            Err(Code::Unsupported.error(message).hint("Move a shard there that has rows, or a wider range."))
        })
    }
}

fn by_stored_value(table: &Rc<Table>, slice: &Slice) -> Result<Option<ShardRoute>> {
    let (constants, column) = (Rc::<Constants>::default(), shard_column(table));
    let first = format!("{} LIMIT 1", citus::is_in(&column.sql("t"), slice.hashes));
    let found = snapshot::latest(|| in_one_batch([Stream::chosen(table, table.sql(), &first)], &constants))?;
    Ok(match found.first().zip(table.shard_column()).map(|(atom, at)| atom.terms[at]) {
        Some(Term::Constant(id)) => Some(constants.read(id, |_, value| route(table, value))),
        _ => None,
    })
}
