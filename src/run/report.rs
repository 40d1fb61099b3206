//! The net change of a call, over all its rounds.

use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::pg::jsonb::Json;
use crate::pg::{rights, settings};
use chase_engine::{Atom, Constants, RelationId, Stats};
use rustc_hash::FxHashSet;

#[derive(Clone, Default)]
struct Side {
    /// Atoms by relation and fingerprint: rounds do not share constants.
    atoms: FxHashSet<(RelationId, u64)>,
    listed: Vec<((RelationId, u64), Json)>,
}

impl Side {
    /// Its rows by relation, and whether they are all. A trigger that runs as another role can write tables that
    /// the caller may not read.
    fn listing(mut self, catalog: &Catalog) -> (Json, bool) {
        let (mut relations, mut is_whole) = (Vec::<(RelationId, Vec<Json>)>::new(), true);
        for (key, row) in self.listed.into_iter().filter(|(key, _)| self.atoms.remove(key)) {
            match relations.binary_search_by_key(&key.0, |(relation, _)| *relation) {
                Ok(at) => relations[at].1.push(row),
                Err(at) => relations.insert(at, (key.0, vec![row])),
            }
        }
        let mut members = Vec::with_capacity(relations.len());
        for (relation, rows) in relations {
            match catalog.tables.get(&relation).filter(|table| table.is_open_to(rights::current_user())) {
                Some(table) => members.push((table.name().into(), Json::List(rows))),
                None => is_whole = false,
            }
        }
        (Json::Object(members), is_whole && self.atoms.is_empty())
    }
}

#[derive(Clone, Default)]
pub struct Report {
    inserted: Side,
    deleted: Side,
    /// Each named null of the request, and what it became.
    pub nulls: Vec<(String, Json)>,
    stats: Stats,
}

impl Report {
    pub fn note(&mut self, printer: Printer, atom: &Atom, inserted: bool) {
        let (side, opposite) =
            if inserted { (&mut self.inserted, &mut self.deleted) } else { (&mut self.deleted, &mut self.inserted) };
        let key = (atom.relation, printer.constants.identity(&atom.terms));
        if !opposite.atoms.remove(&key)
            && side.atoms.insert(key)
            && side.atoms.len() <= settings::REPORT_LIMIT.get() as usize
        {
            side.listed.push((key, printer.row(atom)));
        }
    }

    /// Takes in what a later update did.
    pub fn absorb(&mut self, later: Self) {
        for (other, inserted) in [(later.inserted, true), (later.deleted, false)] {
            let (side, opposite) = if inserted {
                (&mut self.inserted, &mut self.deleted)
            } else {
                (&mut self.deleted, &mut self.inserted)
            };
            let room = (settings::REPORT_LIMIT.get() as usize).saturating_sub(side.atoms.len());
            side.listed.extend(other.listed.into_iter().filter(|(key, _)| other.atoms.contains(key)).take(room));
            side.atoms.extend(other.atoms.into_iter().filter(|key| !opposite.atoms.remove(key)));
        }
        self.count(later.stats);
    }

    pub fn is_empty(&self) -> bool {
        let is_empty = |side: &Side| side.atoms.is_empty() && side.listed.is_empty();
        is_empty(&self.inserted) && is_empty(&self.deleted) && self.nulls.is_empty() && self.stats == Stats::default()
    }

    pub fn has_inserted(&self, atom: &Atom, constants: &Constants) -> bool {
        !self.inserted.atoms.is_empty()
            && self.inserted.atoms.contains(&(atom.relation, constants.identity(&atom.terms)))
    }

    pub fn count(&mut self, stats: Stats) {
        self.stats.probes += stats.probes;
        self.stats.matches_fired += stats.matches_fired;
        self.stats.blocks_tried += stats.blocks_tried;
    }

    pub fn json(self, catalog: &Catalog) -> Json {
        let (Stats { probes, matches_fired, blocks_tried }, number) =
            (self.stats, |count: u64| Json::Int(count as i64));
        let [added, removed] = [&self.inserted, &self.deleted].map(|side| number(side.atoms.len() as u64));
        let [(inserted, has_added), (deleted, has_removed)] =
            [self.inserted, self.deleted].map(|it| it.listing(catalog));
        let stats = [("probes", probes), ("blocks_tried", blocks_tried), ("matches_fired", matches_fired)];
        Json::object([
            ("nulls", Json::Object(self.nulls.into_iter().map(|(name, value)| (name.into(), value)).collect())),
            ("stats", Json::object(stats.map(|(name, count)| (name, number(count))))),
            ("counts", Json::object([("deleted", removed), ("inserted", added)])),
            ("deleted", deleted),
            ("inserted", inserted),
            ("truncated", Json::Bool(!(has_added && has_removed))),
        ])
    }
}
