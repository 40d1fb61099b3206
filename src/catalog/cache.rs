//! This backend's copy of the catalog.
//!
//! PostgreSQL's relation cache messages say when it is stale: they come from other backends at
//! commit, and from our own at the end of a command and again on rollback. A catalog is shared and
//! never edited, so a call in progress keeps a whole one even if a trigger changes the schema.

use super::Catalog;
use super::extension::Extension;
use crate::pg::error::{Error, Result};
use crate::pg::snapshot::next_command;
use crate::pg::{callbacks, spi};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::rc::Rc;

/// Past this many messages it is cheaper to load afresh.
const MOST_MESSAGES: usize = 10_000;

#[derive(Default)]
struct Stale {
    all: bool,
    relations: FxHashSet<Oid>,
}

thread_local! {
    // Never dropped: at process exit PostgreSQL is in no state to free plans.
    static CACHED: std::mem::ManuallyDrop<RefCell<Option<Rc<Catalog>>>> = const { std::mem::ManuallyDrop::new(RefCell::new(None)) };
    static STALE: RefCell<Stale> = RefCell::default();
}

pub fn relation_changed(relation: Oid) {
    _ = STALE.try_with(|stale| {
        let mut stale = stale.borrow_mut();
        if relation == Oid::INVALID || stale.relations.len() >= MOST_MESSAGES {
            stale.all = true;
        } else {
            stale.relations.insert(relation);
        }
    });
}

/// Whether any of these tables may have changed since the catalog was read.
pub(super) fn is_stale(tables: &[Oid]) -> bool {
    callbacks::accept_messages();
    STALE.with_borrow(|stale| stale.all || tables.iter().any(|table| stale.relations.contains(table)))
}

/// Runs `work` on the current catalog, and again whenever a table turns out to have changed before
/// `work` could lock it. The locks stay, so this ends. `work` takes its snapshot itself.
pub fn with_current<T>(mut work: impl FnMut(&Rc<Catalog>) -> Result<T>) -> Result<T> {
    loop {
        match work(&current()?) {
            Err(Error::Stale) => {}
            result => return result,
        }
    }
}

/// The catalog as it stands now, faults included. The caller need not be connected to SPI.
pub fn current() -> Result<Rc<Catalog>> {
    next_command();
    loop {
        callbacks::accept_messages();
        let is_settled = STALE.with_borrow(|stale| !stale.all && stale.relations.is_empty());
        match CACHED.with(|cached| cached.borrow().clone()).filter(|_| is_settled) {
            Some(catalog) => return Ok(catalog),
            None => spi::connected(refresh)?,
        }
    }
}

#[cold]
fn refresh() -> Result<()> {
    // Out of the cache while it is checked, so that an error cannot leave a stale one behind.
    let (cached, stale) = (CACHED.with(|cached| cached.take()), STALE.take());
    let catalog = match cached {
        Some(catalog) if !stale.all && catalog.extension.is_current() => catalog.refreshed(&stale.relations)?,
        _ => Rc::new(Catalog::load(Rc::new(Extension::find()?))?),
    };
    CACHED.with(|cached| cached.replace(Some(catalog)));
    Ok(())
}
