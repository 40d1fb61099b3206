//! Follows schema changes to registered tables. These triggers fire for everyone's DDL, and must
//! leave alone whatever does not concern a relation.

use super::register::{self, constraints_on, in_use};
use super::{constraints, fittings, indexes, lock_owned, rename};
use crate::catalog::constraint::Constraint;
use crate::catalog::table::{Registration, Table};
use crate::catalog::{self, Catalog};
use crate::error::{Code, Error, Result};
use crate::pg::call::{Call, Reply};
use crate::pg::event::{Alteration, Command, Event};
use crate::pg::object::{self, quote};
use crate::store::stream::Stream;
use crate::update::session::Session;
use crate::update::sweep;
use chase_engine::RelationId;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

thread_local! {
    /// The catalog when the running command began. Each command's start replaces it.
    static BEFORE: ManuallyDrop<RefCell<Option<Rc<Catalog>>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

pub fn fired(call: &Call) -> Result<Reply> {
    let (event, command) = call.event()?;
    if fittings::is_own_ddl() || matches!(command, Command::Other) {
        return Ok(Reply::Nothing);
    }
    let before = BEFORE.with(|before| before.borrow().clone());
    match (event, before) {
        (Event::Start, _) => {
            BEFORE.with(|before| before.take());
            let catalog = match catalog::current() {
                // A damaged catalog must not stand in the way of dropping the extension.
                Err(Error::Own(_)) => return Ok(Reply::Nothing),
                catalog => starting(catalog?, &command)?,
            };
            BEFORE.with(|before| before.replace(Some(catalog).filter(|catalog| !catalog.registrations.is_empty())));
        }
        (Event::Dropped, Some(before)) => dropped(&before, &command)?,
        (Event::End, Some(before)) => ended(&before, &command)?,
        (_, None) => {}
    }
    Ok(Reply::Nothing)
}

/// False during a restore, which adds our triggers last and, with --clean, drops them first.
fn is_guarded(catalog: &Catalog, table: Oid) -> bool {
    catalog.descriptions.get(&table).is_some_and(|description| description.guarded.contains(&table))
}

fn constraints_using(catalog: &Catalog, registration: &Registration, column: &str) -> Vec<String> {
    let uses = |constraint: &mut Constraint| {
        constraint.arguments(registration.relation, &registration.columns).any(|(name, _)| name == column)
    };
    catalog
        .constraints
        .iter()
        .cloned()
        .filter_map(|mut constraint| uses(&mut constraint).then_some(constraint.name))
        .collect()
}

fn starting(catalog: Rc<Catalog>, command: &Command) -> Result<Rc<Catalog>> {
    let Command::AlterTable { table: Some(table), alterations } = command else { return Ok(catalog) };
    // PostgreSQL has not checked ownership yet, and will refuse by itself.
    let Some(root) = catalog
        .root(*table)
        .filter(|root| !alterations.is_empty() && object::owns(*table) && is_guarded(&catalog, *root))
    else {
        return Ok(catalog);
    };
    let catalog = lock_owned(&[root])?;
    for alteration in alterations {
        match alteration {
            Alteration::Retype(name) => {
                let Ok(table) = catalog.registered(root) else { continue };
                let Some(column) = table.columns.iter().position(|column| column.name == *name) else { continue };
                let users = constraints_using(&catalog, &table.registration, name);
                if !users.is_empty() {
                    return Err(in_use(&format!("change the type of {}", table.columns[column].title), &users));
                }
                indexes::drop_on(&catalog, table, column)?;
                table.access.take();
            }
            Alteration::Detach { concurrently: true, .. } => {
                let error =
                    Code::Unsupported.error("a partition of a registered table cannot be detached concurrently");
                return Err(
                    error.hint("Its rows would leave before the constraints are checked. Leave out CONCURRENTLY.")
                );
            }
            Alteration::Detach { partition: Some(partition), .. } => {
                fittings::claim_indexes(&catalog.home, *partition)?
            }
            _ => {}
        }
    }
    Ok(catalog)
}

fn dropped(before: &Catalog, command: &Command) -> Result<()> {
    let cascades = |column: Option<&str>| {
        match command {
        Command::Drop { cascade } => *cascade,
        Command::AlterTable { alterations, .. } => {
            alterations.iter().any(|alteration| matches!(alteration, Alteration::DropColumn { name, cascade: true } if Some(name.as_str()) == column))
        }
        _ => false,
    }
    };
    let now = catalog::current()?;
    let (mut changed, mut emptied) = (Vec::new(), Vec::new());
    for registration in &now.registrations {
        let (oid, Some(old)) = (registration.relation, before.descriptions.get(&registration.relation)) else {
            continue;
        };
        let guarded = is_guarded(before, oid);
        let drop_constraints = |what: String, users: Vec<String>, column| {
            if guarded && !users.is_empty() && !cascades(column) {
                return Err(in_use(&what, &users)
                    .hint("Drop the constraint first with chase_drop_constraint(name), or add CASCADE."));
            }
            users.iter().try_for_each(|name| constraints::delete(&now.home, name))
        };
        let mut kept = registration.clone();
        match now.descriptions.get(&oid) {
            None => {
                drop_constraints(format!("drop table {}", old.name), constraints_on(&now, oid), None)?;
                kept.columns.clear();
            }
            Some(description) => {
                // By number, since one command can drop a column and add another of the same name.
                let is_gone = |name: &&String| {
                    old.attributes.iter().any(|was| {
                        was.name == **name && description.attributes.iter().all(|is| is.number != was.number)
                    })
                };
                for name in registration.columns.iter().filter(is_gone) {
                    drop_constraints(
                        format!("drop column {} of {}", quote(name), old.name),
                        constraints_using(&now, registration, name),
                        Some(name),
                    )?;
                    kept.columns.retain(|column| column != name);
                    kept.unknowns.remove(name);
                }
                emptied.extend(
                    (guarded && old.members.iter().any(|member| object::full_name(*member).is_none()))
                        .then_some(RelationId(kept.id)),
                );
                if kept.columns.is_empty() {
                    fittings::remove(&now.home, &description.members)?;
                }
            }
        }
        if kept != *registration {
            if kept.columns.is_empty() {
                register::forget(&now.home, &kept)?
            } else {
                register::save(&now.home, &kept)?
            }
            changed.push(RelationId(kept.id));
        }
    }
    refit(&changed)?;
    rows_left(&emptied)
}

/// After the columns of these relations changed, or the relations went.
fn refit(relations: &[RelationId]) -> Result<()> {
    if relations.is_empty() {
        return Ok(());
    }
    let catalog = crate::lock::writer()?;
    relations
        .iter()
        .filter_map(|relation| catalog.tables.get(relation))
        .try_for_each(|table| indexes::provide(&catalog, table, false))?;
    sweep::reindex(&*catalog::current()?, relations)
}

fn rows_left(relations: &[RelationId]) -> Result<()> {
    if relations.is_empty() {
        Ok(())
    } else {
        sweep::after_truncation(&mut Session::new(crate::lock::writer()?)?, relations)
    }
}

fn ended(before: &Catalog, command: &Command) -> Result<()> {
    if matches!(command, Command::Rename | Command::RenameEnumValue { .. } | Command::AlterType) {
        // No message about a table comes for its schema or its types.
        catalog::announce_change(before.home.constraints);
    } else if matches!(command, Command::Drop { .. }) {
        return Ok(());
    }
    let now = catalog::current()?;
    match command {
        Command::RenameColumn { table: Some(table), old, new } => {
            now.registration(*table).map_or(Ok(()), |registration| rename::column(&now, registration, old, new))?;
        }
        Command::Rename | Command::RenameRelation => rename::tables(before, &now)?,
        Command::RenameEnumValue { old, new } => refit(&rename::enum_value(&now, old, new)?)?,
        _ => {}
    }
    let now = catalog::current()?;
    let was_sound =
        |table: &Oid| is_guarded(before, *table) && before.faults.iter().all(|fault| !fault.tables.contains(table));
    if let Some(fault) = now.faults.iter().find(|fault| fault.tables.iter().any(was_sound)) {
        return Err(fault.error());
    }
    let guarded_table = |member: &Oid| now.registered(now.root(*member).filter(|root| is_guarded(&now, *root))?).ok();
    match command {
        Command::CreateTable { parents } => parents
            .iter()
            .filter_map(guarded_table)
            .try_for_each(|table| fittings::add_missing_triggers(&now.home, &table.description)),
        Command::AlterTable { table: Some(table), alterations } => {
            let Some(table) = guarded_table(table) else { return Ok(()) };
            alterations.iter().try_for_each(|alteration| altered(before, &now, table, alteration))
        }
        _ => Ok(()),
    }
}

fn altered(before: &Catalog, now: &Catalog, table: &Rc<Table>, alteration: &Alteration) -> Result<()> {
    match alteration {
        Alteration::Retype(name) if table.registration.columns.contains(name) => refit(&[table.id]),
        Alteration::Attach(Some(partition)) => {
            fittings::add_missing_triggers(&now.home, &table.description)?;
            let Some(name) = object::full_name(*partition) else { return Ok(()) };
            let rows = || Stream::select(table, &object::quote_name(&name), "true");
            let mut session = Session::new(crate::lock::writer()?)?;
            sweep::index_loaded(&session.catalog, &rows)?;
            sweep::chase_loaded(&mut session, &rows)
        }
        Alteration::Detach { .. } => {
            let members = before.descriptions.get(&table.oid).into_iter().flat_map(|old| old.members.iter().copied());
            fittings::remove(
                &now.home,
                &members.filter(|member| !table.description.members.contains(member)).collect::<Vec<_>>(),
            )?;
            rows_left(&[table.id])
        }
        _ => Ok(()),
    }
}
