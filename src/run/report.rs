//! The net change of a call, over all its rounds.

use crate::catalog::Catalog;
use crate::format::printer::Printer;
use crate::pg::error::Result;
use crate::pg::jsonb::Json;
use crate::pg::{progress, rights, settings};
use chase_engine::{Atom, Constants, RelationId, Stats};
use rustc_hash::FxHashSet;

/// An atom by relation and fingerprint: rounds do not share constants.
type Key = (RelationId, u64);

#[derive(Clone, Default)]
struct Side {
    atoms: FxHashSet<Key>,
    /// Those of the first round, until a later one has to look them up. Most calls have one round.
    first: Vec<Key>,
    listed: Vec<(Key, Json)>,
}

impl Side {
    fn len(&self) -> usize {
        self.atoms.len() + self.first.len()
    }

    fn is_empty(&self) -> bool {
        self.len() == 0 && self.listed.is_empty()
    }

    fn index(&mut self) -> &mut Self {
        if !self.first.is_empty() {
            self.atoms.extend(std::mem::take(&mut self.first));
        }
        self
    }

    /// Its rows by relation, and whether they are all. A trigger that runs as another role can write tables that
    /// the caller may not read.
    fn listing(mut self, catalog: &Catalog) -> (Json, bool) {
        let (mut relations, is_first) = (Vec::<(RelationId, Vec<Json>)>::new(), !self.first.is_empty());
        let mut is_whole = self.first.len() <= self.listed.len();
        for (key, row) in self.listed.into_iter().filter(|(key, _)| is_first || self.atoms.remove(key)) {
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
    /// That side and the other.
    fn sides(&mut self, inserted: bool) -> (&mut Side, &mut Side) {
        let (added, removed) = (self.inserted.index(), self.deleted.index());
        if inserted { (added, removed) } else { (removed, added) }
    }

    /// Notes the atoms that one round adds and removes, which all differ.
    pub fn note_round(&mut self, printer: Printer, added: &[Atom], removed: &[Atom]) -> Result<()> {
        if !(self.inserted.is_empty() && self.deleted.is_empty()) {
            let mut all = added.iter().map(|atom| (atom, true)).chain(removed.iter().map(|atom| (atom, false)));
            return all.try_for_each(|(atom, inserted)| progress::tick().map(|()| self.note(printer, atom, inserted)));
        }
        for (side, atoms) in [(&mut self.inserted, added), (&mut self.deleted, removed)] {
            side.first.reserve_exact(atoms.len());
            for atom in atoms {
                progress::tick()?;
                let key = (atom.relation, printer.constants.identity(&atom.terms));
                side.first.push(key);
                if side.first.len() <= settings::REPORT_LIMIT.get() as usize {
                    side.listed.push((key, printer.row(atom)));
                }
            }
        }
        Ok(())
    }

    pub fn note(&mut self, printer: Printer, atom: &Atom, inserted: bool) {
        let (side, opposite) = self.sides(inserted);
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
        let sides = [(later.inserted, true), (later.deleted, false)];
        for (mut other, inserted) in sides.into_iter().filter(|(other, _)| !other.is_empty()) {
            let (side, opposite) = self.sides(inserted);
            other.index();
            let room = (settings::REPORT_LIMIT.get() as usize).saturating_sub(side.atoms.len());
            side.listed.extend(other.listed.into_iter().filter(|(key, _)| other.atoms.contains(key)).take(room));
            side.atoms.extend(other.atoms.into_iter().filter(|key| !opposite.atoms.remove(key)));
        }
        self.count(later.stats);
    }

    pub fn is_empty(&self) -> bool {
        self.inserted.is_empty() && self.deleted.is_empty() && self.nulls.is_empty() && self.stats == Stats::default()
    }

    pub fn has_inserted(&self, atom: &Atom, constants: &Constants) -> bool {
        let has = |key: Key| self.inserted.atoms.contains(&key) || self.inserted.first.contains(&key);
        !self.inserted.is_empty() && has((atom.relation, constants.identity(&atom.terms)))
    }

    pub fn count(&mut self, stats: Stats) {
        self.stats.probes += stats.probes;
        self.stats.matches_fired += stats.matches_fired;
        self.stats.blocks_tried += stats.blocks_tried;
    }

    pub fn json(self, catalog: &Catalog) -> Json {
        let (Stats { probes, matches_fired, blocks_tried }, number) =
            (self.stats, |count: u64| Json::Int(count as i64));
        let [added, removed] = [&self.inserted, &self.deleted].map(|side| number(side.len() as u64));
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
