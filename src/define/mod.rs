//! Registering tables, adding constraints, and following schema changes.

pub mod constraints;
pub mod ddl;
mod fittings;
mod indexes;
pub mod register;
mod rename;

use crate::catalog::{self, Catalog};
use crate::error::{Code, Result};
use crate::pg::lock::Lock;
use crate::pg::object;
use crate::update::journal;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

fn require_owner(table: Oid) -> Result<()> {
    if object::full_name(table).is_none() {
        return Err(Code::UnknownRelation
            .error(format!("the relation with OID {} does not exist", table.to_u32()))
            .hint("Name a table."));
    } else if !object::owns(table) {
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
    lock_owned_with(tables, Lock::Definition)
}

fn lock_owned_with(tables: &[Oid], lock: fn(Oid) -> Lock) -> Result<Rc<Catalog>> {
    require_between_statements()?;
    tables.iter().try_for_each(|table| require_owner(*table))?;
    let descriptions = catalog::describe(&catalog::current()?.home, tables)?;
    crate::lock::definition(
        &descriptions.into_iter().flat_map(|description| description.members).map(lock).collect::<Vec<_>>(),
    )
}
