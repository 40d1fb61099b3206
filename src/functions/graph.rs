//! The paper's graph model: a node for each atom, constant and null, and an edge for each term.

use chase_engine::{Atom, Term};
use rustc_hash::FxHashSet;

use super::questions::{block, lock_for_reading, read};
use crate::access::stream::{Batch, Stream, in_batches};
use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::pg::call::{Call, Reply, ResultSet};
use crate::pg::error::Result;

/// Writes each node once, before its first edge. Ids are hashes, so they are stable across calls.
struct Writer<'c> {
    rows: ResultSet<'c>,
    seen: FxHashSet<(u32, u64)>,
}

impl Writer<'_> {
    fn node(&mut self, kind: &str, id: &str, symbol: Reply, terms: Reply) -> Result<()> {
        let (kind, id) = (Reply::Text(kind.into()), Reply::Text(id.into()));
        self.rows.push(&[kind, id, symbol, terms, Reply::Null, Reply::Null, Reply::Null])
    }

    fn atom(&mut self, printer: Printer, atom: &Atom) -> Result<()> {
        let fingerprint = printer.constants.identity(&atom.terms);
        if !self.seen.insert((atom.relation.0, fingerprint)) {
            return Ok(());
        }
        let (id, table) = (format!("a{}-{fingerprint:016x}", atom.relation.0), printer.catalog.table(atom.relation));
        self.node("atom", &id, Reply::Text(table.name()), Reply::Json(printer.json_row(atom)))?;
        for (rank, (term, column)) in atom.terms.iter().zip(&table.columns).enumerate() {
            let family =
                if column.type_.kind().0 >= pgrx::pg_sys::FirstNormalObjectId { 0 } else { column.type_.kind().0 };
            let hash = printer.constants.identity(&[*term]);
            let (kind, target, is_new) = match term {
                Term::SqlNull => ("null", format!("{id}-{rank}"), true),
                Term::Null(null) => ("null", format!("n{}", null.number()), self.seen.insert((0, hash))),
                Term::Constant(_) => {
                    ("constant", format!("c{family}-{hash:016x}"), self.seen.insert((u32::MAX - family, hash)))
                }
            };
            if is_new {
                let symbol = if *term == Term::SqlNull { Reply::Null } else { Reply::Text(printer.text(*term).0) };
                self.node(kind, &target, symbol, Reply::Null)?;
            }
            let [kind, symbol, source, target] = ["edge".into(), table.name(), id.clone(), target].map(Reply::Text);
            self.rows.push(&[kind, Reply::Null, symbol, Reply::Null, source, target, Reply::Int(rank as i64)])?;
        }
        Ok(())
    }
}

pub fn graph(call: &Call, catalog: &Catalog) -> Result<Reply> {
    let mut writer = Writer { rows: call.rows(), seen: FxHashSet::default() };
    if let Some(label) = call.text(0) {
        read(catalog, |engine, printer| block(engine, &label)?.iter().try_for_each(|atom| writer.atom(printer, atom)))?;
    } else {
        in_batches(
            lock_for_reading(catalog, catalog.tables.values())?.into_iter().map(Stream::all),
            |Batch { constants, atoms }| {
                atoms.iter().try_for_each(|atom| writer.atom(Printer::new(catalog, &constants), atom))
            },
        )?;
    }
    Ok(Reply::Nothing)
}
