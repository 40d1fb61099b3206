//! The way of one new row to its parents, worked out once for each table.
//!
//! A statement of one row runs most of its code once, so its time goes with the amount of that code. A route works on
//! the row's datums, and makes no atom. It takes the locks and writes the rows that the long way would.

mod link;
mod mold;

use super::locks::{self, Digests, Needs, Wishes};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::error::{Error, Result};
use crate::pg::global::Global;
use crate::pg::rights::{self, Right};
use crate::pg::spi::Row;
use crate::pg::transition::Transition;
use crate::pg::{settings, snapshot};
use chase_engine::{Atom, Backoff, Constants, Degree, Kind};
use link::Link;
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

/// What the row is to satisfy.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Demands {
    /// Those with its relation in their body.
    Constraints,
    AdoptedKeys,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Found,
    /// One parent was lacking, and has been made.
    Made,
}

/// A new row of a registered table.
#[derive(Clone, Copy)]
struct Child<'a> {
    table: &'a Table,
    row: &'a Row<'a>,
}

impl Child<'_> {
    fn get(self, at: usize) -> Option<Datum> {
        self.row.get(self.table.columns[at].number as usize - 1)
    }
}

/// Some of a route's links, as bits.
type Chosen = u32;

struct Route {
    demands: Demands,
    /// The locks for the row itself.
    own: Wishes,
    links: Vec<Link>,
    backoff: Backoff,
}

/// A route, or that there is none, with all that this rests on.
struct Known {
    child: Weak<()>,
    parents: Vec<Weak<()>>,
    max_degree: Option<Degree>,
    route: Option<Route>,
}

type Name = (Oid, Demands);

static KNOWN: Global<RefCell<FxHashMap<Name, Rc<Known>>>> = Global::new();

/// Sees to the parents of a statement's one new row. `None` leaves that to the long way, with nothing written.
/// The writer has passed the gate. If `may_make`, the null index knows all labels that are stored.
pub fn follow(
    catalog: &Catalog,
    table: &Table,
    mut rows: Transition,
    demands: Demands,
    may_make: bool,
) -> Result<Option<Outcome>> {
    // A snapshot that may be behind must come to the same result as the latest.
    if rows.count() != 1 || rows.table != table.oid || snapshot::is_fixed() {
        return Ok(None);
    }
    let Some(known) = unless_stale(known(catalog, table, demands))? else { return Ok(None) };
    let Some(route) = &known.route else { return Ok(None) };
    route.backoff.attempt(|| {
        let mut outcome = None;
        rows.fetch(1, &mut |row| {
            outcome = unless_stale(route.follow(catalog, Child { table, row: &row }, may_make))?;
            Ok(())
        })?;
        Ok(outcome)
    })
}

fn unless_stale<T>(result: Result<Option<T>>) -> Result<Option<T>> {
    if matches!(result, Err(Error::Stale)) { Ok(None) } else { result }
}

fn known(catalog: &Catalog, table: &Table, demands: Demands) -> Result<Option<Rc<Known>>> {
    let max_degree = settings::limits(&catalog.program).max_degree;
    let is_current = |known: &&Rc<Known>| {
        known.child.as_ptr() == Rc::as_ptr(&table.stamp.borrow())
            && known.max_degree == max_degree
            && known.parents.iter().all(|stamp| stamp.strong_count() > 0)
    };
    let found = KNOWN.with_borrow(|all| all.get(&(table.oid, demands)).filter(is_current).cloned());
    if found.is_some() { Ok(found) } else { learn(catalog, table, demands, max_degree) }
}

/// `None` if the caller may not read the parents' indexes.
#[cold]
fn learn(catalog: &Catalog, table: &Table, demands: Demands, max_degree: Option<Degree>) -> Result<Option<Rc<Known>>> {
    let wanted = link::wanted(catalog, table, demands).filter(|wanted| wanted.len() <= Chosen::BITS as usize);
    let parents = Vec::from_iter(wanted.iter().flatten().map(|wanted| catalog.table(wanted.parent)));
    for parent in parents.iter().filter(|_| demands == Demands::Constraints) {
        if !catalog.can_reach(parent, Right::Select)? || !rights::may_use_schema_of(parent.oid) {
            return Ok(None);
        }
    }
    let stamp = |table: &Table| Rc::downgrade(&table.stamp.borrow());
    let (child, parents) = (stamp(table), parents.into_iter().map(stamp).collect());
    let route = wanted.map_or(Ok(None), |wanted| Route::new(catalog, table, demands, &wanted))?;
    let known = Rc::new(Known { child, parents, max_degree, route });
    KNOWN.with_borrow_mut(|all| {
        if all.len() == all.capacity() {
            all.retain(|_, known| known.child.strong_count() > 0);
        }
        all.insert((table.oid, demands), known.clone());
    });
    Ok(Some(known))
}

impl Route {
    fn new(catalog: &Catalog, table: &Table, demands: Demands, wanted: &[link::Wanted]) -> Result<Option<Self>> {
        let constants = Constants::default();
        let row =
            Atom::new(table.id, (0..table.columns.len()).map(|at| constants.intern(Kind(0), &at.to_be_bytes(), b"")));
        let own = Wishes::of(|step| {
            if demands == Demands::Constraints {
                step.needs.over(catalog, &constants).addition(&row);
            }
            Ok(())
        })?;
        let links = wanted.iter().map(|wanted| Link::new(catalog, demands, wanted, &row, &constants));
        let links = links.collect::<Result<Option<Vec<_>>>>()?;
        Ok(own.zip(links).map(|((own, ()), links)| Self { demands, own, links, backoff: Backoff::default() }))
    }

    fn each(&self, chosen: Chosen) -> impl Iterator<Item = (Chosen, &Link)> {
        self.links.iter().enumerate().map(|(at, link)| (1 << at, link)).filter(move |(bit, _)| chosen & bit != 0)
    }

    /// Whether the transaction has the locks of the row itself, and those that keep these parents.
    fn holds(&self, parents: Chosen) -> bool {
        self.own.are_held() && self.each(parents).all(|(_, link)| link.reliance.are_held())
    }

    #[inline(never)]
    fn note(&self, needs: &Needs, parents: Chosen, row: Digests) {
        self.own.note(needs, row);
        self.each(parents).for_each(|(_, link)| link.reliance.note(needs, row));
    }

    /// The links whose parents the row asks for, unless it takes the engine to tell.
    fn asked(&self, catalog: &Catalog, child: Child) -> Result<Option<Chosen>> {
        for column in &child.table.columns {
            if column.has_label(child.row, column.number as usize - 1)? {
                return Ok(None);
            }
        }
        let mut asked = 0;
        for (bit, link) in self.each(Chosen::MAX) {
            let Some(is_asked) = link.is_asked(child) else { return Ok(None) };
            if self.demands == Demands::Constraints && !catalog.can_reach(catalog.table(link.parent), Right::Select)? {
                return Ok(None);
            }
            asked |= if is_asked { bit } else { 0 };
        }
        Ok(Some(asked))
    }

    fn follow(&self, catalog: &Catalog, child: Child, may_make: bool) -> Result<Option<Outcome>> {
        let Some(asked) = self.asked(catalog, child)? else { return Ok(None) };
        let (row, is_adopted) =
            (&|at: usize| child.table.columns[at].digest(child.get(at)), self.demands == Demands::AdoptedKeys);
        // A wait for the row of a placeholder that gives way would end in 40001.
        let taken = (is_adopted && !self.holds(asked)).then(|| locks::take(|needs| self.note(needs, asked, row)));
        let (ended, mut found, mut lacking) = (snapshot::ended_transactions(), 0, None);
        for (bit, link) in self.each(asked) {
            if link.finds(catalog, child)? {
                found |= bit;
            } else {
                lacking = Some((bit, link));
            }
        }
        let Some((bit, link)) = lacking else {
            let is_secure =
                is_adopted || self.holds(found) || locks::take_now(ended, |needs| self.note(needs, found, row));
            return Ok(is_secure.then_some(Outcome::Found));
        };
        if let Some(taken) = taken {
            taken.keep_only(|needs| self.note(needs, found, row));
        }
        let Some(mold) = link.mold.as_ref().filter(|_| may_make && found | bit == asked) else { return Ok(None) };
        let kept = if is_adopted { asked } else { found };
        let secure = || {
            (self.holds(kept) && mold.wishes.are_held())
                || locks::take_now(ended, |needs| {
                    self.note(needs, kept, row);
                    mold.wishes.note(needs, row);
                })
        };
        Ok(mold.cast(catalog, child, is_adopted, &secure)?.then_some(Outcome::Made))
    }
}
