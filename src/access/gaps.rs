//! Remembers stretches of the null index that hold no key.
//!
//! Most seeks ask the same few questions about the kinds of keys that exist. An answer stays true
//! until another writer commits, so a backend keeps them until another's transaction that wrote ends.
//! Keys that are deleted or rolled back do no harm: the engine takes them as leads only.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

const MOST_GAPS: usize = 1024;

/// From where there is no key, to the first key after that.
#[derive(Default)]
pub struct Gaps(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

impl Gaps {
    /// The first key that is not below `from`, if that is known.
    pub fn first_key(&self, from: &[u8]) -> Option<&Option<Vec<u8>>> {
        let (_, first) = self.0.range::<[u8], _>((Unbounded, Included(from))).next_back()?;
        first.as_deref().is_none_or(|first| first >= from).then_some(first)
    }

    pub fn learn(&mut self, from: Vec<u8>, first: Option<Vec<u8>>) {
        if self.0.len() >= MOST_GAPS {
            self.0.clear();
        }
        self.0.insert(from, first);
    }

    /// Cuts short the stretches that the new key falls in.
    pub fn add_key(&mut self, key: &[u8]) {
        for (_, first) in self.0.range_mut::<[u8], _>((Unbounded, Included(key))).rev() {
            if first.as_deref().is_some_and(|first| first <= key) {
                break;
            }
            *first = Some(key.into());
        }
    }
}
