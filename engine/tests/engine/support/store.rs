//! A store in memory, whose physical row order a seed decides.

use chase_engine::{Atom, Entry, NullId, NullIndex, Place, RelationId, Result, Store, Term};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Memory {
    pub rows: Vec<Atom>,
    pub entries: BTreeSet<(Option<Vec<u8>>, Entry)>,
}

impl Store for &mut Memory {
    fn scan(
        &mut self,
        relation: RelationId,
        probe: &[Option<Term>],
        limit: usize,
        rows: &mut Vec<Term>,
    ) -> Result<bool> {
        let fits = |atom: &&Atom| {
            atom.relation == relation && probe.iter().zip(&atom.terms).all(|(p, t)| p.is_none_or(|p| p == *t))
        };
        let found: Vec<_> = self.rows.iter().filter(fits).take(limit).collect();
        rows.extend(found.iter().flat_map(|atom| &atom.terms));
        Ok(found.len() < limit)
    }

    fn size(&mut self, _: RelationId) -> Result<usize> {
        Ok(self.rows.len())
    }

    fn places(&mut self, null: NullId) -> Result<Vec<Place>> {
        Ok(self.entries.iter().filter(|(_, entry)| entry.label == Some(null)).map(|(_, entry)| entry.place).collect())
    }

    fn first_key(&mut self, from: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.entries.iter().filter_map(|(key, _)| key.as_ref()).find(|key| key.as_slice() >= from).cloned())
    }

    fn entries(&mut self, prefix: &[u8], limit: usize) -> Result<Vec<Entry>> {
        let under = self.entries.iter().filter(|(key, _)| key.as_ref().is_some_and(|key| key.starts_with(prefix)));
        Ok(under.map(|(_, entry)| *entry).take(limit).collect())
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn tick(&mut self) -> Result<()> {
        Ok(())
    }
}

impl NullIndex for &mut Memory {
    fn record(&mut self, entry: Entry, key: Option<&[u8]>) -> Result<()> {
        assert!(self.entries.insert((key.map(Vec::from), entry)), "{entry:?} is recorded twice");
        Ok(())
    }

    fn forget(&mut self, entry: Entry) -> Result<()> {
        self.entries.retain(|(_, other)| *other != entry);
        Ok(())
    }
}
