//! Numbers for new labels.

use super::Tables;
use crate::catalog::extension::{Argument, Extension};
use crate::pg::error::{Code, Result};
use crate::pg::{object, progress, rights};
use chase_engine::{Atom, NullId, Probe, RelationId, Store, Term};
use rustc_hash::FxHashMap;

/// The furthest that imported labels move the sequence at once. One beyond this is stepped over
/// when its turn comes, so that it cannot use up the numbers that fit an integer column.
const LONGEST_JUMP: u64 = 100_000_000;

const LAST: &str = "SELECT (last_value - (NOT is_called)::int)::text FROM @schema@.chase_labels";
const ADVANCE: &str = "SELECT setval($1::regclass, $2)::text";

/// The label of each new null.
#[derive(Default)]
pub struct Labels(FxHashMap<NullId, NullId>);

fn is_held(tables: &mut Tables, label: NullId, relations: &[RelationId]) -> Result<bool> {
    let (catalog, mut rows) = (tables.catalog, Vec::new());
    for table in relations.iter().map(|id| catalog.table(*id)).filter(|table| table.is_open_to(rights::current_user()))
    {
        for (at, _) in table.columns.iter().enumerate().filter(|(_, column)| column.holds_labels()) {
            let probe: Probe =
                (0..table.columns.len()).map(|other| (other == at).then_some(Term::Null(label))).collect();
            tables.scan(table.id, &probe, 1, &mut rows)?;
        }
    }
    Ok(!rows.is_empty())
}

impl Labels {
    /// The null index may not know the labels in the `unindexed` relations.
    pub fn draw(tables: &mut Tables, nulls: &[NullId], unindexed: &[RelationId]) -> Result<Self> {
        let mut labels = FxHashMap::default();
        let mut taken = Some(0);
        for null in nulls {
            let number = loop {
                progress::tick()?;
                let number = object::next_value(tables.catalog.extension.labels)? as u64;
                if taken.is_some_and(|taken| taken < number) {
                    taken = tables.nulls()?.first_label(number);
                }
                let nulls = tables.nulls()?;
                let Some(label) = NullId::label(number) else { break number };
                if (taken != Some(number) || nulls.places(label).is_empty()) && !is_held(tables, label, unindexed)? {
                    break number;
                }
            };
            labels.insert(
                *null,
                NullId::label(number).ok_or_else(|| Code::Limit.error("the sequence chase_labels is out of range"))?,
            );
        }
        Ok(Self(labels))
    }

    /// Keeps the sequence from giving out labels that these atoms bring.
    pub fn reserve(extension: &Extension, atoms: &[Atom]) -> Result<()> {
        let numbers = || atoms.iter().flat_map(Atom::nulls).map(NullId::number);
        if numbers().next().is_none() {
            return Ok(());
        }
        let last: u64 = extension.read(LAST, &[])?.pop().unwrap_or(0);
        match numbers().filter(|number| (last + 1..=last + LONGEST_JUMP).contains(number)).max() {
            Some(highest) => {
                extension.write(ADVANCE, &[Argument::Table(extension.labels), Argument::Int(highest as i64)])
            }
            None => Ok(()),
        }
    }

    pub fn get(&self, null: NullId) -> Option<Term> {
        self.0.get(&null).copied().map(Term::Null)
    }

    pub fn apply(&self, atom: &mut Atom) {
        for term in &mut atom.terms {
            *term = term.null().and_then(|null| self.get(null)).unwrap_or(*term);
        }
    }
}
