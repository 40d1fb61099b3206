//! The paper's graph model: a node for each atom, constant and null, and an edge for each term.

use super::{block, reach, read};
use crate::catalog::Catalog;
use crate::error::Result;
use crate::pg::call::{Call, Reply};
use crate::store::stream::{Batch, Stream, in_batches};
use crate::value::Type;
use crate::words::Words;
use chase_engine::{Atom, Term};
use rustc_hash::FxHashSet;

/// Writes each node once, before its first edge. Ids are hashes, so they are stable across calls.
struct Writer {
    rows: crate::pg::call::Rows,
    seen: FxHashSet<(u32, u64)>,
}

impl Writer {
    fn node(&mut self, kind: &str, id: &str, symbol: Reply, terms: Reply) -> Result<()> {
        self.rows.push(&[
            Reply::Text(kind.into()),
            Reply::Text(id.into()),
            symbol,
            terms,
            Reply::Null,
            Reply::Null,
            Reply::Null,
        ])
    }

    fn atom(&mut self, words: Words, atom: &Atom) -> Result<()> {
        let fingerprint = words.constants.fingerprint(&atom.terms);
        if !self.seen.insert((atom.relation.0, fingerprint)) {
            return Ok(());
        }
        let (id, table) = (format!("a{}-{fingerprint:016x}", atom.relation.0), words.catalog.table(atom.relation));
        self.node("atom", &id, Reply::Text(table.name()), Reply::Json(words.json_row(atom)))?;
        for (rank, (term, column)) in atom.terms.iter().zip(&table.columns).enumerate() {
            let family = if let Type::Enum(_) = column.type_ { 0 } else { column.type_.kind().0 };
            let hash = words.constants.fingerprint(&[*term]);
            let (kind, target, is_new) = match term {
                Term::Blank => ("null", format!("{id}-{rank}"), true),
                Term::Null(null) => ("null", format!("n{}", null.number()), self.seen.insert((0, hash))),
                Term::Constant(_) => {
                    ("constant", format!("c{family}-{hash:016x}"), self.seen.insert((u32::MAX - family, hash)))
                }
            };
            if is_new {
                self.node(
                    kind,
                    &target,
                    if *term == Term::Blank { Reply::Null } else { Reply::Text(words.text(*term).0) },
                    Reply::Null,
                )?;
            }
            let (source, symbol) = (Reply::Text(id.clone()), Reply::Text(table.name()));
            self.rows.push(&[
                Reply::Text("edge".into()),
                Reply::Null,
                symbol,
                Reply::Null,
                source,
                Reply::Text(target),
                Reply::Int(rank as i64),
            ])?;
        }
        Ok(())
    }
}

pub fn graph(call: &Call, catalog: &Catalog) -> Result<Reply> {
    let mut writer = Writer { rows: call.rows(), seen: FxHashSet::default() };
    if let Some(label) = call.text(0) {
        read(catalog, |engine, words| block(engine, &label)?.iter().try_for_each(|atom| writer.atom(words, atom)))?;
    } else {
        in_batches(
            reach(catalog, catalog.tables.values())?.into_iter().map(Stream::all),
            |Batch { constants, atoms }| {
                atoms.iter().try_for_each(|atom| writer.atom(Words::new(catalog, &constants), atom))
            },
        )?;
    }
    Ok(Reply::Nothing)
}
