//! Follows schema changes to registered tables. These triggers fire for everyone's DDL, and must
//! leave alone whatever does not concern a relation.

use super::register::{self, constraints_on, in_use};
use super::{constraints, fittings, indexes, lock_owned_with, rename, require_between_statements};
use crate::catalog::column::Column;
use crate::catalog::constraint::Constraint;
use crate::catalog::table::{Registration, Table};
use crate::catalog::{self, Catalog};
use crate::error::{Code, Error, Result};
use crate::pg::call::{Call, Reply};
use crate::pg::event::{Alteration, Command, Event};
use crate::pg::guard;
use crate::pg::lock::Lock;
use crate::pg::object::{self, quote};
use crate::store::stream::Stream;
use crate::update::session::Session;
use crate::update::sweep;
use chase_engine::RelationId;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

/// Deeper than users' own event triggers plausibly nest DDL.
const MOST_COMMANDS: usize = 8;

/// A command's number, and the catalog when it began.
type Running = (usize, Rc<Catalog>);

thread_local! {
    /// A failed command's entry ages out.
    static BEFORE: ManuallyDrop<RefCell<Vec<Running>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

fn take_before(command: usize) -> Option<Rc<Catalog>> {
    BEFORE
        .with(|before| before.borrow_mut().extract_if(.., |(running, _)| *running == command).last())
        .map(|(_, catalog)| catalog)
}

fn keep_before(command: usize, catalog: Rc<Catalog>) {
    BEFORE.with(|before| {
        let mut before = before.borrow_mut();
        before.insert(0, (command, catalog));
        before.truncate(MOST_COMMANDS);
    });
}

pub fn fired(call: &Call) -> Result<Reply> {
    let (event, command, number) = call.event()?;
    if fittings::is_own_ddl() || matches!(command, Command::Other) {
        return Ok(Reply::Nothing);
    }
    match (event, take_before(number)) {
        (Event::Start, _) => match catalog::current() {
            // A damaged catalog must not stand in the way of dropping the extension.
            Err(Error::Own(problem)) if problem.code == Code::BadState => {}
            catalog => keep_before(number, starting(catalog?, &command)?),
        },
        (Event::Dropped, Some(before)) => {
            dropped(&before, &command)?;
            keep_before(number, before);
        }
        (Event::End, Some(before)) if !before.registrations.is_empty() => ended(&before, &command)?,
        _ => {}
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
    let (table, alterations) = match command {
        Command::AlterTable { table: Some(table), alterations } if !alterations.is_empty() => {
            (*table, alterations.as_slice())
        }
        Command::RenameColumn { table: Some(table), .. } | Command::RenameRelation(Some(table)) => (*table, &[][..]),
        _ => return Ok(catalog),
    };
    // PostgreSQL has not checked ownership yet, and will refuse by itself.
    let Some(root) = catalog.root(table).filter(|root| object::owns(*root) && is_guarded(&catalog, *root)) else {
        return Ok(catalog);
    };
    // The command's own lock is taken here with the writer's: one after the other could deadlock.
    let attaches = matches!(alterations, [Alteration::Attach(_)]);
    let catalog = lock_owned_with(&[root], if attaches { Lock::Definition } else { Lock::Exclusive })?;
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
        // A table that was registered while the command waited for its lock is not in `before`.
        let (oid, old) = (registration.relation, before.descriptions.get(&registration.relation));
        let guarded = old.is_none() || is_guarded(before, oid);
        let name = old.map_or_else(|| oid.to_u32().to_string(), |old| old.name.clone());
        let drop_constraints = |what: String, users: Vec<String>, column| {
            if guarded && !users.is_empty() && !cascades(column) {
                return Err(in_use(&what, &users)
                    .hint("Drop the constraint first with chase_drop_constraint(name), or add CASCADE."));
            }
            if !guarded && !users.is_empty() {
                guard::warn(
                    &format!("dropping constraints of {name}"),
                    &users.join(", "),
                    "A restore of the whole database brings them back.",
                );
            }
            users.iter().try_for_each(|name| constraints::delete(&now.home, name))
        };
        let mut kept = registration.clone();
        match (old, now.descriptions.get(&oid)) {
            (None, None) if before.registration(oid).is_some() => continue,
            (None, Some(_)) => continue,
            (_, None) => {
                drop_constraints(format!("drop table {name}"), constraints_on(&now, oid), None)?;
                kept.columns.clear();
            }
            (Some(old), Some(description)) => {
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
            require_between_statements()?;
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
        sweep::after_truncation(&mut Session::new(crate::lock::writer()?), relations)
    }
}

fn ended(before: &Catalog, command: &Command) -> Result<()> {
    if matches!(command, Command::Rename | Command::RenameEnumValue { .. } | Command::AlterType) {
        // No message about a table comes for its schema or its types.
        catalog::announce_change(before.home.constraints);
    }
    let now = catalog::current()?;
    match command {
        Command::RenameColumn { table: Some(table), old, new } => {
            now.registration(*table).map_or(Ok(()), |registration| rename::column(&now, registration, old, new))?;
        }
        Command::Rename | Command::RenameRelation(_) => rename::tables(before, &now)?,
        Command::RenameEnumValue { type_oid, old, new } => refit(&rename::enum_value(&now, *type_oid, old, new)?)?,
        _ => {}
    }
    let now = catalog::current()?;
    let was_sound =
        |table: &Oid| is_guarded(before, *table) && before.faults.iter().all(|fault| !fault.tables.contains(table));
    if let Some(fault) = now.faults.iter().find(|fault| fault.tables.iter().any(was_sound)) {
        return Err(fault.error());
    }

    for (old, table) in now
        .tables
        .values()
        .filter(|table| is_guarded(before, table.oid))
        .filter_map(|table| Some((before.tables.get(&table.id)?, table)))
    {
        let added = table.description.members.iter().filter(|member| !old.description.members.contains(member));
        fittings::add_triggers(&now.home, &added.copied().collect::<Vec<_>>())?;
        if before.program.blank_folds(table.id) != now.program.blank_folds(table.id) {
            refit(&[table.id])?;
        }
        // A match that would have put SQL NULL in a NOT NULL column fires now.
        let loosened = |column: &Column| {
            column.nullable && old.columns.iter().any(|was| was.number == column.number && !was.nullable)
        };
        if table.columns.iter().any(loosened) {
            let mut session = Session::new(crate::lock::writer()?);
            let catalog = session.catalog.clone();
            sweep::enforce(&mut session, &|rule| {
                catalog.program.in_heads(table.id).iter().any(|(head, _)| *head == rule)
            })?;
        }
        if let Command::AlterTable { table: Some(named), alterations } = command
            && now.root(*named) == Some(table.oid)
        {
            alterations.iter().try_for_each(|alteration| altered(&now, old, table, alteration))?;
        }
    }
    Ok(())
}

fn altered(now: &Catalog, old: &Table, table: &Rc<Table>, alteration: &Alteration) -> Result<()> {
    match alteration {
        Alteration::Retype(name) if table.registration.columns.contains(name) => {
            register::check_stored(table, Some(old))?;
            refit(&[table.id])
        }
        Alteration::Attach(Some(partition)) => {
            let Some(name) = object::full_name(*partition) else { return Ok(()) };
            let rows = || Stream::select(table, &object::quote_name(&name), "true");
            let mut session = Session::new(crate::lock::writer()?);
            sweep::index_loaded(&session.catalog, &rows)?;
            sweep::chase_loaded(&mut session, &rows)
        }
        Alteration::Detach { .. } => {
            let members = old.description.members.iter().copied();
            fittings::remove(
                &now.home,
                &members.filter(|member| !table.description.members.contains(member)).collect::<Vec<_>>(),
            )?;
            rows_left(&[table.id])
        }
        _ => Ok(()),
    }
}
