//! `chase_adopt`: makes constraints of foreign keys, and lets them go with their keys.

use std::collections::BTreeMap;
use std::rc::Rc;

use chase_engine::request::Json;
use chase_engine::syntax;
use chase_engine::syntax::{Name, Position, Term};
use pgrx::pg_sys::{FirstNormalObjectId, Oid};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{lock_owned_found, register, require_owner, stored, triggers};
use crate::catalog;
use crate::catalog::constraint::{Constraint, compile};
use crate::catalog::description::{Description, ForeignKey};
use crate::catalog::extension::Parameter;
use crate::catalog::names::Names;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::catalog::{Catalog, lookup, stand_in};
use crate::executor::bulk;
use crate::executor::rounds::Rounds;
use crate::format::printer::{json_object, json_string};
use crate::locks::definitions::lock_tables;
use crate::pg::acting::Actor;
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Error, Result, list};
use crate::pg::json::Document;
use crate::pg::lock::PgLockMode;
use crate::pg::object::quote;
use crate::pg::owned::Owned;
use crate::pg::{cast, guard, object, rights, types};
use crate::placeholders::making::{DefaultValue, Fill, HINT, MadeRow, Maker};
use crate::placeholders::records::record::Record;
use crate::placeholders::supply;

const CHILDREN: &str = "SELECT DISTINCT coalesce(pg_partition_root(conrelid), conrelid)::oid::text FROM pg_constraint
    JOIN pg_class c ON c.oid = conrelid WHERE contype = 'f' AND relpersistence <> 't'
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = conrelid AND deptype = 'e')";
const ROOT: &str = "SELECT coalesce(pg_partition_root($1), $1)::oid::text";
const INSERT_TRIGGERS: &str = "SELECT DISTINCT to_json(tgname)::text FROM pg_trigger t JOIN pg_proc f ON f.oid = tgfoid
    WHERE tgrelid = ANY ($1) AND NOT tgisinternal AND tgtype & 4 <> 0 AND tgenabled IN ('O', 'A')
        AND proname NOT IN ('chase_statement_trigger', 'chase_row_trigger', 'chase_shard_trigger') ORDER BY 1";

/// The foreign keys to adopt, and every table that they touch.
#[derive(Default)]
struct Adoption {
    keys: Vec<(Oid, ForeignKey)>,
    /// For each key that cannot be honoured, why not.
    passed_over: Vec<String>,
    tables: FxHashMap<Oid, Description>,
}

/// All that stands in the way, so that one error can tell of it.
#[derive(Default)]
struct Obstacles(Vec<(Code, String)>);

impl Obstacles {
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Own(problem)) if problem.code != Code::Serialization => {
                let obstacle = (problem.code, problem.message);
                if !self.0.contains(&obstacle) {
                    self.0.push(obstacle);
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn refuse(self) -> Result<()> {
        let Some((first, _)) = self.0.first() else { return Ok(()) };
        let code = if self.0.iter().all(|(code, _)| code == first) && *first != Code::Rejected {
            *first
        } else {
            Code::Unsupported
        };
        let obstacles: Vec<String> = self.0.into_iter().map(|(_, message)| message).collect();
        Err(code
            .error(format!("no foreign key is adopted: {}", obstacles.join("; ")))
            .hint(format!("To adopt only some, name a table and a foreign key. {HINT}")))
    }
}

impl Adoption {
    fn describe(&mut self, catalog: &Catalog, table: Oid) -> Result<&Description> {
        if !self.tables.contains_key(&table) {
            self.tables.extend(catalog::describe(&catalog.extension, &[table])?.pop().map(|found| (table, found)));
        }
        self.tables.get(&table).ok_or_else(|| lookup::unknown_relation(&object::table_name(table)))
    }

    /// Takes in the tables that rows of this one cannot do without.
    fn add_parent(&mut self, catalog: &Catalog, parent: Oid, seen: &mut FxHashSet<Oid>) -> Result<()> {
        let required: Vec<Oid> = self.describe(catalog, parent)?.required_keys().map(|key| key.parent).collect();
        required
            .into_iter()
            .filter(|next| seen.insert(*next))
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|next| self.add_parent(catalog, next, seen))
    }

    fn find(table: Option<Oid>, name: Option<&str>) -> Result<Self> {
        let (catalog, mut scope, mut seen) = (catalog::current()?, Self::default(), FxHashSet::default());
        table.map_or(Ok(()), require_owner)?;
        let mut children: Vec<Oid> = match table {
            Some(table) => catalog.extension.read(ROOT, &[Parameter::Table(table)])?,
            None => catalog.extension.read(CHILDREN, &[])?.into_iter().filter(|child| rights::owns(*child)).collect(),
        };
        children.sort_by_cached_key(|child| object::table_name(*child));
        let (mut names, is_chosen) = (Vec::new(), |key: &str| name.is_none_or(|name| name == key));
        for child in children {
            let description = scope.describe(&catalog, child)?.clone();
            let mut unfit = description.other_keys.clone();
            names.extend(
                description.foreign_keys.iter().map(|key| &key.name).chain(unfit.iter().map(|it| &it.0)).cloned(),
            );
            for key in description.foreign_keys.iter().filter(|key| is_chosen(&key.name)) {
                if let Some(why) = unfitness(&description, key, scope.describe(&catalog, key.parent)?) {
                    unfit.push((key.name.clone(), why));
                } else {
                    scope.add_parent(&catalog, key.parent, &mut seen)?;
                    seen.insert(key.parent);
                    scope.keys.push((child, key.clone()));
                }
            }
            let told =
                |(key, why): &(String, String)| format!("foreign key {} of {} {why}", quote(key), description.name);
            scope.passed_over.extend(unfit.iter().filter(|(key, _)| is_chosen(key)).map(told));
        }
        scope.tables.retain(|oid, _| seen.contains(oid) || scope.keys.iter().any(|(child, _)| child == oid));
        match name.filter(|_| scope.keys.is_empty()) {
            Some(_) if !scope.passed_over.is_empty() => {
                Err(Code::Unsupported.error(scope.passed_over.join("; ")).hint(
                    "Only a key that PostgreSQL enforces by the usual equality of its parent's types can be adopted.",
                ))
            }
            Some(name) => Err(Code::UnknownConstraint
                .error(format!("foreign key {} does not exist", quote(name)))
                .hint("Pass NULL for all.")
                .nearest(name, names)),
            None => Ok(scope),
        }
    }
}

/// Why no placeholder could be told from a child's values.
fn unfitness(child: &Description, key: &ForeignKey, parent: &Description) -> Option<String> {
    let mut pairs = key.columns.iter().zip(parent.referenced_by(key)).zip(&key.operators);
    pairs.find_map(|((from, to), operator)| {
        let (from, to) = (child.attribute(from)?, parent.attribute(to)?);
        if *operator != types::equality_operator(to.base) {
            Some(format!("compares {} by an operator that is not its type's usual one", quote(&to.name)))
        } else if from.base != to.base && from.base.to_u32() >= FirstNormalObjectId && from.enum_values.is_none() {
            // Values that are equal in the child, as those of citext are, could ask for different parents.
            Some(format!("joins {}, which has an equality of its own, with {}", from.type_name, to.type_name))
        } else {
            let lacks_cast = cast::is_immutable(from.base, to.base).is_none();
            lacks_cast.then(|| format!("joins {} with {}, and there is no cast", from.type_name, to.type_name))
        }
    })
}

/// The stand-ins of each table.
fn read_stand_ins<'d>(json: Option<&'d Document>) -> Result<FxHashMap<Oid, Json<'d>>> {
    let bad = || {
        Code::BadRequest
            .error("stand_ins is not an object")
            .hint(r#"It looks like this: {"customers": {"name": "Unknown"}}."#)
    };
    let given = json.map(|json| Json(json.root()).members().ok_or_else(bad)).transpose()?.unwrap_or_default();
    let long = Names::default();
    let table = |(key, json): (String, _)| {
        let exact = Name { schema: None, name: key.to_string() };
        let parsed = syntax::parse_name(&key).map(|name| long.cut_name(&name)).transpose()?;
        match object::find(&exact).or_else(|| object::find(&parsed?)) {
            Some(oid) => Ok((oid, json)),
            None => Err(lookup::unknown_table(&exact)?.hint("stand_ins is keyed by table, and then by column.")),
        }
    };
    given.into_iter().map(table).collect()
}

/// Registers the table as an adoption does, or gives it these stand-ins if it is registered.
fn enrol(before: &Catalog, description: &Description, stand_ins: Option<Json>) -> Result<()> {
    require_owner(description.oid)?;
    let known = before.registration(description.oid);
    let mut registration = match known {
        Some(known) => known.clone(),
        None => register::whole_table(stored::new_relation_id(&before.extension)?, description, true),
    };
    stand_ins.map_or(Ok(()), |json| register::choose_stand_ins(&mut registration, description, json))?;
    let table = Table::new(registration, description.clone())?;
    register::check_stand_ins(&table)?;
    if known.is_none() {
        register::check_convertible(&table, table.oid)?;
    }
    if known != Some(&table.registration) {
        stored::save_registration(&before.extension, &table.registration)?;
    }
    if known.is_none() || !description.is_guarded() {
        triggers::add_triggers(&before.extension, &description.members)
    } else {
        Ok(())
    }
}

/// The constraint that says what the key does: `[!] orders(customer_id: K) -> customers(id: K)`.
fn constraint_of(child: &Description, key: &ForeignKey, parent: &Description) -> syntax::Constraint {
    let position = Position { line: 1, column: 1 };
    let atom = |table: &Description, columns: Vec<&String>| {
        let full = object::full_name(table.oid).unwrap_or(Name { schema: None, name: table.name.clone() });
        let short = Name { schema: None, ..full.clone() };
        let variable = |at: usize| Term::Variable(if columns.len() == 1 { "K".into() } else { format!("K{}", at + 1) });
        let arguments = columns.iter().enumerate().map(|(at, column)| syntax::Argument {
            column: Some((*column).clone()),
            term: variable(at),
            position,
        });
        syntax::Atom {
            relation: if object::find(&short) == Some(table.oid) { short } else { full },
            arguments: arguments.collect(),
            position,
        }
    };
    let (body, head) = (vec![atom(child, key.columns.iter().collect())], vec![atom(parent, parent.referenced_by(key))]);
    syntax::Constraint {
        name: None,
        quoted_name: false,
        body,
        marked: 0,
        restricts: true,
        cascades: false,
        conditions: Vec::new(),
        head: syntax::Head::Atoms(head),
        position,
        sigils: false,
    }
}

/// The constraint, as the foreign key of its first table that it is adopted from gives it, and whether that key holds.
pub(super) fn from_own_key(catalog: &Catalog, mut constraint: Constraint) -> Result<(Constraint, bool)> {
    let child = &catalog.registered(constraint.tables[0])?.description;
    let Some(key) = child.foreign_keys.iter().find(|key| constraint.is_of(child.oid, key)) else {
        let error =
            Code::UnknownConstraint.error(format!("{} has no foreign key for {}", child.name, quote(&constraint.name)));
        return Err(error.hint("Drop the constraint, and adopt the key again."));
    };
    constraint.syntax = constraint_of(child, key, &catalog.registered(key.parent)?.description);
    Ok((constraint, key.holds))
}

/// Stores the key's constraint unless it is there, and returns it with whether it is new.
fn store(catalog: &Catalog, known: &mut Vec<Constraint>, child: Oid, key: &ForeignKey) -> Result<(Constraint, bool)> {
    let tables = [catalog.registered(child)?.clone(), catalog.registered(key.parent)?.clone()];
    let mut syntax = constraint_of(&tables[0].description, key, &tables[1].description);
    let columns = |syntax: &syntax::Constraint| {
        syntax.head.atoms()[0].arguments.iter().map(|argument| argument.column.clone()).collect::<Vec<_>>()
    };
    if let Some(same) = known.iter().find(|other| other.is_of(child, key) && columns(&other.syntax) == columns(&syntax))
    {
        return Ok((same.clone(), false));
    }
    compile("", &mut syntax, &tables, true)
        .map_err(|error| error.at(format_args!("foreign key {}", quote(&key.name))))?;
    // A foreign key's name is unique only within its table.
    let stem = format!("{}_{}", syntax.body[0].relation.name, key.name);
    let (tables, search_path) = (vec![child, key.parent], Some(object::search_path(|_| true)));
    let mut constraint = Constraint { name: String::new(), syntax, tables, search_path };
    let names = [key.name.clone()].into_iter().chain(stored::numbered(stem));
    stored::insert_under_free_name(&catalog.extension, &mut constraint, names)?;
    known.push(constraint.clone());
    Ok((constraint, true))
}

/// The row that the key's constraint would make, as JSON, and the other tables that it would write.
fn sample(catalog: &Catalog, constraint: &Constraint, key: &ForeignKey) -> Result<(String, Vec<Rc<Table>>)> {
    let (parent, mut maker) = (catalog.registered(key.parent)?, Maker::new(catalog));
    let pairs: BTreeMap<&String, &String> =
        parent.description.referenced_by(key).into_iter().zip(&key.columns).collect();
    let mut row = MadeRow::new();
    for column in pairs.keys().filter_map(|name| parent.description.attribute(name)) {
        let text = stand_in::distinct(column, 1).or_else(|| stand_in::plain(column));
        let value = text.map(|text| Owned::read(column.base, &text)).transpose()?;
        row.insert(column.name.clone(), value.map_or(Fill::Null, Fill::Known));
    }
    let key = row.iter().map(|(name, fill)| (name.clone(), fill.value().map(Owned::text).unwrap_or_default()));
    let record = Record { key: key.collect(), ..Record::default() };
    let mut shown = Vec::new();
    Actor::adopter_of(parent.oid, constraint.search_path.as_deref().unwrap_or_default()).run(|| {
        maker.complete(parent, &mut row, &record, &[], true)?;
        for column in parent.description.attributes.iter().filter(|column| !column.generated) {
            let json = |value: &Owned| {
                let Some(type_) = Type::of(column.base, column.enum_values.is_some()) else {
                    return json_string(&value.text());
                };
                type_.decode(value.typed(), |key, spelling| {
                    let text = type_.text(if spelling.is_empty() { key } else { spelling });
                    if type_.is_bare(&text) { text.into() } else { json_string(&text) }
                })
            };
            shown.push((
                &column.name,
                match (pairs.get(&column.name), &row[&column.name]) {
                    (Some(source), _) => json_object([("from", json_string(source))]),
                    (None, Fill::Known(value) | Fill::MadeUp(value)) => json(value),
                    (None, Fill::Null) => "null".into(),
                    (None, Fill::Default) => match maker.default(parent, column)? {
                        DefaultValue::Steady(value, true) => json(&value),
                        _ => json_object([("default", "true".into())]),
                    },
                },
            ));
        }
        Ok(())
    })?;
    Ok((json_object(shown), maker.needed.into_iter().map(|needed| needed.table).chain([parent.clone()]).collect()))
}

pub fn adopt(call: &Call) -> Result<Reply> {
    let (table, name, stand_ins, mut rows) = (call.table(0), call.text(1), call.json(2), call.rows());
    let (mut scope, mut given) = (Adoption::default(), FxHashMap::default());
    let before = lock_owned_found(|| {
        (scope, given) = (Adoption::find(table, name.as_deref())?, read_stand_ins(stand_ins.as_ref())?);
        Ok((scope.tables.keys().copied().filter(|table| rights::owns(*table)).collect(), PgLockMode::EXCLUSIVE))
    })?;
    if let Some(table) = given.keys().find(|table| !scope.tables.contains_key(table)) {
        let message = format!("stand_ins names {}, which these foreign keys do not reach", object::table_name(*table));
        return Err(Code::BadRequest.error(message).hint("Name the tables in which placeholders are made."));
    }
    scope.passed_over.iter().for_each(|why| guard::notice(&format!("{why}, so it is not adopted")));
    let mut obstacles = Obstacles::default();
    let mut descriptions = Vec::from_iter(scope.tables.values());
    descriptions.sort_by_key(|description| &description.name);
    for description in descriptions {
        obstacles.note(enrol(&before, description, given.get(&description.oid).copied()))?;
    }
    let (catalog, mut adopted) = (catalog::current()?, Vec::new());
    let mut known = catalog.constraints.clone();
    // A table that could not be registered is an obstacle already.
    for (child, key) in scope.keys.iter().filter(|(child, key)| {
        [*child, key.parent].iter().all(|table| rights::owns(*table) && catalog.registered(*table).is_ok())
    }) {
        if let Some((constraint, is_new)) = obstacles.note(store(&catalog, &mut known, *child, key))? {
            let made = obstacles.note(sample(&catalog, &constraint, key))?;
            adopted.extend(made.map(|made| (*child, key, constraint, is_new, made)));
        }
    }
    obstacles.refuse()?;
    triggers::add_row_triggers(&Vec::from_iter(scope.tables.keys().copied()), false)?;

    let (catalog, mut rounds, mut told) = (catalog::current()?, Rounds::new()?, FxHashSet::default());
    for (child, key, constraint, is_new, (placeholder, tables)) in adopted {
        for table in tables.iter().filter(|table| is_new && told.insert(table.oid)) {
            tell_of_triggers(&catalog, table)?;
        }
        if let Some((rule, _)) =
            catalog.program.rules().find(|(_, rule)| is_new && !key.holds && rule.name == constraint.name)
        {
            bulk::require_rows_seen(child)?;
            supply::stored_orphans(&mut rounds, &catalog, rule)?;
        }
        let (name, rule) = (Reply::Name(key.name.clone()), Reply::Text(constraint.syntax.to_string()));
        rows.push(&[name, Reply::Table(child), Reply::Table(key.parent), rule, Reply::Json(placeholder)])?;
    }
    Ok(Reply::Nothing)
}

fn tell_of_triggers(catalog: &Catalog, table: &Table) -> Result<()> {
    let names: Vec<String> =
        catalog.extension.read(INSERT_TRIGGERS, &[Parameter::Tables(&table.description.members)])?;
    if !names.is_empty() {
        let names = list(names.iter().map(|name| quote(name)), ", ");
        guard::notice(&format!(
            "INSERT triggers on {} fire for a placeholder, and again for the row that takes its place: {names}",
            table.name()
        ));
    }
    Ok(())
}

/// After a schema change to this table: drops the constraints whose foreign keys it took away.
pub fn drop_with_keys(old: &Description, new: Option<&Description>) -> Result<()> {
    let catalog = catalog::current()?;
    for constraint in &catalog.constraints {
        let keys: Vec<Oid> =
            old.foreign_keys.iter().filter(|key| constraint.is_of(old.oid, key)).map(|key| key.oid).collect();
        let stays = |key: &ForeignKey| keys.contains(&key.oid) || constraint.is_of(old.oid, key);
        if !keys.is_empty() && !new.is_some_and(|new| new.foreign_keys.iter().any(stays)) {
            guard::notice(&format!("constraint {} goes with its foreign key", quote(&constraint.name)));
            stored::delete_constraint(&catalog.extension, &constraint.name)?;
        }
    }
    Ok(())
}

/// After a schema change to these tables: registers those that their placeholders now need a member
/// in, where the caller may, and returns all such tables.
pub fn register_new_parents(changed: &[Oid]) -> Result<Vec<Oid>> {
    let (catalog, mut scope, mut seen) = (catalog::current()?, Adoption::default(), FxHashSet::default());
    catalog
        .adopted_parents
        .iter()
        .copied()
        .filter(|parent| changed.contains(parent))
        .try_for_each(|parent| scope.add_parent(&catalog, parent, &mut seen))?;
    seen.retain(|table| rights::owns(*table));
    let parents = Vec::from_iter(seen);
    let catalog = catalog::open(&parents)?;
    let missing = Vec::from_iter(parents.iter().copied().filter(|table| catalog.registration(*table).is_none()));
    if missing.is_empty() {
        return Ok(parents);
    }
    lock_tables(&catalog.extension, &missing)?;
    let catalog = catalog::current()?;
    for table in &missing {
        // One that cannot be a relation shows when a placeholder is refused.
        Obstacles::default().note(enrol(&catalog, &scope.tables[table], None))?;
    }
    Ok(parents)
}
