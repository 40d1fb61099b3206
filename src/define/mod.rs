//! Registering tables, adding constraints, and following schema changes.

pub mod adopt;
pub mod constraints;
pub mod copies;
pub mod ddl;
mod follow;
mod indexes;
pub mod register;
mod rename;
mod respell;
pub mod triggers;

use crate::catalog::{self, Catalog};
use crate::pg::error::{Code, Result};
use crate::pg::lock::{Lock, Mode};
use crate::pg::{object, rights};
use crate::run::{gate, journal};
use pgrx::pg_sys::{FirstNormalObjectId, Oid};
use std::rc::Rc;

pub fn require_owner(table: Oid) -> Result<()> {
    if object::full_name(table).is_none() {
        return Err(Code::UnknownRelation
            .error(format!("the relation with OID {} does not exist", table.to_u32()))
            .hint("Name a table."));
    } else if !rights::owns(table) {
        let error = Code::Denied.error(format!("must be owner of table {}", object::table_name(table)));
        return Err(error.hint("Only the owner of the tables may register them or change their constraints."));
    }
    Ok(())
}

fn require_between_statements() -> Result<()> {
    let error = || Code::BadState.error("relations and constraints cannot change during a statement on a relation");
    if journal::in_statement() { Err(error().hint("Make the change in a statement of its own.")) } else { Ok(()) }
}

/// Checks that the caller owns the tables, and locks them and their partitions against writers.
fn lock_owned(tables: &[Oid]) -> Result<Rc<Catalog>> {
    lock_found(|| Ok((tables.into(), Mode::DEFINE)))
}

/// The same for the tables and the mode that `find` gives, which it is asked for again after a wait.
fn lock_found(mut find: impl FnMut() -> Result<(Vec<Oid>, Mode)>) -> Result<Rc<Catalog>> {
    require_between_statements()?;
    gate::definition_on(&mut || {
        let (catalog, (tables, mode)) = (catalog::current()?, find()?);
        tables.iter().try_for_each(|table| require_owner(*table))?;
        let mut locks = Vec::new();
        for table in catalog::describe(&catalog.extension, &tables)? {
            locks.extend(table.members.iter().map(|member| Lock::Table(*member, mode)));
            let types = table.attributes.iter().flat_map(|attribute| [attribute.type_oid, attribute.base]);
            locks.extend(
                types.filter(|oid| oid.to_u32() >= FirstNormalObjectId).map(|oid| Lock::Type(oid, Mode::SHARE)),
            );
        }
        Ok(locks)
    })?;
    catalog::current()
}
