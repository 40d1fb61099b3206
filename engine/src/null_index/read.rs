//! Finds the stored atoms that might fold onto a given one.

use rustc_hash::FxHashSet;
use smallvec::smallvec;

use super::{END, KEYED_COLUMNS, PATTERN, STEP, STEP_BYTES, Step, USES, push_token, start, use_key};
use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::lookup::{FEW, GROWTH};
use crate::{Entry, NullId, Place, Probe, RelationId, Result, Store, Term};

/// With no more columns than this, the walk has too few branches to gain from a probe.
const NARROW: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rarity {
    Unmet,
    MetOnce,
    Common,
    /// The few atoms that have it are dealt with.
    Rare,
}

/// A walk down the keys of the null index, which must not change meanwhile.
#[derive(Default)]
pub(crate) struct Generalisers {
    key: Vec<u8>,
    /// The images of the atoms that the key has spelled so far.
    images: Vec<AtomId>,
    /// The constants that the key gives its first atom.
    constants: Probe,
    /// For each column of the image, what is known of its constant.
    rarity: Vec<Rarity>,
    found: Vec<AtomId>,
    /// The relations that have no key and ride on nothing.
    unindexed: FxHashSet<RelationId>,
}

impl Generalisers {
    /// Every indexed atom that some homomorphism of its block maps to `image`, and maybe others.
    pub fn of<S: Store>(&mut self, instance: &mut Instance<S>, image: AtomId) -> Result<Vec<AtomId>> {
        if self.unindexed.contains(&image.relation) {
            return Ok(Vec::new());
        }
        self.key = start(PATTERN, image.relation);
        self.constants = smallvec![None; instance.terms(image).len()];
        self.rarity.clear();
        self.rarity.resize(self.constants.len(), Rarity::Unmet);
        if !(self.spell(instance, image)? | self.riders(instance, image)?) {
            self.unindexed.insert(image.relation);
        }
        self.found.sort_unstable();
        self.found.dedup();
        self.found.retain(|id| *id != image);
        Ok(std::mem::take(&mut self.found))
    }

    /// A carrier that moves onto a new atom is found from there, so only the other neighbours count.
    /// False if no atom of the relation rides.
    fn riders<S: Store>(&mut self, instance: &mut Instance<S>, image: AtomId) -> Result<bool> {
        let &[term] = instance.terms(image) else { return Ok(false) };
        if term == Term::SqlNull || term.null().is_some_and(NullId::is_new) {
            return Ok(true);
        }
        let (places, program) = (instance.store.carriers(image.relation)?, instance.program);
        let may_ride = !places.is_empty();
        // The store may still show the places of a relation that is gone, and whose number is now a rider's.
        let can_carry = |place: &Place| program.has(*place) && !program.is_unary(place.relation);
        for place in places.into_iter().filter(can_carry).filter(|place| !program.access(place.relation).is_pinned) {
            let mut limit = FEW;
            let labels = loop {
                let mut neighbours = instance.select(place.relation, instance.probe_at(place, term), limit)?;
                if neighbours.len() < limit {
                    neighbours.retain(|neighbour| !instance.state(*neighbour).fresh);
                    let carriers = neighbours.into_iter().map(|neighbour| Self::default().of(instance, neighbour));
                    let carriers = carriers.collect::<Result<Vec<_>>>()?.concat();
                    break carriers.iter().filter_map(|id| instance.terms(*id)[place.column as usize].null()).collect();
                }
                instance.stats.probes += 1;
                let labels = instance.store.carried(image.relation, place, limit)?;
                if labels.len() < limit {
                    break labels;
                }
                limit *= GROWTH;
            };
            for label in labels {
                self.found.extend(find_rider(instance, image.relation, label)?);
            }
        }
        Ok(may_ride)
    }

    /// The first key from the current one on, if it starts with `length` bytes of that.
    fn seek<S: Store>(&self, instance: &mut Instance<S>, length: usize) -> Result<Option<Vec<u8>>> {
        instance.store.tick()?;
        let first = instance.store.first_key(&self.key)?;
        Ok(first.filter(|first| first.starts_with(&self.key[..length])))
    }

    fn continues<S: Store>(&self, instance: &mut Instance<S>) -> Result<bool> {
        Ok(self.seek(instance, self.key.len())?.is_some())
    }

    /// False if no key starts as the current one does.
    fn spell<S: Store>(&mut self, instance: &mut Instance<S>, image: AtomId) -> Result<bool> {
        let continues = self.continues(instance)?;
        if continues {
            self.images.push(image);
            self.tokens(instance, image, 0)?;
            self.images.pop();
        }
        Ok(continues)
    }

    /// In each column a more general atom has an unknown, or the image's constant.
    fn tokens<S: Store>(&mut self, instance: &mut Instance<S>, image: AtomId, column: usize) -> Result<()> {
        let Some(&term) = instance.terms(image).get(column).filter(|_| column < KEYED_COLUMNS) else {
            return self.after_atom(instance);
        };
        let length = self.key.len();
        let spelled = term.is_constant() && !(self.images.len() == 1 && self.is_rare(instance, image, column)?);
        for constant in [None].into_iter().chain(spelled.then_some(Some(term))) {
            push_token(&mut self.key, instance.constants, constant.unwrap_or(Term::SqlNull));
            if self.images.len() == 1 {
                self.constants[column] = constant;
            }
            if self.continues(instance)? {
                self.tokens(instance, image, column + 1)?;
            }
            self.key.truncate(length);
        }
        Ok(())
    }

    /// In a wide relation the walk meets a column on many branches. If few atoms have the image's
    /// constant there, taking them all at once spares a seek on each branch. So it does if they are read already.
    fn is_rare<S: Store>(&mut self, instance: &mut Instance<S>, image: AtomId, column: usize) -> Result<bool> {
        let indexed = instance.program.relation(image.relation).columns[column].holds_labels();
        let place = Place { relation: image.relation, column: column as u16 };
        let probe = instance.probe_at(place, instance.terms(image)[column]);
        let is_due = match self.rarity[column] {
            Rarity::Unmet => instance.has_read(image.relation, &probe),
            Rarity::MetOnce => indexed && self.constants.len() > NARROW,
            Rarity::Common | Rarity::Rare => false,
        };
        self.rarity[column] = match self.rarity[column] {
            _ if is_due => {
                let holders = instance.without_relying(|instance| instance.select(image.relation, probe, FEW))?;
                let generalises = |id: &&AtomId| {
                    instance.terms(**id).iter().zip(instance.terms(image)).all(|(a, b)| a == b || !a.is_constant())
                };
                if holders.len() < FEW {
                    self.found.extend(holders.iter().filter(generalises));
                }
                if holders.len() < FEW { Rarity::Rare } else { Rarity::Common }
            }
            Rarity::Unmet => Rarity::MetOnce,
            known => known,
        };
        Ok(self.rarity[column] == Rarity::Rare)
    }

    fn after_atom<S: Store>(&mut self, instance: &mut Instance<S>) -> Result<()> {
        let length = self.key.len();
        self.key.push(END);
        if self.continues(instance)? {
            self.take(instance, usize::MAX)?;
        }
        self.key[length] = STEP;
        let step = |first: Vec<u8>| first[length + 1..].first_chunk::<STEP_BYTES>().copied();
        while self.key.get(length) == Some(&STEP)
            && let Some(bytes) = self.seek(instance, length + 1)?.and_then(step)
        {
            self.key.truncate(length + 1);
            self.key.extend(bytes);
            self.follow(instance, Step::parse(bytes))?;
            // On to the least key after all that start like this one.
            while self.key.pop_if(|byte| *byte == u8::MAX).is_some() {}
            self.key.last_mut().into_iter().for_each(|byte| *byte += 1);
        }
        self.key.truncate(length);
        Ok(())
    }

    /// Races the image's neighbours against the entries under the key, and reads the shorter list.
    fn follow<S: Store>(&mut self, instance: &mut Instance<S>, step: Step) -> Result<()> {
        instance.store.require_relation(step.to.relation)?;
        // The store may still show keys of a relation that is gone, which can spell anything.
        let term = self
            .images
            .get(step.atom as usize)
            .and_then(|image| instance.terms(*image).get(step.column as usize))
            .copied();
        let Some(term) = term.filter(|term| *term != Term::SqlNull && instance.program.has(step.to)) else {
            return Ok(());
        };
        // Whoever gives a pinned atom an image meets it under its key, and searches from there. Else it stays, with its labels.
        let is_pinned = instance.program.access(step.to.relation).is_pinned;
        if is_pinned && term.is_constant() {
            return Ok(());
        }
        let mut limit = FEW;
        loop {
            let select =
                |instance: &mut Instance<S>| instance.select(step.to.relation, instance.probe_at(step.to, term), limit);
            let neighbours = if is_pinned { instance.without_relying(select) } else { select(instance) }?;
            if neighbours.len() < limit {
                return neighbours.into_iter().try_for_each(|neighbour| self.spell(instance, neighbour).map(drop));
            }
            if self.take(instance, limit)? {
                return Ok(());
            }
            limit *= GROWTH;
        }
    }

    /// Takes the atoms of all entries under the key, if they are fewer than `limit`.
    fn take<S: Store>(&mut self, instance: &mut Instance<S>, limit: usize) -> Result<bool> {
        instance.stats.probes += 1;
        let entries = instance.store.entries(&self.key, limit)?;
        if entries.len() >= limit {
            return Ok(false);
        }
        for entry in entries {
            let mut probe = self.constants.clone();
            match entry.label {
                Some(label) => probe[entry.place.column as usize] = Some(Term::Null(label)),
                None => probe.iter_mut().take(KEYED_COLUMNS).for_each(|term| *term = term.or(Some(Term::SqlNull))),
            }
            self.found.extend(named_by(instance, entry, probe)?);
        }
        Ok(true)
    }
}

/// The atoms that fit the probe and have the entry's fingerprint. That is one, unless the hashes of their values collide.
pub(super) fn named_by<S: Store>(instance: &mut Instance<S>, entry: Entry, probe: Probe) -> Result<Vec<AtomId>> {
    let (mut cursor, mut found) = (instance.open(entry.place.relation, probe), Vec::new());
    while let Some(id) = instance.next(&mut cursor)? {
        if instance.constants.fingerprint(instance.terms(id)) == entry.fingerprint {
            found.push(id);
            if !instance.constants.may_collide(instance.terms(id)) {
                break;
            }
        }
    }
    Ok(found)
}

/// The other atoms that the null index cannot tell from this one, and whose entries go when its own do.
pub(super) fn namesakes<S: Store>(instance: &mut Instance<S>, id: AtomId) -> Result<Vec<AtomId>> {
    let (atom, constants) = (instance.atom(id), instance.constants);
    if !constants.may_collide(&atom.terms) || atom.is_ground() {
        return Ok(Vec::new());
    }
    let probe = atom.terms.iter().map(|term| (!constants.may_collide(&[*term])).then_some(*term)).collect();
    let entry = Entry::all_of(&atom, constants)[0];
    if !instance.store.has_entry(entry, if instance.state(id).present { 1 } else { 2 })? {
        return Ok(Vec::new());
    }
    let mut found = instance.without_relying(|instance| named_by(instance, entry, probe))?;
    found.retain(|other| *other != id);
    Ok(found)
}

/// The present atoms whose keys mention the atom, and so are wrong without it.
pub(crate) fn keyed_through<S: Store>(instance: &mut Instance<S>, id: AtomId) -> Result<Vec<AtomId>> {
    let mut found = Vec::new();
    let any_use = start(USES, id.relation);
    if !instance.nulls(id).is_empty()
        && instance.store.first_key(&any_use)?.is_some_and(|key| key.starts_with(&any_use))
    {
        instance.stats.probes += 1;
        let key = use_key(id.relation, instance.constants.fingerprint(instance.terms(id)));
        for entry in instance.store.entries(&key, usize::MAX)? {
            if let Some(label) = entry.label.filter(|_| instance.program.has(entry.place)) {
                found.extend(named_by(instance, entry, instance.probe_at(entry.place, Term::Null(label)))?);
            }
        }
    }
    Ok(found)
}

/// The present atom of the relation that is only this label.
pub(super) fn find_rider<S: Store>(
    instance: &mut Instance<S>,
    rider: RelationId,
    label: NullId,
) -> Result<Option<AtomId>> {
    if !instance.program.is_unary(rider) {
        return Ok(None);
    }
    Ok(instance.select(rider, smallvec![Some(Term::Null(label))], 1)?.pop())
}
