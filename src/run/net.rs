//! The net change of several statements: what each row was before the first, and is after the last.

use super::journal::Event;
use super::pending::Statement;
use crate::catalog::Catalog;
use crate::pg::error::Result;
use crate::pg::progress;
use crate::pg::rights::Actor;
use crate::pg::trigger::Operation;
use crate::store::placeholders::Facts;
use chase_engine::{Atom, RelationId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::rc::Rc;

/// One row, over all the statements.
struct Life<'a> {
    first: Option<&'a Atom>,
    last: Option<&'a Atom>,
    /// A DELETE ended it.
    is_deleted: bool,
    /// It began as a placeholder, whose place a row has taken.
    has_arrived: bool,
    actor: &'a Rc<Actor>,
}

/// How many rows an atom has gained, now and when an update in between last saw it.
#[derive(Default)]
struct Balance {
    rows: i64,
    seen: i64,
    crossings: usize,
}

#[derive(Default)]
struct Lives<'a> {
    all: Vec<Life<'a>>,
    /// Those that have a row now, by its atom.
    stored: FxHashMap<&'a Atom, SmallVec<[usize; 1]>>,
    /// The placeholders for which rows are about to come, by the atoms of those rows.
    expected: FxHashMap<&'a Atom, usize>,
    balances: FxHashMap<&'a Atom, Balance>,
    crossings: usize,
}

impl<'a> Lives<'a> {
    fn count(&mut self, atom: &'a Atom, rows: i64) -> Result<()> {
        let balance = self.balances.entry(atom).or_default();
        if std::mem::replace(&mut balance.crossings, self.crossings) < self.crossings && balance.rows != 0 {
            balance.seen = balance.rows;
        }
        balance.rows += rows;
        progress::tick()
    }

    fn begin(&mut self, first: Option<&'a Atom>, actor: &'a Rc<Actor>) -> usize {
        self.all.push(Life { first, last: None, is_deleted: false, has_arrived: false, actor });
        self.all.len() - 1
    }

    fn follow(&mut self, event: &'a Event) -> Result<()> {
        let (heirs, mut left) = (FxHashMap::from_iter(event.heirs.iter().map(|(old, new)| (old, new))), Vec::new());
        for old in &event.old {
            self.count(old, -1)?;
            let known = self.stored.get_mut(old).and_then(SmallVec::pop);
            let at = known.unwrap_or_else(|| self.begin(Some(old), &event.actor));
            let life = &mut self.all[at];
            (life.last, life.is_deleted, life.actor) = (None, event.operation == Operation::Delete, &event.actor);
            life.has_arrived |= heirs.contains_key(old);
            self.expected.extend(heirs.get(old).map(|heir| (*heir, at)));
            left.push(at);
        }
        for (number, new) in event.new.iter().enumerate() {
            self.count(new, 1)?;
            let known = if event.is_plain_update() { Some(left[number]) } else { self.expected.remove(new) };
            let at = known.unwrap_or_else(|| self.begin(None, &event.actor));
            self.all[at].last = Some(new);
            self.stored.entry(new).or_default().push(at);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Inserted,
    Updated,
    /// Gone, and not by a DELETE.
    Replaced,
    Deleted,
}

#[derive(Default)]
pub struct Net {
    pub events: Vec<Event>,
    /// The placeholders that were deleted, and inserted again as they were.
    pub returned: Vec<(Atom, Facts)>,
    places: FxHashMap<(RelationId, Kind), SmallVec<[usize; 1]>>,
}

impl Net {
    pub fn of(catalog: &Catalog, statements: &[Rc<Statement>]) -> Result<Self> {
        let (mut lives, mut net) = (Lives::default(), Self::default());
        for statement in statements {
            lives.crossings += usize::from(statement.is_crossed);
            statement.events.iter().try_for_each(|event| lives.follow(event))?;
            lives.crossings += usize::from(statement.is_crossed);
            lives.expected.clear();
        }
        lives.all.iter().try_for_each(|life| progress::tick().map(|()| net.add(life)))?;
        for event in statements.iter().flat_map(|statement| &statement.events) {
            net.add_seen(event, &mut lives.balances)?;
            for (atom, facts) in &event.forgotten {
                let table = catalog.table(atom.relation);
                if lives.balances.get(atom).is_some_and(|balance| balance.rows < 0) {
                    net.event(table.id, Kind::Deleted, &event.actor).barred.push(facts.selector(table, atom));
                } else if !table.relation.partial {
                    net.returned.push((atom.clone(), facts.clone()));
                }
            }
            if event.operation == Operation::Truncate {
                net.events
                    .push(Event { is_net: true, ..Event::new(event.relation, Operation::Truncate, &event.actor) });
            }
        }
        Ok(net)
    }

    fn event(&mut self, relation: RelationId, kind: Kind, actor: &Rc<Actor>) -> &mut Event {
        let places = self.places.entry((relation, kind)).or_default();
        let at = places.iter().copied().find(|at| self.events[*at].actor == *actor).unwrap_or_else(|| {
            let operation = match kind {
                Kind::Inserted => Operation::Insert,
                Kind::Updated | Kind::Replaced => Operation::Update,
                Kind::Deleted => Operation::Delete,
            };
            places.push(self.events.len());
            self.events.push(Event { is_net: true, ..Event::new(relation, operation, actor) });
            self.events.len() - 1
        });
        &mut self.events[at]
    }

    fn add(&mut self, life: &Life) {
        let Life { first, last, actor, .. } = *life;
        match (first, last) {
            (None, None) => {}
            (None, Some(new)) => self.event(new.relation, Kind::Inserted, actor).new.push(new.clone()),
            (Some(old), None) => {
                let kind = if life.is_deleted { Kind::Deleted } else { Kind::Replaced };
                self.event(old.relation, kind, actor).old.push(old.clone());
            }
            (Some(old), Some(new)) if life.has_arrived => {
                let gone = self.event(old.relation, Kind::Replaced, actor);
                gone.old.push(old.clone());
                gone.pairs.push((old.clone(), super::arrival::with_values(old, new)));
                self.event(new.relation, Kind::Inserted, actor).new.push(new.clone());
            }
            (Some(old), Some(new)) if old == new => {}
            (Some(old), Some(new)) => {
                let updated = self.event(old.relation, Kind::Updated, actor);
                updated.old.push(old.clone());
                updated.new.push(new.clone());
            }
        }
    }

    /// An atom that came and went, or went and came, has changed all the same for an update that ran in between.
    fn add_seen(&mut self, event: &Event, balances: &mut FxHashMap<&Atom, Balance>) -> Result<()> {
        for (atom, is_new) in
            event.old.iter().map(|atom| (atom, false)).chain(event.new.iter().map(|atom| (atom, true)))
        {
            progress::tick()?;
            let is_seen = |it: &&mut Balance| it.rows == 0 && it.seen != 0 && (it.seen < 0) == is_new;
            let Some(balance) = balances.get_mut(atom).filter(is_seen) else { continue };
            balance.seen = 0;
            let (first, last) = if is_new { (None, Some(atom)) } else { (Some(atom), None) };
            let is_deleted = event.operation == Operation::Delete;
            self.add(&Life { first, last, is_deleted, has_arrived: false, actor: &event.actor });
        }
        Ok(())
    }
}
