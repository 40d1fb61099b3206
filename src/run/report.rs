//! The net change of a call, over all its rounds.

use crate::catalog::Catalog;
use crate::format::printer::{Printer, json_object};
use crate::pg::{rights, settings};
use chase_engine::{Atom, Constants, RelationId, Stats};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

#[derive(Clone, Default)]
struct Side {
    /// Atoms by relation and fingerprint: rounds do not share constants.
    atoms: FxHashSet<(RelationId, u64)>,
    listed: Vec<((RelationId, u64), String)>,
}

impl Side {
    /// A trigger that runs as another role can write tables that the caller may not read.
    fn rows(&self, catalog: &Catalog) -> impl Iterator<Item = (RelationId, &str)> {
        let (mut seen, mut open) = (FxHashSet::default(), BTreeMap::new());
        let is_open = |id| catalog.tables.get(&id).is_some_and(|table| table.is_open_to(rights::current_user()));
        self.listed
            .iter()
            .filter(move |(key, _)| self.atoms.contains(key) && seen.insert(*key))
            .filter(move |((id, _), _)| *open.entry(*id).or_insert_with(|| is_open(*id)))
            .map(|(key, row)| (key.0, row.as_str()))
    }

    fn json(&self, catalog: &Catalog) -> String {
        let mut rows: BTreeMap<RelationId, Vec<&str>> = BTreeMap::new();
        self.rows(catalog).for_each(|(relation, row)| rows.entry(relation).or_default().push(row));
        json_object(
            rows.into_iter().map(|(relation, rows)| (catalog.table(relation).name(), format!("[{}]", rows.join(",")))),
        )
    }
}

#[derive(Clone, Default)]
pub struct Report {
    inserted: Side,
    deleted: Side,
    /// Each named null of the request, and the JSON of what it became.
    pub nulls: Vec<(String, String)>,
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
            side.listed.push((key, printer.json_row(atom)));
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

    pub fn has_inserted(&self, atom: &Atom, constants: &Constants) -> bool {
        !self.inserted.atoms.is_empty()
            && self.inserted.atoms.contains(&(atom.relation, constants.identity(&atom.terms)))
    }

    pub fn count(&mut self, stats: Stats) {
        self.stats.probes += stats.probes;
        self.stats.matches_fired += stats.matches_fired;
        self.stats.blocks_tried += stats.blocks_tried;
    }

    pub fn json(self, catalog: &Catalog) -> String {
        let Stats { probes, matches_fired, blocks_tried } = self.stats;
        format!(
            r#"{{"inserted":{},"deleted":{},"counts":{{"inserted":{},"deleted":{}}},"truncated":{},"nulls":{},"stats":{}}}"#,
            self.inserted.json(catalog),
            self.deleted.json(catalog),
            self.inserted.atoms.len(),
            self.deleted.atoms.len(),
            [&self.inserted, &self.deleted].iter().any(|side| side.rows(catalog).count() < side.atoms.len()),
            json_object(self.nulls),
            format_args!(r#"{{"probes":{probes},"matches_fired":{matches_fired},"blocks_tried":{blocks_tried}}}"#),
        )
    }
}
