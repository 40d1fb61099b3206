//! The columns in which each null may occur, as far as an update knows.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{NullId, Place, Result};

type List = SmallVec<[Place; 2]>;

#[derive(Default)]
struct Stored {
    known: List,
    store_asked: bool,
}

#[derive(Default)]
pub(crate) struct Places {
    /// By their numbers. A chase can make millions, and growing a hash table of those would delay a cancel.
    new: Vec<List>,
    stored: FxHashMap<NullId, Stored>,
}

impl Places {
    pub fn note(&mut self, null: NullId, place: Place) {
        let known = match null.new_index() {
            Some(index) => {
                self.new.resize_with(self.new.len().max(index + 1), List::new);
                &mut self.new[index]
            }
            None => &mut self.stored.entry(null).or_default().known,
        };
        if !known.contains(&place) {
            known.push(place);
        }
    }

    /// Those that were noted, and those in the store, for which it calls `ask` once.
    pub fn of<I: Iterator<Item = Place>>(&mut self, null: NullId, ask: impl FnOnce() -> Result<I>) -> Result<List> {
        if let Some(index) = null.new_index() {
            return Ok(self.new.get(index).cloned().unwrap_or_default());
        }
        let Stored { known, store_asked } = self.stored.entry(null).or_default();
        if !std::mem::replace(store_asked, true) {
            known.extend(ask()?);
            known.sort_unstable();
            known.dedup();
        }
        Ok(known.clone())
    }
}
