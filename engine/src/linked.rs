//! The paper's LinkedNull set: the block of atoms that shared nulls connect.

use rustc_hash::FxHashSet;

use crate::{Atom, NullId, Result, Store, Update};

impl<S: Store> Update<'_, S> {
    /// The block of the null, sorted. It visits no other atom.
    pub fn linked_nulls(&mut self, null: NullId) -> Result<Vec<Atom>> {
        let instance = &mut self.instance;
        let mut seen = FxHashSet::from_iter([null]);
        let mut pending = vec![null];
        let mut block = FxHashSet::default();
        while let Some(null) = pending.pop() {
            for id in instance.holders(null, usize::MAX)? {
                block.insert(id);
                pending.extend(instance.nulls(id).into_iter().filter(|null| seen.insert(*null)));
            }
        }
        Ok(instance.sorted(block)?.into_iter().map(|id| instance.atom(id)).collect())
    }

    /// Whether any atom holds the null.
    pub fn occurs(&mut self, null: NullId) -> Result<bool> {
        Ok(!self.instance.holders(null, 1)?.is_empty())
    }
}
