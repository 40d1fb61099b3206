//! Makes the parents that a statement's rows require, before PostgreSQL checks their foreign keys.

use super::journal::{self, Event, Journal, Load};
use super::report::Report;
use super::rounds::Rounds;
use super::{statement, with_fresh_engine};
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::description::ForeignKey;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::{Code, Result};
use crate::pg::rights::{self, Actor};
use crate::pg::snapshot;
use crate::pg::trigger::{Operation, Trigger};
use crate::store::stream::{Batch, Stream, batch_size, in_batches};
use crate::store::{Engine, making};
use chase_engine::{Atom, Constants, Rule, RuleId, Selector, Term, Terms, Wanted};
use rustc_hash::FxHashSet;
use std::rc::Rc;

const ROWS_AT_A_TIME: usize = 10_000;

/// The term as a value of the parent's column, whose type a foreign key lets differ.
fn converted(term: Term, from: &Column, to: &Column, constants: &Constants) -> Result<Term> {
    match from.sql_text(term, constants)?.filter(|_| from.type_.kind() != to.type_.kind()) {
        Some(text) if from.type_.carrier() == pgrx::pg_sys::BPCHAROID => {
            Ok(constants.term(&to.type_.parse(-1, text.trim_end_matches(' '))?))
        }
        Some(text) if from.type_ == Type::Float4 => {
            let exact = text.parse::<f32>().map_or(text, |short| f64::from(short).to_string());
            Ok(constants.term(&to.type_.parse(-1, &exact)?))
        }
        Some(text) => Ok(constants.term(&to.type_.parse(-1, &text)?)),
        None => Ok(term),
    }
}

/// The key that a child of an adopted constraint asks for, unless it holds SQL NULL.
pub fn wanted(catalog: &Catalog, rule: RuleId, child: &Atom, constants: &Constants) -> Result<Option<Terms>> {
    let rule = catalog.program.rule(rule);
    let mut frontier = Terms::new();
    for variable in &rule.frontier {
        let [from, to] = [&rule.body, &rule.head]
            .map(|side| Rule::places(side, *variable).next().expect("the frontier is on both sides"));
        let [source, target] = [from, to].map(|(relation, column)| &catalog.table(relation).columns[column]);
        frontier.push(match child.terms[from.1] {
            Term::Blank => return Ok(None),
            term if source.type_.kind() == target.type_.kind() => term,
            term => converted(term, source, target, constants)?,
        });
    }
    Ok(Some(frontier))
}

/// Makes the placeholders that these keys lack, as the parent's owner, and returns a report if asked.
pub fn supply(
    catalog: &Catalog,
    rule: RuleId,
    mut keys: Vec<Terms>,
    constants: &Rc<Constants>,
    reporting: bool,
) -> Result<Report> {
    let compiled = catalog.program.rule(rule);
    let parent = catalog.table(compiled.head[0].relation);
    let mut seen = FxHashSet::default();
    keys.retain(|key| seen.insert(key.clone()));
    let lacking = |keys: &[Terms]| {
        with_fresh_engine(constants, |engine| {
            let lacks = |key: &Terms| Ok((!engine.is_satisfied(rule, key)?).then(|| key.clone()));
            keys.iter().map(lacks).filter_map(Result::transpose).collect::<Result<Vec<_>>>()
        })
    };
    if keys.is_empty() {
        return Ok(Report::default());
    }
    catalog.maker_in(parent.oid, &compiled.name).run(|| {
        let keys = lacking(&keys)?;
        if keys.is_empty() {
            return Ok(Report::default());
        }
        let mut rounds = if reporting { Rounds::reporting()? } else { Rounds::new()? };
        rounds.round(constants, &mut |engine| Ok(keys.iter().try_for_each(|key| engine.supply(rule, key))?))?;
        if parent.description.has_triggers && !lacking(&keys)?.is_empty() {
            let message = format!(
                "a trigger on {} keeps out the placeholder that constraint {} needs",
                parent.name(),
                compiled.name
            );
            return Err(Code::Rejected.error(message).hint(making::HINT));
        }
        Ok(rounds.report.unwrap_or_default())
    })
}

/// Gives the stored orphans of an adopted constraint their parents. The child must be locked.
pub fn stored_orphans(rounds: &mut Rounds, catalog: &Catalog, rule: RuleId) -> Result<()> {
    let child = &catalog.tables[&catalog.program.rule(rule).body[0].relation];
    snapshot::fresh(|| {
        let rows =
            rights::as_owner(child.oid, || Stream::all(child)).map(|rows| rows.only(|column| is_in_key(child, column)));
        in_batches([rows], |Batch { constants, atoms }| {
            let keys = atoms.iter().filter_map(|atom| wanted(catalog, rule, atom, &constants).transpose());
            let report = supply(catalog, rule, keys.collect::<Result<_>>()?, &constants, rounds.report.is_some())?;
            rounds.report.iter_mut().zip([report]).for_each(|(all, part)| all.absorb(part));
            Ok(())
        })
    })
}

fn is_in_key(table: &Table, column: &String) -> bool {
    table.description.referenced.contains(column)
        || table.description.foreign_keys.iter().any(|key| key.columns.contains(column))
}

/// The first AFTER ROW trigger of a write. It sees all its rows at once, except on a partition.
pub fn before_checks(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    let rows = trigger.new_rows().identity();
    let claim = |open: &mut journal::Open, _| {
        open.supplied = rows;
        (open.actor.clone(), open.is_cascade)
    };
    // A row that moves to another partition is inserted by an UPDATE.
    let open = [trigger.operation(), Operation::Update]
        .into_iter()
        .find_map(|write| journal::with_open(table.id, write, claim));
    // What a foreign key's action writes needs no more than it did before.
    let Some((actor, false)) = open else { return Ok(()) };
    let reached = catalog.program.reach(&[table.id]);
    let is_chased = |key: &&ForeignKey| {
        !key.deferred
            && !reached.1.is_empty()
            && catalog.registered(key.parent).is_ok_and(|parent| reached.0.contains(&parent.id))
    };
    let chased: Vec<&ForeignKey> = table.description.foreign_keys.iter().filter(is_chased).collect();
    // A placeholder would let a statement delete a parent that its foreign key protects.
    let is_safe = |rule: &&RuleId| {
        journal::with_open(catalog.program.rule(**rule).head[0].relation, Operation::Delete, |_, _| ()).is_none()
    };
    let adopted: Vec<&RuleId> = catalog.program.adopted_on(table.id).iter().filter(is_safe).collect();

    let stream = |rows| Stream::transition(table, rows).only(|column| is_in_key(table, column));
    let (mut old_rows, mut new_rows) = (stream(trigger.old_rows()), stream(trigger.new_rows()));
    let (mut more, mut lacks_parent) = (!adopted.is_empty() || !chased.is_empty(), false);
    while more {
        let (constants, mut old, mut new) = (Rc::default(), Vec::new(), Vec::new());
        more = old_rows.fetch(ROWS_AT_A_TIME, &constants, &mut old)?
            | new_rows.fetch(ROWS_AT_A_TIME, &constants, &mut new)?;
        for rule in adopted.iter().copied() {
            let report = supply(
                catalog,
                *rule,
                asked_for(catalog, *rule, &old, &new, &constants)?,
                &constants,
                journal::with_top(|journal| journal.owned),
            )?;
            journal::with_top(|journal| journal.early.absorb(report));
        }
        if !lacks_parent && !chased.is_empty() {
            lacks_parent = actor
                .run(|| with_fresh_engine(&constants, |engine| any_lacks_parent(engine, table, &chased, &old, &new)))?;
        }
    }
    if lacks_parent { chase_early(trigger, table, actor) } else { Ok(()) }
}

/// The keys that the new rows ask for and the old ones did not. One that the statement has just
/// taken from a row of the same table is left to the foreign key's action.
fn asked_for(catalog: &Catalog, id: RuleId, old: &[Atom], new: &[Atom], constants: &Constants) -> Result<Vec<Terms>> {
    let rule = catalog.program.rule(id);
    let own_key = |atom: &Atom| -> Terms {
        rule.frontier
            .iter()
            .flat_map(|variable| Rule::places(&rule.head, *variable))
            .map(|(_, at)| atom.terms[at])
            .collect()
    };
    let given_up: FxHashSet<Terms> =
        old.iter().filter(|atom| atom.relation == rule.head[0].relation).map(own_key).collect();
    let mut keys = Vec::new();
    for (at, atom) in new.iter().enumerate() {
        let before = old.get(at).map(|old| wanted(catalog, id, old, constants)).transpose()?.flatten();
        keys.extend(
            wanted(catalog, id, atom, constants)?.filter(|key| before.as_ref() != Some(key) && !given_up.contains(key)),
        );
    }
    Ok(keys)
}

fn any_lacks_parent(
    engine: &mut Engine,
    table: &Table,
    keys: &[&ForeignKey],
    old: &[Atom],
    new: &[Atom],
) -> Result<bool> {
    for key in keys {
        let parent = engine.store().catalog.registered(key.parent)?;
        let pairs = key.columns.iter().zip(parent.description.referenced_by(key));
        let places: Option<Vec<_>> = pairs.map(|(from, to)| table.position(from).zip(parent.position(to))).collect();
        let Some(places) = places else { continue };
        for (at, atom) in new.iter().enumerate() {
            let is_same =
                old.get(at).is_some_and(|old| places.iter().all(|(from, _)| old.terms[*from] == atom.terms[*from]));
            if is_same || places.iter().any(|(from, _)| atom.terms[*from] == Term::Blank) {
                continue;
            }
            let mut selector = Selector { relation: parent.id, columns: vec![Wanted::Any; parent.columns.len()] };
            places.iter().for_each(|(from, to)| selector.columns[*to] = Wanted::Is(atom.terms[*from]));
            if !parent.is_open_to(rights::current_user()) || engine.select(&selector)?.is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Chases the new rows now, since their check would fail. The statement's own update comes all the
/// same, and sees to what it removes.
fn chase_early(trigger: &Trigger, table: &Rc<Table>, actor: Rc<Actor>) -> Result<()> {
    let is_large = trigger.operation() == Operation::Insert && trigger.new_rows().count() > batch_size();
    let load = is_large.then(|| Load { table: table.clone(), rows: trigger.new_rows(), actor: actor.clone() });
    let mut early = Journal::apart(Rc::default(), load);
    if !is_large {
        let mut event = Event::read(trigger, table, &actor, &early.constants)?;
        event.pairs = std::mem::take(&mut event.old).into_iter().zip(event.new.iter().cloned()).collect();
        early.push(event);
    }
    let mut rounds = Rounds::reporting()?;
    statement::follow(&mut rounds, early)?;
    journal::with_top(|journal| journal.early.absorb(rounds.report.unwrap_or_default()));
    Ok(())
}
