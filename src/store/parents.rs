//! The parents that a statement's rows refer to, found and locked as their foreign keys' checks will.

use super::locks::{self, Needs, Sides, Topic};
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::table::Table;
use crate::pg::error::{Error, Result};
use crate::pg::spi::{Mode, Plan};
use crate::pg::{memory, progress, rights};
use chase_engine::{Constants, RelationId, Terms};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

/// The keys that one foreign key asks for.
#[derive(Clone)]
pub struct Parents {
    relation: RelationId,
    columns: Vec<usize>,
    pub keys: Vec<Terms>,
}

impl Parents {
    pub fn new(relation: RelationId, columns: impl Iterator<Item = usize>, mut keys: Vec<Terms>) -> Self {
        if keys.len() > 1 {
            let mut seen = FxHashSet::default();
            keys.retain(|key| seen.insert(key.clone()));
        }
        Self { relation, columns: columns.collect(), keys }
    }

    pub fn note(&self, needs: &Needs, catalog: &Catalog, constants: &Constants) {
        for key in &self.keys {
            let mut cells: SmallVec<[_; 2]> = self.columns.iter().copied().zip(key.iter().copied()).collect();
            cells.sort_by_key(|(at, _)| *at);
            needs.cells((Topic::Kept, Sides::READ), catalog.table(self.relation), constants, cells.into_iter());
        }
    }

    /// Takes out the keys that have a row. Locking it waits for a deletion in progress.
    fn take_found(&mut self, table: &Table, constants: &Constants) -> Result<Self> {
        let columns: Vec<&Column> = self.columns.iter().map(|at| &table.columns[*at]).collect();
        let test = |(at, column): (usize, &&Column)| format!("{} {} ${}", column.sql("t"), column.equals, at + 1);
        let tests: Vec<String> = columns.iter().enumerate().map(test).collect();
        let sql = format!("SELECT FROM {} t WHERE {} FOR KEY SHARE", table.sql(), tests.join(" AND "));
        let plan = Plan::shared(sql, columns.iter().map(|column| column.type_.carrier()).collect(), Mode::Lock)?;
        let mut found = Self { keys: Vec::new(), columns: self.columns.clone(), ..*self };
        for key in std::mem::take(&mut self.keys) {
            progress::tick()?;
            let arguments = columns.iter().zip(&key).map(|(column, term)| column.write(*term, constants));
            let is_found = memory::scratch(|| match arguments.collect::<Result<Vec<_>>>() {
                Ok(arguments) => Ok(plan.run(&arguments, 1, &mut |_| Ok(()))? > 0),
                // No row has a term that its column cannot hold.
                Err(Error::Own(_)) => Ok(false),
                Err(other) => Err(other),
            })?;
            if is_found { &mut found.keys } else { &mut self.keys }.push(key);
        }
        Ok(found)
    }
}

/// Leaves the keys that have no row, and says whether there are any. The others keep theirs until the transaction ends.
pub fn find_lacking(catalog: &Catalog, wanted: &mut [Parents], constants: &Constants) -> Result<bool> {
    // A wait for the row of a placeholder that gives way would end in 40001.
    let taken = locks::take(|needs| wanted.iter().for_each(|parents| parents.note(needs, catalog, constants)));
    let mut found = Vec::new();
    for parents in wanted.iter_mut().filter(|parents| !parents.keys.is_empty()) {
        let table = catalog.table(parents.relation);
        found.push(rights::as_key_check(table.oid, || parents.take_found(table, constants))?);
    }
    let lacks_any = wanted.iter().any(|parents| !parents.keys.is_empty());
    if lacks_any {
        taken.keep_only(|needs| found.iter().for_each(|parents| parents.note(needs, catalog, constants)));
    }
    Ok(lacks_any)
}
