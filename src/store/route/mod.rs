//! The way of one new row to its parents, worked out once for each table.
//!
//! A statement of one row runs most of its code once, so its time goes with the amount of that code. A route works on
//! the row's datums, and makes no atom. It takes the locks and writes the rows that the long way would.

mod link;
mod mold;

use super::locks::{RowLocks, Sides, Topic, Wishes};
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
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

/// What the row is to satisfy.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Demands {
    /// Those with its relation in their body.
    Constraints,
    AdoptedKeys,
    /// Only that it has the locks of [`Topic::Entering`], before it is stored.
    Entry,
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
    rows: Transition,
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
        rows.only(&mut |row| {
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
            let needs = step.needs.over(catalog, &constants);
            match demands {
                Demands::Constraints => needs.addition(&row),
                Demands::Entry => needs.keys(Topic::Entering, Sides::READ, &row),
                Demands::AdoptedKeys => {}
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

    /// The locks of the row itself, and those that keep these parents.
    #[inline(never)]
    fn wishes(&self, parents: Chosen) -> SmallVec<[&Wishes; 8]> {
        let mut wishes = SmallVec::new();
        wishes.push(&self.own);
        self.each(parents).for_each(|(_, link)| wishes.push(&link.reliance));
        wishes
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
        let locks_first = self.demands != Demands::Constraints;
        let taken = locks_first.then(|| RowLocks { wishes: &self.wishes(asked), row }.take()).flatten();
        if locks_first && asked == 0 {
            return Ok(Some(Outcome::Found));
        }
        let (ended, mut found, mut lacking) = (snapshot::ended_transactions(), 0, None);
        for (bit, link) in self.each(asked) {
            if link.finds(catalog, child)? {
                found |= bit;
            } else {
                lacking = Some((bit, link));
            }
        }
        let Some((bit, link)) = lacking else {
            let is_secure = locks_first || RowLocks { wishes: &self.wishes(found), row }.take_now(ended);
            return Ok(is_secure.then_some(Outcome::Found));
        };
        if let Some(taken) = taken {
            taken.keep_only(RowLocks { wishes: &self.wishes(found), row });
        }
        let Some(mold) = link.mold.as_ref().filter(|_| may_make && found | bit == asked) else { return Ok(None) };
        let mut wishes = self.wishes(if is_adopted { asked } else { found });
        wishes.push(&mold.wishes);
        let secure = || RowLocks { wishes: &wishes, row }.take_now(ended);
        Ok(mold.cast(catalog, child, is_adopted, &secure)?.then_some(Outcome::Made))
    }
}
