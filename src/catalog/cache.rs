//! This backend's cache: one entry for each table, loaded at the table's first use and invalidated on its own.
//!
//! 1. A statement or call [opens](open) the tables that it names. They are its *scope*.
//! 2. [`current`] returns the [`Catalog`] for that scope: the entries of those tables and of all that are linked to them, with
//!    their constraints compiled. A catalog is never edited, so a call keeps a whole one even if a trigger changes the schema.
//!    A table that was in it stays until the statement ends, even if the link that brought it in is dropped.
//! 3. An invalidation marks one entry as doubtful. It is read again at its next use, and most often it turns out unchanged,
//!    as after `VACUUM`. If it did change, only the catalogs that have it are compiled again.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::entry::TableEntry;
use super::extension::Extension;
use super::{Catalog, entry, invalidation};
use crate::pg::error::{Error, Result};
use crate::pg::global::Global;
use crate::pg::snapshot::next_command;
use crate::pg::{callbacks, object};

/// A scope with more tables becomes that of all tables, so that a statement on hundreds compiles no catalog for each.
const MOST_IN_SCOPE: usize = 16;
const MOST_CATALOGS: usize = 1024;

const ALL_TABLES: &str = "SELECT relation::oid::text FROM @schema@.chase_relations
    UNION SELECT source::oid::text FROM @schema@.chase_shards
    UNION SELECT unnest(relations)::oid::text FROM @schema@.chase_constraints";

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Scope {
    tables: SmallVec<[Oid; 4]>,
    is_all: bool,
}

#[derive(Default)]
struct Cache {
    extension: Option<Rc<Extension>>,
    /// The number of invalidations that have been applied to the rest.
    applied: u64,
    entries: FxHashMap<Oid, Rc<TableEntry>>,
    doubtful: FxHashSet<Oid>,
    /// The table of each partition, since an invalidation may name only the partition.
    roots: FxHashMap<Oid, Oid>,
    /// Each with the value of `applied` at which it was last found to be current.
    catalogs: FxHashMap<Scope, (Rc<Catalog>, u64)>,
    scope: Scope,
    /// The catalog that the scope had last.
    last: Option<Rc<Catalog>>,
}

static CACHE: Global<RefCell<Cache>> = Global::new();

/// Adds these tables to the scope, and returns its catalog.
pub fn open(tables: &[Oid]) -> Result<Rc<Catalog>> {
    CACHE.with_borrow_mut(|Cache { scope, catalogs, .. }| {
        let known = catalogs.get(scope).map(|(catalog, _)| catalog);
        for table in tables {
            if !(scope.is_all || scope.tables.contains(table) || known.is_some_and(|it| it.serves(*table))) {
                *scope = scope.with(*table);
            }
        }
    });
    current()
}

/// Makes all registered tables the scope, and returns its catalog.
pub fn open_all() -> Result<Rc<Catalog>> {
    CACHE.borrow_mut().scope = Scope::all();
    current()
}

/// Empties the scope. No earlier statement may have work left.
pub fn close_all() {
    let cache = &mut *CACHE.borrow_mut();
    (cache.scope, cache.last) = Default::default();
}

/// The catalog of the scope as it stands now, faults included.
pub fn current() -> Result<Rc<Catalog>> {
    next_command();
    loop {
        callbacks::accept_messages();
        let cached = CACHE.with_borrow_mut(|cache| {
            let (catalog, _) =
                cache.catalogs.get(&cache.scope).filter(|(_, checked)| *checked == invalidation::count())?;
            Some(cache.last.insert(catalog.clone()).clone())
        });
        match cached {
            Some(catalog) => return Ok(catalog),
            None => refresh()?,
        }
    }
}

/// Runs `work` on the current catalog, and again whenever it returns [`Error::Stale`]: a table changed before `work` could
/// lock it, or the scope was too small. Locks stay and the scope only grows, so this ends. `work` takes its own snapshot.
pub fn with_current<T>(mut work: impl FnMut(&Rc<Catalog>) -> Result<T>) -> Result<T> {
    loop {
        match work(&current()?) {
            Err(Error::Stale) => {}
            result => return result,
        }
    }
}

/// The extension's own objects. It is an error if they are of another version than the library.
pub fn extension() -> Result<Rc<Extension>> {
    callbacks::accept_messages();
    let count = invalidation::count();
    let (known, applied) = CACHE.with_borrow(|cache| (cache.extension.clone(), cache.applied));
    if let Some(known) = known.as_ref().filter(|_| applied == count) {
        return Ok(known.clone());
    }
    match known.zip(invalidation::since(applied)) {
        Some((known, relations)) if !relations.contains(&known.constraints) && known.is_current() => {
            CACHE.borrow_mut().apply_invalidations(&known, &relations, count);
            Ok(known)
        }
        _ => {
            let extension = Rc::new(Extension::load()?);
            let Cache { scope, last, .. } = CACHE.take();
            CACHE.replace(Cache {
                extension: Some(extension.clone()),
                applied: count,
                scope,
                last,
                ..Cache::default()
            });
            Ok(extension)
        }
    }
}

/// [`Extension::lock_key`], for a caller that has a catalog.
pub fn lock_key() -> u64 {
    CACHE.borrow().extension.as_ref().expect("a catalog has been read").lock_key
}

/// Whether what is stored about the table is still as this entry has it.
pub(super) fn is_current(entry: &Rc<TableEntry>) -> Result<bool> {
    let (extension, oid) = (extension()?, entry.definition.oid);
    let is_cached = |cache: &Cache| {
        cache.entries.get(&oid).is_some_and(|it| Rc::ptr_eq(it, entry)) && !cache.doubtful.contains(&oid)
    };
    Ok(CACHE.with_borrow(is_cached) || entries(&extension, &[oid])?[0].definition == entry.definition)
}

impl Scope {
    fn all() -> Self {
        Self { tables: SmallVec::new(), is_all: true }
    }

    fn with(&self, table: Oid) -> Self {
        if self.tables.len() == MOST_IN_SCOPE {
            return Self::all();
        }
        Self { tables: self.tables.iter().copied().chain([table]).collect(), is_all: false }
    }
}

impl Cache {
    fn apply_invalidations(&mut self, extension: &Extension, relations: &[Oid], count: u64) {
        if relations.contains(&extension.relations) {
            self.catalogs.retain(|_, (catalog, _)| !catalog.has_all_tables);
        }
        let roots = relations.iter().filter_map(|relation| self.roots.get(relation));
        self.doubtful.extend(relations.iter().chain(roots).filter(|oid| self.entries.contains_key(oid)));
        self.applied = count;
    }

    fn insert(&mut self, entry: Rc<TableEntry>) {
        let oid = entry.definition.oid;
        let members = entry.definition.description.iter().flat_map(|description| &description.members);
        self.roots.extend(members.map(|member| (*member, oid)));
        self.doubtful.remove(&oid);
        self.entries.insert(oid, entry);
    }

    /// Adds to the scope the tables that its last catalog had, and that this one lacks or no longer serves.
    fn keep_lost_tables(&mut self, now: &Catalog) {
        let Some(last) = self.last.as_ref().filter(|_| !now.has_all_tables) else { return };
        for table in last.entries.keys() {
            let is_lost = !now.entries.contains_key(table) || (last.serves(*table) && !now.serves(*table));
            if is_lost && !self.scope.is_all && !self.scope.tables.contains(table) {
                self.scope = self.scope.with(*table);
            }
        }
    }

    fn keep(&mut self, scope: Scope, catalog: Rc<Catalog>, checked: u64) {
        if self.catalogs.len() >= MOST_CATALOGS {
            self.catalogs.clear();
            self.entries.retain(|_, entry| entry.definition.registration.is_some());
        }
        self.catalogs.insert(scope, (catalog, checked));
    }
}

/// The entries of these tables, in their order. Those that are missing or doubtful are read, all at once.
fn entries(extension: &Extension, tables: &[Oid]) -> Result<Vec<Rc<TableEntry>>> {
    let unknown: Vec<Oid> = CACHE.with_borrow(|cache| {
        let is_unknown = |oid: &Oid| !cache.entries.contains_key(oid) || cache.doubtful.contains(oid);
        tables.iter().copied().filter(is_unknown).collect()
    });
    if !unknown.is_empty() {
        for definition in entry::read(extension, &unknown)? {
            let same = CACHE.borrow().entries.get(&definition.oid).filter(|old| old.definition == definition).cloned();
            let entry = same.map_or_else(|| TableEntry::new(definition).map(Rc::new), Ok)?;
            if let Some(Ok(table)) = &entry.table {
                table.forget_learnt();
            }
            CACHE.borrow_mut().insert(entry);
        }
    }
    Ok(CACHE.with_borrow(|cache| tables.iter().map(|oid| cache.entries[oid].clone()).collect()))
}

/// The entries of the named tables and of all that are linked to them, or `None` if it takes those of all tables.
fn linked_entries(extension: &Extension, named: &[Oid]) -> Result<Option<FxHashMap<Oid, Rc<TableEntry>>>> {
    let mut found = FxHashMap::default();
    let mut next = Vec::from_iter(named.iter().flat_map(|table| [*table, object::partition_root(*table)]));
    let named = next.clone();
    while !next.is_empty() {
        let mut linked = FxHashSet::default();
        for entry in entries(extension, &next)? {
            if entry.definition.constraints.iter().any(|row| row.tables.is_empty()) {
                return Ok(None);
            }
            linked.extend(entry.linked_tables(named.contains(&entry.definition.oid)));
            found.insert(entry.definition.oid, entry);
        }
        next = linked.into_iter().filter(|table| !found.contains_key(table)).collect();
    }
    Ok(Some(found))
}

/// Finds or compiles the catalog of the scope.
#[cold]
fn refresh() -> Result<()> {
    let extension = extension()?;
    let (scope, applied) = CACHE.with_borrow(|cache| (cache.scope.clone(), cache.applied));
    // Each server of Citus draws its own share of the labels, whichever tables are distributed.
    let linked = if scope.is_all || extension.has_citus { None } else { linked_entries(&extension, &scope.tables)? };
    let has_all_tables = linked.is_none();
    let wanted = match linked {
        Some(linked) => linked,
        None => {
            let catalog = CACHE.borrow().catalogs.get(&Scope::all()).map(|(catalog, _)| catalog.clone());
            let mut tables: Vec<Oid> = match catalog {
                Some(catalog) => catalog.entries.keys().copied().collect(),
                None => extension.read(ALL_TABLES, &[])?,
            };
            // Its entry brings the constraints that name no table, even if there is no other.
            tables.push(Oid::INVALID);
            entries(&extension, &tables)?.into_iter().map(|entry| (entry.definition.oid, entry)).collect()
        }
    };
    let is_wanted = |catalog: &&Rc<Catalog>| {
        (catalog.has_all_tables, catalog.entries.len()) == (has_all_tables, wanted.len())
            && wanted.iter().all(|(oid, entry)| catalog.entries.get(oid).is_some_and(|own| Rc::ptr_eq(own, entry)))
    };
    let known = CACHE.borrow().catalogs.values().map(|(catalog, _)| catalog).find(is_wanted).cloned();
    let catalog = known.map_or_else(|| Catalog::compile(extension, wanted, has_all_tables).map(Rc::new), Ok)?;
    let cache = &mut *CACHE.borrow_mut();
    if has_all_tables {
        cache.keep(Scope::all(), catalog.clone(), applied);
    }
    cache.keep_lost_tables(&catalog);
    cache.keep(scope, catalog, applied);
    Ok(())
}
