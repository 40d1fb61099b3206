//! A quick first look at the keys of a statement's arriving rows, through cursors that stay open until it ends.

use chase_engine::{Atom, Constants};
use smallvec::SmallVec;

use crate::access::rows;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::repeated::Repeated;
use crate::pg::spi::QueryMode;
use crate::pg::{acting, snapshot};
use crate::placeholders::records;

#[derive(Default)]
pub struct PlaceholderLookup {
    /// For each key, a lookup under the statement's snapshot and one under a later one.
    lookups: Vec<[Repeated; 2]>,
    /// No placeholder has been made since that later one while this stays the same.
    version: records::RecordsVersion,
}

impl PlaceholderLookup {
    /// Whether it can be used. A type's own equality is code that must not run as the caller.
    pub fn serves(table: &Table) -> bool {
        table.relation.keys.iter().flatten().all(|at| !matches!(table.columns[*at].type_, Type::Other(_)))
    }

    /// Whether the statement's snapshot, which is the active one, has a row with a key of the atom.
    pub fn was_taken(&mut self, table: &Table, atom: &Atom, constants: &Constants) -> Result<bool> {
        self.is_taken(table, atom, constants, false)
    }

    /// False only if no placeholder has a key of the atom.
    pub fn may_be_taken(&mut self, table: &Table, atom: &Atom, constants: &Constants) -> Result<bool> {
        if std::mem::replace(&mut self.version, records::version()) != self.version {
            self.lookups.iter_mut().for_each(|[_, later]| later.close());
        }
        self.is_taken(table, atom, constants, true)
    }

    fn is_taken(&mut self, table: &Table, atom: &Atom, constants: &Constants, is_later: bool) -> Result<bool> {
        for (number, key) in table.relation.keys.iter().enumerate() {
            if self.lookups.len() == number {
                let plan = acting::as_owner(table.oid, || rows::lookup(table, key, QueryMode::Probe))?;
                self.lookups.push([plan.clone(), plan].map(Repeated::new));
            }
            let values = key.iter().map(|at| table.columns[*at].write(atom.terms[*at], constants));
            let (values, lookup) =
                (values.collect::<Result<SmallVec<[_; 2]>>>()?, &mut self.lookups[number][usize::from(is_later)]);
            let rows = match lookup.rerun(&values, 1, &mut |_| Ok(()))? {
                Some(rows) => rows,
                None => {
                    let mut run = || acting::as_owner(table.oid, || lookup.run(&values, 1, &mut |_| Ok(())));
                    if is_later { snapshot::latest(run) } else { run() }?
                }
            };
            if rows > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Must follow the last look, unless the transaction aborts.
    pub fn close(&mut self) {
        self.lookups.iter_mut().flatten().for_each(Repeated::close);
    }
}
