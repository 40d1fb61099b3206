//! The database as an update sees it: the store, a cache of its answers, and the pending changes.

use crate::atom_cache::{AtomCache, Chain, Fetched, Row, State};
use crate::constants::OrderKey;
use crate::matches::Trigger;
use crate::places::Places;
use crate::reliance::Reliance;
use crate::term::{fits, nulls};
use crate::{
    Atom, Cause, Constants, Degree, Limit, NullId, Place, Probe, Program, RelationId, Result, RuleId, Store, Term,
};
use itertools::Itertools;
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};
use std::ops::Range;

/// Rows asked of the store at first. Each further request asks for `GROWTH` times as many.
pub(crate) const FEW: usize = 8;
pub(crate) const GROWTH: usize = 8;
/// A relation is read whole once that costs no more than the probes already spent on it.
const ROWS_PER_PROBE: usize = 2;
/// Asking for its size takes a system call, which pays only after so many probes of it, or so many changes in all.
const PROBES_BEFORE_READING_WHOLE: usize = 64;
const CHANGES_BEFORE_READING_WHOLE: usize = 1024;
const SORTED_AT_ONCE: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The paper's δmax.
    pub max_degree: Option<Degree>,
    pub max_changes: usize,
    pub max_search_steps: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub probes: u64,
    pub matches_fired: u64,
    pub blocks_tried: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct AtomId {
    pub relation: RelationId,
    row: Row,
}

/// Where a new null came from.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub degree: Degree,
    /// `None` for a null of the request.
    pub rule: Option<RuleId>,
    /// The deepest null of the match.
    pub parent: Option<NullId>,
}

/// What a piece of work looked for and what it saw.
#[derive(Default)]
pub(crate) struct Reads {
    pub probes: Vec<(RelationId, Probe)>,
    pub atoms: Vec<AtomId>,
}

/// Walks the present atoms that fit a probe. No atom may be removed while it is in use.
pub(crate) struct Cursor {
    relation: RelationId,
    probe: Probe,
    chain: Chain,
    last: Option<Row>,
    /// Its end says nothing that another writer could make untrue.
    is_settled: bool,
}

pub(crate) struct Instance<'a, S> {
    pub program: &'a Program,
    pub constants: &'a Constants,
    pub store: S,
    pub limits: Limits,
    pub stats: Stats,
    /// Every atom that was ever added or removed, in the order of the first time.
    pub touched: Vec<AtomId>,
    pub origins: Vec<Origin>,
    /// The constraint that last added each atom, where the store may need to know.
    pub makers: FxHashMap<AtomId, RuleId>,
    /// What equalities made of each atom that they rewrote, and of each null.
    pub merged: FxHashMap<AtomId, AtomId>,
    pub values: FxHashMap<NullId, Term>,
    /// The stored atoms whose SQL NULLs were the extension's own until a user's atom became the same.
    pub disowned: Vec<AtomId>,
    pub hide_replacements: bool,
    pub hide_yielding: bool,
    pub reliance: Reliance,
    /// Filled while it is `Some`.
    pub reads: Option<Reads>,
    /// Filled while it is `Some`.
    pub causes: Option<Vec<(AtomId, Cause)>>,
    /// For a stencil, the triggers that the chase has fired, each with the numbers of its nulls.
    pub fired: Option<Vec<(Trigger, Range<usize>)>>,
    caches: FxHashMap<RelationId, AtomCache>,
    places: Places,
}

impl<'a, S: Store> Instance<'a, S> {
    pub fn new(program: &'a Program, constants: &'a Constants, store: S, limits: Limits) -> Self {
        Self {
            program,
            constants,
            reliance: Reliance::new(store.is_shared()),
            store,
            limits,
            stats: Stats::default(),
            touched: Vec::new(),
            origins: Vec::new(),
            makers: FxHashMap::default(),
            merged: FxHashMap::default(),
            values: FxHashMap::default(),
            disowned: Vec::new(),
            hide_replacements: false,
            hide_yielding: false,
            reads: None,
            causes: None,
            fired: None,
            caches: FxHashMap::default(),
            places: Places::default(),
        }
    }

    /// Forgets all that was read and changed.
    pub fn restart(&mut self) {
        (self.touched, self.origins, self.makers, self.merged, self.values, self.caches, self.places) =
            Default::default();
        (self.disowned, self.hide_replacements, self.hide_yielding, self.reads) = Default::default();
        self.reliance = Reliance::new(self.store.is_shared());
    }

    fn cache(&mut self, relation: RelationId) -> &mut AtomCache {
        let arity = || self.program.relation(relation).columns.len();
        self.caches.entry(relation).or_insert_with(|| AtomCache::new(arity()))
    }

    pub fn terms(&self, id: AtomId) -> &[Term] {
        self.caches[&id.relation].terms(id.row)
    }

    pub fn atom(&self, id: AtomId) -> Atom {
        Atom { relation: id.relation, terms: SmallVec::from_slice(self.terms(id)) }
    }

    pub fn nulls(&self, id: AtomId) -> SmallVec<[NullId; 4]> {
        nulls(self.terms(id)).collect()
    }

    pub fn state(&self, id: AtomId) -> State {
        self.caches[&id.relation].states[id.row as usize]
    }

    pub fn state_mut(&mut self, id: AtomId) -> &mut State {
        &mut self.cache(id.relation).states[id.row as usize]
    }

    pub fn order_key(&self, id: AtomId) -> (RelationId, OrderKey) {
        (id.relation, self.constants.order_key(self.terms(id)))
    }

    /// The atoms by relation and then by value.
    pub fn sorted(&mut self, atoms: impl IntoIterator<Item = AtomId>) -> Result<Vec<AtomId>> {
        let (mut by_relation, mut sorted) = (FxHashMap::<RelationId, Vec<AtomId>>::default(), Vec::new());
        for id in atoms {
            self.store.tick()?;
            by_relation.entry(id.relation).or_default().push(id);
        }
        // The keys of one relation at a time, end to end.
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        for (_, ids) in by_relation.into_iter().sorted_unstable_by_key(|(relation, _)| *relation) {
            bytes.clear();
            ends.clear();
            ends.push(0);
            for id in &ids {
                self.store.tick()?;
                self.constants.spell_order(self.terms(*id), |piece| bytes.extend_from_slice(piece));
                ends.push(bytes.len());
            }
            let mut keyed = Vec::from_iter(ends.windows(2).map(|ends| &bytes[ends[0]..ends[1]]).zip(ids));
            // In runs that are short enough to answer a cancel between them.
            for run in keyed.chunks_mut(SORTED_AT_ONCE) {
                self.store.tick()?;
                run.sort_unstable();
            }
            for (_, id) in itertools::kmerge(keyed.chunks(SORTED_AT_ONCE)) {
                self.store.tick()?;
                sorted.push(*id);
            }
        }
        Ok(sorted)
    }

    pub fn new_null(&mut self, origin: Origin) -> NullId {
        self.origins.push(origin);
        NullId::nth_new(self.origins.len() - 1)
    }

    pub fn degree(&self, null: NullId) -> Degree {
        null.new_index().map_or(0, |index| self.origins[index].degree)
    }

    /// The degree of a null made from these terms.
    pub fn depth(&self, terms: &[Term]) -> Degree {
        nulls(terms).map(|null| self.degree(null) + 1).max().unwrap_or(0)
    }

    /// A new null of the atom whose degree is at the bound, if it has one.
    pub fn too_deep(&self, id: AtomId) -> Option<NullId> {
        let bound = self.limits.max_degree?;
        nulls(self.terms(id)).find(|null| null.is_new() && self.degree(*null) >= bound)
    }

    pub fn explain(&mut self, id: AtomId, cause: impl FnOnce(&Self) -> Cause) {
        if self.causes.is_some() {
            let cause = cause(self);
            self.causes.get_or_insert_default().push((id, cause));
        }
    }

    /// Takes in an atom that is known to be stored.
    pub fn stored(&mut self, relation: RelationId, terms: &[Term]) -> AtomId {
        let cache = self.cache(relation);
        let row = cache.find(terms).unwrap_or_else(|| {
            let row = cache.push(terms);
            cache.states[row as usize] = State { stored: true, indexed: true, ..State::default() };
            cache.set_present(row, true);
            row
        });
        AtomId { relation, row }
    }

    /// The atom's id, if the update has met it.
    pub fn known(&self, relation: RelationId, terms: &[Term]) -> Option<AtomId> {
        self.caches.get(&relation)?.find(terms).map(|row| AtomId { relation, row })
    }

    /// The atom's id, whether or not it is present.
    pub fn locate(&mut self, atom: &Atom) -> Result<AtomId> {
        let relation = atom.relation;
        let cache = self.cache(relation);
        let mut row = cache.find(&atom.terms);
        if row.is_none() && !cache.whole {
            // Asking by key also brings the row that this atom may fill in.
            let mut probes = self.program.key_probes(atom);
            let probe = probes.next().unwrap_or_else(|| atom.terms.iter().copied().map(Some).collect());
            while row.is_none() && self.fetch(relation, &probe)? {
                row = self.cache(relation).find(&atom.terms);
            }
        }
        let id = AtomId { relation, row: row.unwrap_or_else(|| self.cache(relation).push(&atom.terms)) };
        if let Some(reads) = &mut self.reads {
            reads.probes.push((relation, atom.terms.iter().copied().map(Some).collect()));
        }
        if !self.sees(id) {
            self.rely_on_no_more(relation, &atom.terms.iter().copied().map(Some).collect());
        }
        Ok(id)
    }

    /// Whether the atom is present and not hidden.
    pub fn sees(&mut self, id: AtomId) -> bool {
        let state = self.state(id);
        let seen =
            state.present && !(state.replacement && self.hide_replacements) && !(state.yielding && self.hide_yielding);
        if let (true, Some(reads)) = (seen, &mut self.reads) {
            reads.atoms.push(id);
        }
        if seen {
            self.rely_on(id);
        }
        seen
    }

    /// Makes the atom present and fresh.
    pub fn add(&mut self, id: AtomId) -> Result<()> {
        self.state_mut(id).fresh = true;
        self.note_places(id);
        self.set_present(id, true)
    }

    pub fn remove(&mut self, id: AtomId) -> Result<()> {
        self.set_present(id, false)
    }

    pub fn set_present(&mut self, id: AtomId, present: bool) -> Result<()> {
        let cache = self.cache(id.relation);
        cache.set_present(id.row, present);
        if !std::mem::replace(&mut cache.states[id.row as usize].touched, true) {
            self.touched.push(id);
        }
        self.within_limit(self.touched.len())
    }

    pub fn within_limit(&mut self, atoms: usize) -> Result<()> {
        if atoms > self.limits.max_changes {
            return Err(Limit::Changes(self.limits.max_changes).into());
        }
        self.store.tick()
    }

    /// Lets `holders` find an atom that the null index does not know yet.
    pub fn note_places(&mut self, id: AtomId) {
        for (column, term) in self.caches[&id.relation].terms(id.row).iter().enumerate() {
            if let Term::Null(null) = term {
                self.places.note(*null, Place { relation: id.relation, column: column as u16 });
            }
        }
    }

    /// Up to `limit` present atoms that hold the null. It does not rely on their being all: whoever
    /// adds one relies on another, and whoever moves the null removes them all.
    pub fn holders(&mut self, null: NullId, limit: usize) -> Result<Vec<AtomId>> {
        let places = self.places.of(null, || {
            self.stats.probes += 1;
            Ok(self.store.places(null)?.into_iter().filter(|place| self.program.has(*place)))
        })?;
        let mut found = Vec::new();
        for (index, place) in places.iter().enumerate() {
            let mut cursor =
                Cursor { is_settled: true, ..self.open(place.relation, self.probe_at(*place, Term::Null(null))) };
            while found.len() < limit
                && let Some(id) = self.next(&mut cursor)?
            {
                let holds = |earlier: &Place| {
                    earlier.relation == id.relation && self.terms(id)[earlier.column as usize] == Term::Null(null)
                };
                if !places[..index].iter().any(holds) {
                    found.push(id);
                }
            }
        }
        Ok(found)
    }

    pub fn probe_at(&self, place: Place, term: Term) -> Probe {
        let mut probe = smallvec![None; self.program.relation(place.relation).columns.len()];
        probe[place.column as usize] = Some(term);
        probe
    }

    pub fn open(&mut self, relation: RelationId, probe: Probe) -> Cursor {
        if let Some(reads) = &mut self.reads {
            reads.probes.push((relation, probe.clone()));
        }
        Cursor { relation, chain: self.cache(relation).chain(&probe), probe, last: None, is_settled: false }
    }

    /// Atoms in memory come first; the store is asked only when they run out.
    pub fn next(&mut self, cursor: &mut Cursor) -> Result<Option<AtomId>> {
        loop {
            self.store.tick()?;
            let cache = &self.caches[&cursor.relation];
            if let Some(row) = cache.next(cursor.chain, cursor.last) {
                cursor.last = Some(row);
                let id = AtomId { relation: cursor.relation, row };
                if fits(&cursor.probe, cache.terms(row)) && self.sees(id) {
                    cursor.is_settled |= self.settles(id, &cursor.probe);
                    return Ok(Some(id));
                }
            } else if !self.fetch(cursor.relation, &cursor.probe)? {
                if !cursor.is_settled {
                    self.rely_on_no_more(cursor.relation, &cursor.probe);
                }
                return Ok(None);
            }
        }
    }

    /// Up to `limit` present atoms that fit the probe.
    pub fn select(&mut self, relation: RelationId, probe: Probe, limit: usize) -> Result<Vec<AtomId>> {
        let mut cursor = self.open(relation, probe);
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(id) = self.next(&mut cursor)?
        {
            found.push(id);
        }
        Ok(found)
    }

    /// Whether fewer than `limit` atoms fit. It only steers a search, so it is not a read.
    pub fn fewer_than(&mut self, limit: usize, relation: RelationId, probe: Probe) -> Result<bool> {
        let reads = self.reads.take();
        let found = self.without_relying(|instance| instance.select(relation, probe, limit));
        self.reads = reads;
        Ok(found?.len() < limit)
    }

    /// Whether all stored rows that fit the probe are in memory.
    pub fn has_read(&self, relation: RelationId, probe: &Probe) -> bool {
        let has_read =
            |cache: &AtomCache| cache.whole || cache.fetched.get(probe) == Some(&Fetched::All) || covered(cache, probe);
        self.caches.get(&relation).is_some_and(has_read)
    }

    /// Reads more of the probe's answer from the store; false if there was no more to read.
    fn fetch(&mut self, relation: RelationId, probe: &Probe) -> Result<bool> {
        if has_new_null(probe) || self.cache(relation).whole {
            return Ok(false);
        }
        let widened = self.program.has_strict().then(|| self.program.access(relation).widened(probe)).flatten();
        let (probe, cache) = (widened.as_ref().unwrap_or(probe), self.cache(relation));
        let limit = match cache.fetched.get(probe) {
            Some(Fetched::All) => return Ok(false),
            Some(Fetched::UpTo(limit)) => limit * GROWTH,
            None if covered(cache, probe) => return Ok(false),
            None => FEW,
        };
        cache.probes += 1;
        let probes = cache.probes;
        let whole = (probes >= PROBES_BEFORE_READING_WHOLE || self.touched.len() >= CHANGES_BEFORE_READING_WHOLE)
            && probes.is_power_of_two()
            && self.store.size(relation)? <= probes * ROWS_PER_PROBE;
        let (probe, limit) = if whole { (smallvec![None; probe.len()], usize::MAX) } else { (probe.clone(), limit) };

        let mut rows = Vec::new();
        self.stats.probes += 1;
        let complete = self.store.scan(relation, &probe, limit, &mut rows)?;
        for terms in rows.chunks(probe.len()) {
            self.store.tick()?;
            self.stored(relation, terms);
        }
        let cache = self.cache(relation);
        cache.whole = complete && probe.iter().all(Option::is_none);
        cache.fetched.insert(probe, if complete { Fetched::All } else { Fetched::UpTo(limit) });
        Ok(true)
    }
}

pub(crate) fn has_new_null(probe: &Probe) -> bool {
    probe.iter().any(|term| term.and_then(Term::null).is_some_and(NullId::is_new))
}

/// Whether all rows with one of the probe's terms have been read already.
fn covered(cache: &AtomCache, probe: &Probe) -> bool {
    let mut wider: Probe = smallvec![None; probe.len()];
    !cache.fetched.is_empty()
        && (0..probe.len()).filter(|column| probe[*column].is_some()).any(|column| {
            wider[column] = probe[column];
            let known = cache.fetched.get(&wider) == Some(&Fetched::All);
            wider[column] = None;
            known
        })
}
