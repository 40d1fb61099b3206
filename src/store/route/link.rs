//! One constraint or adopted key on a route: how a row's values find their parent.

use super::mold::Mold;
use super::{Child, Demands};
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::relcache;
use crate::pg::spi::{Mode, Plan};
use crate::store::locks::{Sides, Topic, Wishes};
use crate::store::parents::{Parents, parent_columns};
use crate::store::probes::{Form, Probes};
use crate::store::rows;
use chase_engine::{Atom, Constants, Probe, RelationId, Rule, RuleId, Terms};
use pgrx::pg_sys::{Datum, Oid};
use smallvec::SmallVec;
use std::rc::Rc;

/// A parent by its key.
pub(super) struct Wanted {
    pub rule: RuleId,
    pub parent: RelationId,
    /// Each column of the key, with the child's column that gives its value.
    pub places: Vec<(usize, usize)>,
    /// The child's column for each variable of the frontier, if every row is a match.
    pub frontier: Option<Vec<usize>>,
}

/// `None` if a row may need more than some parents, or PostgreSQL may ask for a parent that only the chase makes.
pub(super) fn wanted(catalog: &Catalog, table: &Table, demands: Demands) -> Option<Vec<Wanted>> {
    let program = &catalog.program;
    if demands == Demands::Entry {
        return Some(Vec::new());
    } else if demands == Demands::Constraints {
        let access = program.access(table.id);
        let references = access.references.as_ref().filter(|_| access.is_apart())?.iter();
        return Some(Vec::from_iter(references.map(|it| Wanted {
            rule: it.rule,
            parent: it.parent,
            places: it.places.clone(),
            frontier: it.frontier.clone(),
        })));
    }
    let adopted = |id: &RuleId| {
        let rule = program.rule(*id);
        let columns = rule.frontier.iter().flat_map(|variable| Rule::places(&rule.body, *variable).take(1));
        let frontier = Vec::from_iter(columns.map(|(_, at)| at));
        let places = parent_columns(rule).zip(frontier.iter().copied()).collect();
        Wanted { rule: *id, parent: rule.head[0].relation, places, frontier: Some(frontier) }
    };
    catalog.chased_keys(table).is_empty().then(|| program.adopted_on(table.id).iter().map(adopted).collect())
}

enum Look {
    /// As the caller, with the indexes that the planner may hold to be too young.
    Probe(Rc<Plan>, Vec<Oid>),
    /// As the foreign key's check will, by these columns.
    Lock(Vec<usize>),
}

pub(super) struct Link {
    pub parent: RelationId,
    /// The child's column for each argument of the look, and whether SQL NULL there asks for no parent.
    arguments: Vec<(usize, bool)>,
    look: Look,
    /// The locks that keep a parent that is found.
    pub reliance: Wishes,
    pub mold: Option<Mold>,
}

impl Link {
    /// `row` is of stand-ins. `None` unless the child's datums serve as the parent's.
    pub fn new(
        catalog: &Catalog,
        demands: Demands,
        wanted: &Wanted,
        row: &Atom,
        constants: &Constants,
    ) -> Result<Option<Self>> {
        let (child, parent) = (catalog.table(row.relation), catalog.table(wanted.parent));
        let is_direct = |(to, from): &(usize, usize)| {
            let (to, from) = (&parent.columns[*to], &child.columns[*from]);
            matches!(to.type_, Type::Integer { .. } | Type::Text | Type::Uuid | Type::Date)
                && to.type_.kind() == from.type_.kind()
                && (from.holds_labels() || !to.holds_labels())
        };
        if parent.is_distributed() || !wanted.places.iter().all(is_direct) {
            return Ok(None);
        }
        let (mut probe, mut places) = (Probe::from_elem(None, parent.columns.len()), wanted.places.clone());
        places.iter().for_each(|(to, from)| probe[*to] = Some(row.terms[*from]));
        let (columns, cells) =
            (places.iter().map(|(to, _)| *to), places.iter().map(|(to, from)| (*to, row.terms[*from])));
        let reliance = Wishes::of(|step| {
            let key = || vec![Terms::from_iter(cells.clone().map(|(_, term)| term))];
            if demands == Demands::AdoptedKeys {
                Parents::new(parent.id, columns.clone(), key()).note(&step.needs, catalog, constants);
            } else {
                step.needs.cells((Topic::Removed, Sides::READ), parent, constants, cells.clone());
            }
            Ok(())
        })?;
        let look = if demands == Demands::AdoptedKeys {
            Look::Lock(columns.collect())
        } else {
            let probes = Probes::of(&catalog.extension, parent)?;
            let (plan, lookup) = probes.test(parent, &probe)?;
            if lookup.keys.len() != places.len() || lookup.keys.iter().any(|(key, _)| key.form != Form::Plain) {
                return Ok(None);
            }
            places.sort_by_key(|(to, _)| lookup.keys.iter().position(|(key, _)| key.column == *to));
            Look::Probe(plan, probes.young.clone())
        };
        let excuses = |to: usize| demands == Demands::AdoptedKeys || !parent.columns[to].nullable;
        let arguments = places.iter().map(|(to, from)| (*from, excuses(*to))).collect();
        let mold = Mold::new(catalog, wanted, row, &probe, constants)?;
        Ok(reliance.map(|(reliance, ())| Self { parent: parent.id, arguments, look, reliance, mold }))
    }

    /// `None` if the row's SQL NULL would be copied.
    pub fn is_asked(&self, child: Child) -> Option<bool> {
        let mut is_asked = Some(true);
        for (_, excuses) in self.arguments.iter().filter(|(from, _)| child.get(*from).is_none()) {
            if *excuses {
                return Some(false);
            }
            is_asked = None;
        }
        is_asked
    }

    /// Whether the parent is there now. The row asks for it.
    pub fn finds(&self, catalog: &Catalog, child: Child) -> Result<bool> {
        let mut key = SmallVec::<[Datum; 4]>::new();
        for (from, _) in &self.arguments {
            key.push(child.table.columns[*from].type_.carried(child.get(*from).expect("the key is whole")));
        }
        match &self.look {
            Look::Probe(plan, young) if young.is_empty() => plan.finds(&key),
            Look::Probe(plan, young) => relcache::with_young_indexes(young, true, || plan.finds(&key)),
            Look::Lock(columns) => {
                let parent = catalog.table(self.parent);
                parent.as_key_check(|| rows::lookup(parent, columns, Mode::Lock)?.finds(&key))
            }
        }
    }
}
