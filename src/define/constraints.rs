//! Adding and dropping constraints.

use super::{indexes, lock_found, lock_owned, register, triggers};
use crate::catalog::constraint::{Constraint, compile_new};
use crate::catalog::extension::{Argument, Extension};
use crate::catalog::names::Names;
use crate::catalog::{self, Catalog};
use crate::format::errors;
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Result};
use crate::pg::lock::Mode;
use crate::pg::object::{self, quote};
use crate::pg::spi::{self, Plan};
use crate::pg::trigger::Operation;
use crate::pg::{callbacks, datum, guard, progress, settings};
use crate::run::rounds::Rounds;
use crate::run::{bulk, gate};
use chase_engine::syntax::{self, Atom, Head, Name};
use chase_engine::{RelationId, Rule};
use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;

const INSERT: &str = "INSERT INTO @schema@.chase_constraints VALUES ($1, $2, $3::regclass[], nullif($4, ''))";
const DELETE: &str = "DELETE FROM @schema@.chase_constraints WHERE name = $1";
const EXISTS: &str = "SELECT 'true' FROM @schema@.chase_constraints WHERE name = $1";

pub fn save(extension: &Extension, constraint: &Constraint) -> Result<()> {
    let rule = constraint.syntax.to_string();
    delete(extension, &constraint.name)?;
    extension.write(
        INSERT,
        &[
            Argument::Text(&constraint.name),
            Argument::Text(&rule),
            Argument::Tables(&constraint.tables),
            Argument::Text(constraint.search_path.as_deref().unwrap_or_default()),
        ],
    )
}

pub fn delete(extension: &Extension, name: &str) -> Result<()> {
    extension.write(DELETE, &[Argument::Text(name)])
}

/// Makes a text table with the columns that the atoms give it: c1, c2, … and then the named ones.
fn create_table(name: &Name, atoms: &[&Atom]) -> Result<()> {
    let positional = atoms[0].arguments.iter().filter(|argument| argument.column.is_none()).count();
    let mut columns: Vec<String> = (1..=positional).map(|number| format!("c{number}")).collect();
    for name in atoms.iter().flat_map(|atom| &atom.arguments).filter_map(|argument| argument.column.as_ref()) {
        columns.extend((!columns.contains(name)).then(|| name.clone()));
    }
    let columns: Vec<String> = columns.iter().map(|column| format!("{} pg_catalog.text", quote(column))).collect();
    let name = object::quote_name(name);
    // The table has no key, and a publication would refuse deletions from it without an identity.
    let statements =
        [format!("CREATE TABLE {name} ({})", columns.join(", ")), format!("ALTER TABLE {name} REPLICA IDENTITY FULL")];
    statements
        .iter()
        .try_for_each(|sql| Plan::new(sql, &[], spi::Mode::Write)?.run(&[], 0, &mut |_| Ok(())).map(|_| ()))
}

/// The table of each name in the constraints, in order of appearance.
fn find_tables(constraints: &[syntax::Constraint], create_missing: bool) -> Result<Vec<(&Name, Oid)>> {
    let mut atoms: FxHashMap<&Name, Vec<&Atom>> = FxHashMap::default();
    let all = || constraints.iter().flat_map(syntax::Constraint::atoms);
    // A key names only some columns, so another atom gives a new table its shape.
    let (keys, others): (Vec<_>, Vec<_>) = constraints.iter().partition(|it| matches!(it.head, Head::Key));
    others
        .into_iter()
        .chain(keys)
        .flat_map(syntax::Constraint::atoms)
        .for_each(|atom| atoms.entry(&atom.relation).or_default().push(atom));
    let mut tables = Vec::new();
    for (name, atoms) in all().filter_map(|atom| atoms.remove_entry(&atom.relation)) {
        progress::tick()?;
        if create_missing && object::find(name).is_none() {
            create_table(name, &atoms)?;
        }
        let Some(oid) = object::find(name) else {
            return Err(catalog::current()?.unknown_table(name)?.at(atoms[0].position));
        };
        tables.push((name, oid));
    }
    Ok(tables)
}

fn distinct(tables: impl Iterator<Item = Oid>) -> Vec<Oid> {
    let mut seen = FxHashSet::default();
    tables.filter(|table| seen.insert(*table)).collect()
}

/// Checks the constraints and stores those that are new, whose names it returns.
fn store(
    catalog: &Catalog,
    constraints: &[syntax::Constraint],
    oids: &FxHashMap<&Name, Oid>,
    replace: bool,
) -> Result<FxHashSet<String>> {
    // A constraint that does not fit its tables still owns its name.
    let unfit = |name: &str| catalog.constraints.iter().any(|constraint| constraint.name == name);
    let mut meanings: FxHashMap<_, _> =
        catalog.program.rules().map(|(_, rule)| (rule.name.clone(), Rc::new(rule.meaning()))).collect();
    // A name that comes twice in the text replaces only once.
    let mut replaceable: FxHashSet<&String> =
        constraints.iter().filter_map(|it| it.name.as_ref()).filter(|_| replace).collect();
    // The constraints that have each meaning.
    let mut known: FxHashMap<_, Vec<String>> = FxHashMap::default();
    meanings.iter().for_each(|(name, meaning)| known.entry(meaning.clone()).or_default().push(name.clone()));
    let mut stored: FxHashMap<String, Constraint> =
        catalog.constraints.iter().map(|it| (it.name.clone(), it.clone())).collect();
    let mut taken: FxHashSet<String> = catalog
        .constraints
        .iter()
        .map(|constraint| constraint.name.clone())
        .chain(constraints.iter().filter_map(|constraint| constraint.name.clone()))
        .collect();
    let mut added = FxHashSet::default();
    // One without a name is there already only if what it repeats is not replaced.
    let mut ordered = Vec::from(constraints);
    ordered.sort_by_key(|constraint| replace && constraint.name.is_none());
    for mut syntax in ordered {
        progress::tick()?;
        let tables: Vec<Oid> = syntax.atoms().map(|atom| oids[&atom.relation]).collect();
        let relations = tables.iter().map(|oid| catalog.registered(*oid).cloned()).collect::<Result<Vec<_>>>()?;
        let meaning = Rc::new(compile_new(&mut syntax, &relations)?.meaning());
        let same = known.get(&meaning).cloned().unwrap_or_default();
        let name = match syntax.name.clone() {
            Some(name) => name,
            None if !same.is_empty() => {
                // Without a name, it is those that have its mark already, or else all that it repeats.
                let has_mark = |name: &String| stored[name].syntax.marked == syntax.marked;
                let is_meant = |name: &&String| has_mark(name) || !same.iter().any(has_mark);
                for name in Vec::from_iter(same.iter().filter(is_meant)).into_iter().filter(|_| syntax.cascades) {
                    set_mark(catalog, stored.get_mut(name).expect("it is known"), &syntax)?;
                }
                continue;
            }
            None => {
                let head = match &syntax.head {
                    Head::Atoms(atoms) => &atoms[0].relation.name,
                    Head::Equalities(_) => "equality",
                    Head::False => "denial",
                    Head::Key => "key",
                };
                let stem = format!("{}_{head}", syntax.body[0].relation.name);
                let mut names = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
                names.find(|name| taken.insert(name.clone())).unwrap_or_default()
            }
        };
        let replaces = replaceable.remove(&name);
        let before = meanings.insert(name.clone(), meaning.clone());
        before.iter().for_each(|before| known.entry(before.clone()).or_default().retain(|other| *other != name));
        known.entry(meaning.clone()).or_default().push(name.clone());
        match before {
            Some(before) if before == meaning => {
                if syntax.cascades || replaces {
                    set_mark(catalog, stored.get_mut(&name).expect("it is known"), &syntax)?;
                }
                continue;
            }
            None if !unfit(&name) => added.insert(name.clone()),
            _ if catalog.constraints.iter().any(|it| it.name == name && it.search_path.is_some()) => {
                let error =
                    Code::DuplicateConstraint.error(format!("an adopted foreign key is named {}", quote(&name)));
                return Err(error
                    .at(syntax.position)
                    .hint("Choose another name, or drop that one with chase_drop_constraint."));
            }
            _ if replaces => require_owners(catalog, &name).map(|()| added.insert(name.clone()))?,
            _ => {
                let error = Code::DuplicateConstraint
                    .error(format!("a different constraint is already named {}", quote(&name)));
                return Err(error.at(syntax.position).hint("Choose another name, or pass replace => true."));
            }
        };
        let constraint = Constraint { name: name.clone(), syntax, tables, search_path: None };
        save(&catalog.extension, &constraint)?;
        stored.insert(name, constraint);
    }
    Ok(added)
}

/// Gives a stored constraint the `[-]` with which it is added again.
fn set_mark(catalog: &Catalog, stored: &mut Constraint, again: &syntax::Constraint) -> Result<()> {
    if (stored.syntax.marked, stored.syntax.cascades) == (again.marked, again.cascades) {
        return Ok(());
    }
    (stored.syntax.marked, stored.syntax.cascades) = (again.marked, again.cascades);
    save(&catalog.extension, stored)
}

/// Gives the tables their indexes, and brings the null index up to date for those that are newly
/// registered or in which SQL NULL has begun to fold.
pub(super) fn equip(before: &Catalog, tables: &[Oid]) -> Result<Rc<Catalog>> {
    let now = catalog::current()?;
    let mut outdated: Vec<RelationId> = Vec::new();
    for table in tables {
        let table = now.registered(*table)?;
        indexes::provide(&now, table, false)?;
        let same = before.tables.contains_key(&table.id)
            && before.program.blank_folds(table.id) == now.program.blank_folds(table.id);
        outdated.extend((!same).then_some(table.id));
    }
    triggers::add_row_triggers(tables, false)?;
    bulk::reindex(&outdated)?;
    for table in tables.iter().filter_map(|table| now.registered(*table).ok()) {
        let is_new_head = !before.tables.contains_key(&table.id) || before.program.in_heads(table.id).is_empty();
        register::warn_of_required(&now, table, |_| is_new_head);
    }

    catalog::current()
}

fn parse(text: &str) -> Result<Vec<syntax::Constraint>> {
    let (mut constraints, long, long_names) = (syntax::parse_constraints(text)?, Names::default(), Names::default());
    for constraint in &mut constraints {
        long.cut_atoms(constraint.atoms_mut())?;
        if let Some(name) = constraint.name.as_mut().filter(|_| constraint.quoted_name) {
            *name = long_names.cut(name).map_err(|error| error.at(constraint.position))?;
        }
    }
    Ok(constraints)
}

/// An equality would hand a made-up value on to other rows, and then refuse the real one.
fn warn_of_stand_ins(catalog: &Catalog, rule: &Rule) {
    let variables =
        rule.equalities.as_flattened().iter().filter(|variable| !rule.is_dependency && !rule.tests(**variable));
    let mut places = variables.flat_map(|variable| Rule::places(&rule.body, *variable));
    if let Some((relation, at)) = places.find(|(relation, at)| catalog.makes_up(catalog.table(*relation), *at)) {
        guard::warn(
            &format!(
                "constraint {} can copy a stand-in from {}",
                quote(&rule.name),
                catalog.table(relation).columns[at].title
            ),
            "Rows that take that value keep it, and then contradict the row that arrives for the placeholder.",
            errors::STAND_INS,
        );
    }
}

pub fn add(call: &Call) -> Result<Reply> {
    let constraints = parse(&Call::required(call.text(0), "text of the constraints")?)?;
    let create_missing = Call::required(call.flag(1), "argument create_missing")?;
    if constraints.is_empty() {
        return Rounds::no_change();
    }
    let (mut named, mut tables) = (Vec::new(), Vec::new());
    let before = lock_found(|| {
        named = find_tables(&constraints, create_missing)?;
        tables = distinct(named.iter().map(|(_, oid)| *oid));
        Ok((tables.clone(), Mode::DEFINE))
    })?;
    let replace = Call::required(call.flag(2), "argument replace")?;
    tables.iter().try_for_each(|table| before.require_sound(*table))?;
    register::register_missing(&before, &tables)?;
    let added = store(&*catalog::current()?, &constraints, &named.into_iter().collect(), replace)?;
    let catalog = equip(&before, &tables)?;

    if let Some(cycle) = errors::cycle(&catalog).filter(|_| before.program.terminates()) {
        let hint = format!(
            "Insertions that reach chase_update.max_null_degree ({} unless set) are rejected.",
            settings::DEFAULT_BOUND
        );
        guard::warn("the constraints can make nulls without end", &cycle, &hint);
    }
    catalog
        .program
        .rules()
        .filter(|(_, rule)| added.contains(&rule.name))
        .for_each(|(_, rule)| warn_of_stand_ins(&catalog, rule));
    let mut rounds = Rounds::reporting()?;
    bulk::enforce(&mut rounds, &|rule| added.contains(&rule.name))?;
    rounds.report()
}

/// Checks the right to take this constraint away.
fn require_owners(catalog: &Catalog, name: &str) -> Result<()> {
    // One that was written directly and names no tables belongs to whoever owns the catalog.
    let found = catalog.constraints.iter().find(|constraint| constraint.name == name);
    let tables = found.map_or_else(|| vec![catalog.extension.constraints], |constraint| constraint.tables.clone());
    tables.into_iter().filter(|table| object::full_name(*table).is_some()).try_for_each(super::require_owner)
}

pub fn drop(call: &Call) -> Result<Reply> {
    let name = Call::required(call.text(0), "name")?;
    let require = |catalog: &Catalog| -> Result<()> {
        if catalog.extension.read::<bool>(EXISTS, &[Argument::Text(&name)])?.is_empty() {
            let error = Code::UnknownConstraint
                .error(format!("constraint {} does not exist", quote(&name)))
                .hint("chase_constraints lists them.");
            return Err(error.nearest(&name, catalog.constraints.iter().map(|constraint| constraint.name.clone())));
        }
        require_owners(catalog, &name)
    };
    require(&*catalog::current()?)?;
    let catalog = lock_owned(&[])?;
    require(&catalog)?;
    delete(&catalog.extension, &name)?;
    Ok(Reply::Nothing)
}

/// The trigger on the extension's own tables.
pub fn catalog_changed(call: &Call) -> Result<Reply> {
    let trigger = call.trigger()?;
    let extension = Extension::find()?;
    let is_bookkeeping = [Some(extension.nulls), extension.waiting].contains(&Some(trigger.table()));
    if is_bookkeeping && !trigger.is_for_row() && trigger.operation() != Operation::Truncate {
        callbacks::announce_change(trigger.table());
        return Ok(Reply::Nothing);
    } else if is_bookkeeping && !trigger.is_for_row() {
        let detail = "Without it, updates cannot find the placeholders that are stored.";
        guard::warn(
            "the bookkeeping of chase_update is emptied",
            detail,
            "Call chase_repair(), unless the relations are empty too.",
        );
        return Ok(Reply::Nothing);
    } else if trigger.table() != extension.constraints
        && (trigger.table() != extension.relations || trigger.is_for_row())
    {
        return Err(Code::BadState.error("this trigger is only for the catalog tables of chase_update"));
    } else if !trigger.is_for_row() {
        if trigger.is_before() {
            gate::wait_for_turn(&extension)?
        } else {
            callbacks::announce_change(trigger.table())
        }
        return Ok(Reply::Nothing);
    }
    let ((rule, old_rule), (relations, old_relations)) = (trigger.field("rule"), trigger.field("relations"));
    let text = Call::required(rule.clone(), "rule")?;
    let mut syntax = catalog::parse_one(&text)?;
    // A restore names the tables, and brings their registrations by itself.
    let is_bound = relations.is_some() && (relations != old_relations || rule == old_rule);
    if !is_bound {
        syntax::parse_constraints(&text)?;
    }
    let tables: Option<Vec<Oid>> = syntax.atoms().map(|atom| object::find(&atom.relation)).collect();
    let tables = match tables {
        _ if is_bound => return Ok(Reply::Datum(trigger.row_with(&[]))),
        None => return Ok(Reply::Datum(trigger.row_with(&[("relations", None)]))),
        Some(tables) => tables,
    };

    let before = lock_owned(&distinct(tables.iter().copied()))?;
    let registered = register::register_missing(&before, &distinct(tables.iter().copied()))?;
    let now = catalog::current()?;
    let relations = tables.iter().map(|oid| now.registered(*oid).cloned()).collect::<Result<Vec<_>>>()?;
    if let Some(table) = relations.iter().find(|table| table.is_distributed()) {
        let error = Code::Unsupported
            .error(format!("a constraint that is written directly would not reach the shards of {}", table.name()));
        return Err(error.hint("Use chase_add_constraints."));
    }
    compile_new(&mut syntax, &relations)?;
    registered.iter().try_for_each(|relation| indexes::provide(&now, now.table(*relation), false))?;
    bulk::reindex(&registered)?;
    let tables = datum::array(pg_sys::REGCLASSOID, &tables.iter().map(|oid| Some((*oid).into())).collect::<Vec<_>>());
    Ok(Reply::Datum(
        trigger.row_with(&[("rule", Some(datum::from_str(&syntax.to_string()))), ("relations", Some(tables))]),
    ))
}
