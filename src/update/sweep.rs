//! Work on whole tables, in batches.

use super::session::{Session, with_engine};
use crate::catalog::Catalog;
use crate::catalog::home::Argument;
use crate::catalog::table::Table;
use crate::error::{Code, Result};
use crate::pg::heap::Visibility;
use crate::pg::spi;
use crate::store::Labels;
use crate::store::stream::{Batch, Stream, batch_size, in_batches};
use crate::words::Words;
use chase_engine::{Change, NullId, RelationId, RuleId};
use std::collections::BTreeSet;
use std::rc::Rc;

const FORGET_ALL: &str = "DELETE FROM @schema@.chase_nulls";
const FORGET: &str = "DELETE FROM @schema@.chase_nulls WHERE relation = ANY ($1::int[])";
const SHARED: &str = "SELECT json_build_array(label, relation)::text FROM @schema@.chase_nulls
    WHERE label > 0 AND relation <> ALL ($1::int[])
        AND label IN (SELECT label FROM @schema@.chase_nulls WHERE relation = ANY ($1::int[]))
    UNION SELECT json_build_array(label, relation)::text FROM @schema@.chase_nulls WHERE label > 0 AND relation = ANY ($1::int[]) AND $2 > 0";

fn int_array(relations: &[RelationId]) -> String {
    format!("{{{}}}", relations.iter().map(|relation| relation.0.to_string()).collect::<Vec<_>>().join(","))
}

/// A writer's streams must not start from the snapshot of its statement, which predates its lock.
fn in_fresh_batches(
    streams: impl IntoIterator<Item = Result<Stream>>,
    work: impl FnMut(Batch) -> Result<()>,
) -> Result<()> {
    spi::with_fresh_snapshot(|| in_batches(streams, work))
}

/// Indexes the atoms; false if their keys may gain from a second round.
fn index(catalog: &Catalog, streams: impl IntoIterator<Item = Result<Stream>>) -> Result<bool> {
    let mut selective = true;
    in_fresh_batches(streams, |Batch { constants, atoms }| {
        Labels::reserve(&catalog.home, &atoms)?;
        selective &= with_engine(catalog, &constants, Visibility::Current, |engine| Ok(engine.reindex(&atoms)?))?;
        Ok(())
    })?;
    Ok(selective)
}

fn index_tables(catalog: &Catalog, tables: &[&Rc<Table>]) -> Result<bool> {
    index(catalog, tables.iter().map(|table| Stream::incomplete(table)))
}

/// The labels of these relations that others hold too, or with `all` every label of theirs, each
/// with the relations that hold it.
fn shared(catalog: &Catalog, relations: &[RelationId], all: bool) -> Result<Vec<(u64, u32)>> {
    catalog.home.read(SHARED, &[Argument::Text(&int_array(relations)), Argument::Int(all.into())])
}

/// Rebuilds the null index for these relations, which may be unregistered by now, and for those
/// that share a label with them, whose keys may run through their atoms.
pub fn reindex(catalog: &Catalog, relations: &[RelationId]) -> Result<()> {
    if relations.is_empty() {
        return Ok(());
    }
    let with_neighbours = || -> Result<Vec<RelationId>> {
        let neighbours = shared(catalog, relations, false)?.into_iter().map(|(_, relation)| RelationId(relation));
        Ok(Vec::from_iter(neighbours.chain(relations.iter().copied()).collect::<BTreeSet<_>>()))
    };
    let tables = |relations: &[RelationId]| {
        relations.iter().filter_map(|relation| catalog.tables.get(relation)).collect::<Vec<_>>()
    };
    let before = with_neighbours()?;
    catalog.home.write(FORGET, &[Argument::Text(&int_array(&before))])?;
    let selective = index_tables(catalog, &tables(&before))?;
    let after = with_neighbours()?;
    if !selective || after.iter().any(|relation| !before.contains(relation)) {
        index_tables(catalog, &tables(&after))?;
    }
    Ok(())
}

/// The tables that come first in the bodies of the chosen constraints.
pub fn first_tables<'c>(
    catalog: &'c Catalog,
    chosen: &dyn Fn(RuleId) -> bool,
) -> impl Iterator<Item = Result<Stream>> + use<'c> {
    let relations: BTreeSet<_> =
        catalog.program.rules().filter(|(id, _)| chosen(*id)).map(|(_, rule)| rule.body[0].relation).collect();
    relations.into_iter().map(|relation| Stream::all(&catalog.tables[&relation]))
}

/// Brings the stored data up to the chosen constraints.
pub fn enforce(session: &mut Session, chosen: &dyn Fn(RuleId) -> bool) -> Result<()> {
    let catalog = session.catalog.clone();
    in_fresh_batches(first_tables(&catalog, chosen), |Batch { constants, atoms }| {
        session.batch(&constants, atoms, |engine, atoms| Ok(engine.enforce(&atoms, chosen)?))
    })
}

pub fn repair(session: &mut Session) -> Result<()> {
    let catalog = session.catalog.clone();
    let tables: Vec<_> = catalog.tables.values().collect();
    catalog.home.write(FORGET_ALL, &[])?;
    if !index_tables(&catalog, &tables)? {
        index_tables(&catalog, &tables)?;
    }
    in_fresh_batches(tables.into_iter().map(Stream::all), |Batch { constants, atoms }| {
        session.batch(&constants, atoms, |engine, atoms| {
            engine.enforce(&atoms, &|_| true)?;
            Ok(engine.suspect(&atoms)?)
        })
    })
}

/// The first pass over rows too many for one batch: each batch must find the nulls of all others.
pub fn index_loaded(catalog: &Catalog, rows: &dyn Fn() -> Result<Stream>) -> Result<()> {
    index(catalog, std::iter::once_with(rows)).map(drop)
}

/// The second pass: inserts the rows' atoms.
pub fn chase_loaded(session: &mut Session, rows: &dyn Fn() -> Result<Stream>) -> Result<()> {
    in_fresh_batches(std::iter::once_with(rows), |Batch { constants, atoms }| {
        session.batch(&constants, atoms, |engine, inserted| {
            Ok(engine.apply(Change { inserted, written: true, ..Change::default() })?)
        })
    })
}

/// After rows left these relations unseen: refuses if a constraint is broken, and else folds.
pub fn after_truncation(session: &mut Session, relations: &[RelationId]) -> Result<()> {
    let catalog = session.catalog.clone();
    let reached: BTreeSet<RuleId> =
        relations.iter().flat_map(|relation| catalog.program.in_heads(*relation)).map(|(rule, _)| *rule).collect();
    let chosen = |rule| reached.contains(&rule);
    in_fresh_batches(first_tables(&catalog, &chosen), |Batch { constants, atoms }| {
        let broken = with_engine(&catalog, &constants, Visibility::Current, |engine| {
            Ok(engine.broken_matches(&atoms, &chosen)?)
        })?;
        let Some(found) = broken.first() else { return Ok(()) };
        let message = format!("removing these rows would break {}", Words::new(&catalog, &constants).matched(found));
        Err(Code::Rejected
            .error(message)
            .hint("Truncate the tables of its body in the same statement, or use DELETE, which cascades."))
    })?;
    // A partitioned relation may have rows left that shared a label with those that went.
    let partly = relations.iter().any(|relation| catalog.table(*relation).description.partitioned);
    let labels: BTreeSet<NullId> =
        shared(&catalog, relations, partly)?.into_iter().filter_map(|(label, _)| NullId::label(label)).collect();
    reindex(&catalog, relations)?;
    for labels in Vec::from_iter(labels).chunks(batch_size()) {
        session.round(&Rc::default(), |engine, _| Ok(labels.iter().try_for_each(|label| engine.loosen(*label))?))?;
    }
    Ok(())
}
