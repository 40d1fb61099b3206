//! The registered tables and the constraints, compiled.

mod cache;
pub mod citus;
pub mod column;
pub mod comparison;
pub mod constraint;
pub mod description;
pub mod extension;
pub mod locality;
pub mod names;
mod reach;
pub mod stand_in;
pub mod table;
pub mod terms;
pub mod value;

pub use cache::{current, relation_changed, with_current};

use crate::pg::acting::Actor;
use crate::pg::error::{Code, Error, Problem, Result};
use crate::pg::rights;
use crate::pg::{object, snapshot, subtransaction};
use chase_engine::syntax::{self, Name};
use chase_engine::{Place, Program, RelationId, Rule};
use constraint::Constraint;
use description::{Description, ForeignKey};
use extension::{Argument, Extension};
use names::Names;
use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use table::{Registration, Table};

// Whole rows, so that those of an extension that is not updated yet can be read too.
const RELATIONS: &str = "SELECT (to_jsonb(r) || jsonb_build_object('relation', relation::int8))::text
    FROM @schema@.chase_relations r ORDER BY id";
const CONSTRAINTS: &str = "SELECT json_build_array(name, rule, relations::int8[], to_jsonb(c) -> 'search_path')::text
    FROM @schema@.chase_constraints c ORDER BY name";
const TABLES: &str =
    "SELECT oid::text FROM pg_class WHERE relkind IN ('r', 'p') AND relpersistence = 'p' AND oid >= 16384";
const VERSION: &str = "SELECT to_json(extversion)::text FROM pg_extension WHERE extname = 'chase_update'";
const SHARDS: &str = "SELECT json_build_array(id, source::int8, turn)::text FROM @schema@.chase_shards";

/// A registration or constraint that does not fit the tables as they are.
pub struct Fault {
    pub tables: Vec<Oid>,
    problem: Problem,
}

impl Fault {
    pub fn error(&self) -> Error {
        Error::Own(Box::new(self.problem.clone()))
    }
}

pub struct Catalog {
    pub extension: Rc<Extension>,
    pub registrations: Vec<Registration>,
    pub descriptions: FxHashMap<Oid, Description>,
    pub constraints: Vec<Constraint>,
    pub faults: Vec<Fault>,
    pub tables: BTreeMap<RelationId, Rc<Table>>,
    pub program: Program,
    /// The relations that are shards, or were until they were dropped. Each has its distributed table, and the number of
    /// the last change to definitions that reached it.
    pub shards: BTreeMap<RelationId, (Oid, i64)>,
    /// For each of those, the group of co-located tables that it is in.
    groups: BTreeMap<RelationId, u32>,
    /// This server's number, if it has distributed relations or shards.
    pub node: Option<i32>,
    /// How often PostgreSQL has told of a change to each table, since the loading.
    pub messages: RefCell<FxHashMap<Oid, u64>>,
    /// That of the extension's SQL objects, which can lag behind the library.
    version: String,
    /// The registered table of each table or partition.
    roots: FxHashMap<Oid, Oid>,
    by_oid: FxHashMap<Oid, Rc<Table>>,
    /// The same as `tables`, for the lookup that each atom makes.
    by_id: FxHashMap<RelationId, Rc<Table>>,
    adopted_parents: OnceCell<FxHashSet<Oid>>,
    outdated: Vec<RelationId>,
}

pub fn describe(extension: &Extension, tables: &[Oid]) -> Result<Vec<Description>> {
    snapshot::latest(|| describe_seen(extension, tables))
}

pub fn describe_seen(extension: &Extension, tables: &[Oid]) -> Result<Vec<Description>> {
    let mut descriptions: Vec<Description> =
        extension.look_up(include_str!("describe.sql"), &[Argument::Tables(tables)])?;
    for (table, distribution, refusal) in citus::kinds(tables)? {
        if let Some(description) = descriptions.iter_mut().find(|description| description.oid == table) {
            (description.distribution, description.refusal) = (distribution, description.refusal.take().or(refusal));
        }
    }
    Ok(descriptions)
}

/// Reads the text of one constraint.
pub fn parse_one(rule: &str) -> Result<syntax::Constraint> {
    let mut parsed = syntax::parse_stored_constraints(rule)?;
    let error = || {
        Code::Syntax
            .error("a row of chase_constraints must hold exactly one constraint")
            .hint("chase_add_constraints takes several.")
    };
    let mut constraint = parsed.pop().filter(|_| parsed.is_empty()).ok_or_else(error)?;
    Names::default().cut_atoms(constraint.atoms_mut())?;
    Ok(constraint)
}

impl Catalog {
    fn load(extension: Rc<Extension>) -> Result<Self> {
        let registrations = extension.read(RELATIONS, &[])?;
        Self::build(extension, registrations)
    }

    /// The catalog as it would be after a change to one registration.
    pub fn with(&self, changed: &Registration) -> Result<Self> {
        let registrations = self.registrations.iter().map(|it| if it.id == changed.id { changed } else { it });
        Self::build(self.extension.clone(), registrations.cloned().collect())
    }

    fn build(extension: Rc<Extension>, registrations: Vec<Registration>) -> Result<Self> {
        let oids: Vec<Oid> = registrations.iter().map(|registration| registration.relation).collect();
        let descriptions =
            describe(&extension, &oids)?.into_iter().map(|description| (description.oid, description)).collect();
        let mut catalog = Self {
            version: extension.read(VERSION, &[])?.pop().unwrap_or_default(),
            messages: RefCell::default(),
            extension,
            registrations,
            descriptions,
            constraints: Vec::new(),
            faults: Vec::new(),
            shards: BTreeMap::new(),
            groups: BTreeMap::new(),
            node: None,
            tables: BTreeMap::new(),
            program: Program::new([], Vec::new()),
            roots: FxHashMap::default(),
            by_oid: FxHashMap::default(),
            by_id: FxHashMap::default(),
            adopted_parents: OnceCell::new(),
            outdated: Vec::new(),
        };
        for registration in catalog.registrations.clone() {
            // Watched even if it is gone, since its DROP may be rolled back.
            catalog.roots.insert(registration.relation, registration.relation);
            let Some(description) = catalog.descriptions.get(&registration.relation).cloned() else { continue };
            let oid = description.oid;
            catalog.roots.extend(description.members.iter().map(|member| (*member, oid)));
            match Table::new(registration, description).map(Rc::new) {
                Ok(table) => {
                    catalog.tables.insert(table.id, table.clone());
                    catalog.by_id.insert(table.id, table.clone());
                    catalog.by_oid.insert(oid, table);
                }
                Err(error) => catalog.note_fault(vec![oid], "a registered table is unfit", error)?,
            }
        }
        if catalog.extension.waiting.is_some() {
            let shards = catalog.extension.read::<(u32, Oid, i64)>(SHARDS, &[])?.into_iter();
            catalog.shards = shards.map(|(id, source, turn)| (RelationId(id), (source, turn))).collect();
        }
        if !catalog.shards.is_empty() || catalog.tables.values().any(|table| table.is_distributed()) {
            catalog.node = citus::node()?;
        }
        let groups = snapshot::latest(|| catalog.groups_of_sources())?;
        let mut rules = Vec::new();
        for (name, rule, tables, search_path) in
            catalog.extension.read::<(String, String, Option<Vec<Oid>>, _)>(CONSTRAINTS, &[])?
        {
            crate::pg::progress::tick()?;
            let tables = tables.unwrap_or_default();
            let compiled = catalog.compile(&name, &rule, &tables, search_path);
            match compiled.and_then(|rule| locality::require_side_by_side(&rule, &groups).map(|()| rule)) {
                Ok(rule) => rules.push(rule),
                Err(error) => catalog.note_fault(
                    if tables.is_empty() { catalog.tables_named_in(&rule) } else { tables },
                    &format!("constraint {} does not fit its tables", object::quote(&name)),
                    error,
                )?,
            }
        }
        catalog.groups = groups;
        let is_outdated = |table: &&Rc<Table>| {
            table.registration.format < table::FORMAT
                && table.description.is_guarded()
                && catalog.require_sound(table.oid).is_ok()
        };
        catalog.outdated = catalog.tables.values().filter(is_outdated).map(|table| table.id).collect();
        catalog.program = Program::new(catalog.tables.values().map(|table| (table.id, table.relation.clone())), rules);
        Ok(catalog)
    }

    fn groups_of_sources(&self) -> Result<BTreeMap<RelationId, u32>> {
        if self.shards.is_empty() {
            return Ok(BTreeMap::new());
        }
        let kinds = citus::kinds(&Vec::from_iter(self.shards.values().map(|(source, _)| *source)))?;
        let groups: FxHashMap<Oid, u32> =
            kinds.into_iter().filter_map(|(table, distribution, _)| Some((table, distribution?.group))).collect();
        Ok(self.shards.iter().filter_map(|(id, (source, _))| Some((*id, *groups.get(source)?))).collect())
    }

    fn note_fault(&mut self, tables: Vec<Oid>, what: &str, error: Error) -> Result<()> {
        let Error::Own(problem) = error else { return Err(error) };
        self.faults
            .push(Fault { tables, problem: Problem { message: format!("{what}: {}", problem.message), ..*problem } });
        Ok(())
    }

    fn compile(&mut self, name: &str, rule: &str, tables: &[Oid], search_path: Option<String>) -> Result<Rule> {
        let adopted = search_path.is_some();
        let mut syntax = parse_one(rule)?;
        let tables: Vec<Oid> = match tables.len() == syntax.atoms().count() {
            true => tables.into(),
            false => syntax.atoms().map(|atom| self.only_table_named(&atom.relation)).collect::<Result<_>>()?,
        };
        self.constraints.push(Constraint {
            name: name.into(),
            syntax: syntax.clone(),
            tables: tables.clone(),
            search_path,
        });
        let tables = tables.iter().map(|oid| self.registered(*oid).cloned()).collect::<Result<Vec<_>>>()?;
        let has_constants = syntax.arguments().any(|argument| argument.term.constant().is_some());
        let mut compile = || constraint::compile(name, &mut syntax, &tables, adopted);
        // A constant may have stopped reading as its type, which must not stop the writers of other tables.
        if has_constants { subtransaction::attempt(compile) } else { compile() }
    }

    /// The registered tables that a constraint may mean, if it was written before all its tables were there.
    fn tables_named_in(&self, rule: &str) -> Vec<Oid> {
        let syntax = parse_one(rule).ok();
        syntax.iter().flat_map(|it| it.atoms()).flat_map(|atom| self.tables_named(&atom.relation)).collect()
    }

    /// No search path applies.
    fn tables_named(&self, name: &Name) -> impl Iterator<Item = Oid> {
        self.descriptions.keys().copied().filter(move |oid| {
            object::full_name(*oid).is_some_and(|full| {
                full.name == name.name && name.schema.as_ref().is_none_or(|_| full.schema == name.schema)
            })
        })
    }

    /// For a constraint that was written before its tables were there.
    fn only_table_named(&self, name: &Name) -> Result<Oid> {
        let mut found = self.tables_named(name);
        let error = || {
            Code::UnknownRelation
                .error(format!("{name} is not the name of exactly one registered table"))
                .hint("Register the table, or drop the constraint.")
        };
        found.next().filter(|_| found.next().is_none()).ok_or_else(error)
    }

    /// This catalog, or a new one if the messages about these relations mean a change to it.
    /// Most come from VACUUM and ANALYZE.
    fn refreshed(self: Rc<Self>, stale: &FxHashSet<Oid>) -> Result<Rc<Self>> {
        let extension = &self.extension;
        let roots: FxHashSet<Oid> = stale.iter().filter_map(|oid| self.root(*oid)).collect();
        let roots = Vec::from_iter(roots);
        let unchanged = |now: Vec<Description>| {
            now.len() == roots.len() && now.iter().all(|now| Some(now) == self.descriptions.get(&now.oid))
        };
        if stale.contains(&extension.constraints)
            || stale.contains(&extension.relations)
            || (self.shards.values().any(|(source, _)| stale.contains(source))
                && snapshot::latest(|| self.groups_of_sources())? != self.groups)
            || !(roots.is_empty() || unchanged(describe(extension, &roots)?))
        {
            return Self::load(extension.clone()).map(Rc::new);
        }
        roots.iter().for_each(|root| *self.messages.borrow_mut().entry(*root).or_default() += 1);
        roots.iter().filter_map(|oid| self.by_oid.get(oid)).for_each(|table| table.restamp());
        Ok(self)
    }

    fn refuse(&self, concerns: impl Fn(&Fault) -> bool) -> Result<()> {
        self.faults.iter().find(|fault| concerns(fault)).map_or(Ok(()), |fault| Err(fault.error()))
    }

    /// Refuses if any constraint cannot be kept.
    pub fn require_all_sound(&self) -> Result<()> {
        self.refuse(|_| true)
    }

    /// Refuses if a constraint that may be about this table cannot be kept. One owner's damaged
    /// table must not stop everyone's updates.
    pub fn require_sound(&self, table: Oid) -> Result<()> {
        self.refuse(|fault| fault.tables.contains(&table))
    }

    /// Refuses to write through SQL objects of another version than the library's.
    pub fn require_updated(&self) -> Result<()> {
        const LIBRARY: &str = env!("CARGO_PKG_VERSION");
        if self.version == LIBRARY {
            return Ok(());
        }
        let message =
            format!("the extension chase_update is at version {}, but its library is {LIBRARY}", self.version);
        Err(Code::BadState.error(message).hint("Run ALTER EXTENSION chase_update UPDATE; as a superuser."))
    }

    /// The relations whose bookkeeping is still in the format of an earlier release.
    pub fn outdated(&self) -> impl Iterator<Item = &Rc<Table>> {
        self.outdated.iter().map(|id| &self.tables[id])
    }

    pub fn distributed(&self) -> impl Iterator<Item = &Rc<Table>> {
        self.node.iter().flat_map(|_| self.tables.values()).filter(|table| table.is_distributed())
    }

    /// Whether the table is a shard of a relation of this same server.
    pub fn is_own_shard(&self, table: &Table) -> bool {
        self.shards.get(&table.id).is_some_and(|(source, _)| self.by_oid.contains_key(source))
    }

    pub fn table(&self, id: RelationId) -> &Table {
        &self.by_id[&id]
    }

    /// The tables in which adopted keys make rows: their parents, and those that these cannot do without.
    pub fn adopted_parents(&self) -> &FxHashSet<Oid> {
        self.adopted_parents.get_or_init(|| self.find_adopted_parents())
    }

    /// Whether constraints can make placeholders in the table.
    pub fn makes_placeholders(&self, table: &Table) -> bool {
        !table.relation.keys.is_empty()
            && (!self.program.in_heads(table.id).is_empty() || self.adopted_parents().contains(&table.oid))
    }

    /// Whether an update can write a row of the table that it has to record.
    pub fn records_rows_of(&self, table: &Table) -> bool {
        let (program, is_inert) = (&self.program, self.program.is_inert(table.id));
        self.makes_placeholders(table)
            || !program.in_heads(table.id).is_empty()
            || program.blank_folds(table.id).contains(&true)
            || (table.relation.partial && !is_inert)
    }

    /// Those of the table's foreign keys that are checked at once, and whose parents the chase of its rows may make.
    pub fn chased_keys<'t>(&self, table: &'t Table) -> Vec<&'t ForeignKey> {
        if self.program.in_bodies(table.id).is_empty() {
            return Vec::new();
        }
        let (reached, _) = self.program.reach(&[table.id]);
        let is_reached = |key: &ForeignKey| self.registered(key.parent).is_ok_and(|it| reached.contains(&it.id));
        table.description.foreign_keys.iter().filter(|key| !key.deferred && is_reached(key)).collect()
    }

    /// Whether a row that a constraint makes may get a default or a stand-in in the column.
    pub fn makes_up(&self, table: &Table, at: usize) -> bool {
        let column = &table.columns[at];
        let is_adopted =
            self.adopted_parents().contains(&table.oid) && !table.description.referenced.contains(&column.name);
        (is_adopted || self.program.makes_blank(table.id, at)) && (!column.nullable || column.has_stand_in)
    }

    fn find_adopted_parents(&self) -> FxHashSet<Oid> {
        let adopted = self.constraints.iter().filter(|constraint| constraint.search_path.is_some());
        let (mut pending, mut found): (Vec<Oid>, _) =
            (adopted.filter_map(|constraint| constraint.tables.last().copied()).collect(), FxHashSet::default());
        while let Some(table) = pending.pop() {
            if let Some(description) = self.descriptions.get(&table).filter(|_| found.insert(table)) {
                pending.extend(description.required_keys().map(|key| key.parent));
            }
            found.insert(table);
        }
        found
    }

    /// Who makes the placeholders of this constraint in the table.
    pub fn maker_in(&self, table: Oid, constraint: &str) -> Actor {
        let path =
            self.constraints.iter().find(|other| other.name == constraint).and_then(|it| it.search_path.as_ref());
        path.map_or_else(|| Actor::owner_of(table), |path| Actor::adopter_of(table, path))
    }

    /// "authors.paper"
    pub fn place(&self, place: Place) -> String {
        let table = self.table(place.relation);
        format!("{}.{}", table.name(), object::display(&table.columns[place.column as usize].name))
    }

    /// The registered table that this is, or is a partition of.
    pub fn root(&self, table: Oid) -> Option<Oid> {
        self.roots.get(&table).copied()
    }

    pub fn registration(&self, table: Oid) -> Option<&Registration> {
        self.registrations.iter().find(|registration| registration.relation == table)
    }

    pub fn registered(&self, table: Oid) -> Result<&Rc<Table>> {
        self.by_oid.get(&table).ok_or_else(|| {
            let name = object::table_name(table);
            let hint = match self.root(table).filter(|root| *root != table) {
                Some(root) => format!("It is a partition of {}; name that.", object::table_name(root)),
                None => format!("Name it in a constraint, or call chase_register({}).", object::literal(&name)),
            };
            Code::UnknownRelation.error(format!("{name} is not a registered relation")).hint(hint)
        })
    }

    pub fn unknown_relation(&self, name: &str) -> Error {
        let shown: String = name.chars().take(200).collect();
        let error = Code::UnknownRelation.error(format!("relation {} does not exist", object::quote(&shown)));
        error
            .hint("Check the search_path, or name its schema. chase_relations lists the relations.")
            .nearest(name, self.tables.values().map(|table| table.name()))
    }

    /// The error for a name in a constraint, which may mean any table.
    pub fn unknown_table(&self, name: &Name) -> Result<Error> {
        let error = Code::UnknownRelation
            .error(format!("relation {name} does not exist"))
            .hint("Create the table, or pass create_missing => true.");
        let tables = self.extension.read::<Oid>(TABLES, &[])?.into_iter().filter(|table| rights::owns(*table));
        Ok(error.nearest(&name.name, tables.map(object::table_name)))
    }

    /// The relation for a key of a request: an exact name first, then an SQL name.
    pub fn lookup(&self, key: &str, long: &Names) -> Result<&Rc<Table>> {
        let exact = object::find(&Name { schema: None, name: key.into() });
        if let Some(table) = exact.and_then(|oid| self.by_oid.get(&oid)) {
            long.cut(key)?;
            return Ok(table);
        }
        let parsed = syntax::parse_name(key).map(|name| long.cut_name(&name)).transpose()?;
        let found = parsed.and_then(|name| object::find(&name)).or(exact);
        self.registered(found.ok_or_else(|| self.unknown_relation(key))?)
    }
}
