//! Runs the engine over the tables, and writes what it finds.

use super::journal;
use super::net::Net;
use super::report::Report;
use crate::catalog::Catalog;
use crate::error::{Code, Result};
use crate::pg::call::Reply;
use crate::pg::heap::Visibility;
use crate::pg::spi;
use crate::request::Names;
use crate::store::write::Writes;
use crate::store::{Labels, Tables};
use crate::words::Words;
use crate::{settings, watch};
use chase_engine::{Atom, Constants, Term, Update};
use std::rc::Rc;

/// Users' triggers can undo or alter our writes, which takes another round, and so on.
const MOST_ROUNDS: usize = 64;

pub type Engine<'a> = Update<'a, Tables<'a>>;

/// Runs `work` with an engine over the tables as they are now.
pub fn with_engine<'a, T>(
    catalog: &'a Catalog,
    constants: &'a Constants,
    visibility: Visibility,
    work: impl FnOnce(&mut Engine<'a>) -> Result<T>,
) -> Result<T> {
    let run = || {
        let mut engine = Update::new(
            &catalog.program,
            constants,
            Tables::new(catalog, constants, visibility),
            settings::limits(&catalog.program),
        );
        let result = work(&mut engine).map_err(|error| Words::new(catalog, constants).error(error))?;
        engine.store().close();
        Ok(result)
    };
    // A reader keeps the snapshot of its call, so that all its batches see one state.
    if visibility == Visibility::Current { spi::with_fresh_snapshot(run) } else { run() }
}

/// The rounds of one call or statement. It holds the writer lock.
pub struct Session {
    pub catalog: Rc<Catalog>,
    report: Option<Report>,
    removed_nulls: bool,
    removed_any: bool,
}

impl Session {
    pub fn new(catalog: Rc<Catalog>) -> Self {
        Self { catalog, report: None, removed_nulls: false, removed_any: false }
    }

    pub fn reporting(catalog: Rc<Catalog>) -> Self {
        Self { report: Some(Report::default()), ..Self::new(catalog) }
    }

    pub fn report(self) -> Reply {
        Reply::Json(self.report.unwrap_or_default().json(&self.catalog))
    }

    /// Tells the session that rows it is about to be given may be gone already.
    pub fn distrust(&mut self) {
        self.removed_any = true;
    }

    /// A round on a batch of stored atoms, less those that earlier rounds have removed.
    pub fn batch(
        &mut self,
        constants: &Rc<Constants>,
        atoms: Vec<Atom>,
        work: impl FnOnce(&mut Engine, Vec<Atom>) -> Result<()>,
    ) -> Result<()> {
        let (nulls, any) = (self.removed_nulls, self.removed_any);
        self.round(constants, |engine, _| {
            let mut left = Vec::with_capacity(atoms.len());
            for atom in atoms {
                if !(any || (nulls && !atom.is_ground())) || engine.contains(&atom)? {
                    left.push(atom);
                }
            }
            work(engine, left)
        })
    }

    /// Has `work` make its changes, then folds and writes them.
    pub fn round(
        &mut self,
        constants: &Rc<Constants>,
        work: impl FnOnce(&mut Engine, &mut Names) -> Result<()>,
    ) -> Result<()> {
        let net = self.run(constants, work)?;
        self.settle(constants, net)
    }

    /// Brings the relations back to a consistent core after rows that the engine did not write.
    pub fn settle(&mut self, constants: &Rc<Constants>, mut net: Net) -> Result<()> {
        for _ in 0..MOST_ROUNDS {
            if net.is_empty() {
                return Ok(());
            }
            self.distrust();
            let (catalog, reporting) = (self.catalog.clone(), self.report.is_some());
            let mut noted = Vec::new();
            let next = self.run(constants, |engine, _| {
                let change = net.change(engine)?;
                Labels::reserve(&catalog.home, &change.inserted)?;
                if reporting {
                    noted.extend(change.inserted.iter().map(|atom| (atom.clone(), true)));
                    noted.extend(change.deleted.iter().chain(&change.replaced).map(|atom| (atom.clone(), false)));
                }
                Ok(engine.apply(change)?)
            })?;
            if let Some(report) = &mut self.report {
                noted.iter().for_each(|(atom, inserted)| report.note(Words::new(&catalog, constants), atom, *inserted));
            }
            net = next;
        }
        let error =
            Code::Limit.error(format!("triggers still change the relations after {MOST_ROUNDS} rounds of updates"));
        Err(error.hint("A trigger on a registered table undoes or extends each write that the constraints call for."))
    }

    /// Returns how the tables came to differ from what was written.
    fn run(
        &mut self,
        constants: &Rc<Constants>,
        work: impl FnOnce(&mut Engine, &mut Names) -> Result<()>,
    ) -> Result<Net> {
        let catalog = &*self.catalog;
        let words = Words::new(catalog, constants);
        with_engine(catalog, constants, Visibility::Current, |engine| {
            let mut names = Names::new();
            work(engine, &mut names)?;
            let mut outcome = engine.finish()?;
            let labels = Labels::draw(engine.store(), &outcome.new_nulls)?;
            engine.update_null_index(&|null| labels.get(null))?;
            let mut stats = engine.stats();
            stats.probes += engine.store().seeks();
            engine.store().close();
            let rewritten = outcome.rewritten.iter_mut().chain(&mut outcome.absorbed).map(|(_, new)| new);
            outcome.added.iter_mut().chain(rewritten).for_each(|atom| labels.apply(atom));
            self.removed_nulls |= !outcome.removed.is_empty();

            if let Some(report) = &mut self.report {
                report.count(stats);
                for (atoms, inserted) in [(&outcome.added, true), (&outcome.removed, false)] {
                    atoms.iter().try_for_each(|atom| watch::tick().map(|()| report.note(words, atom, inserted)))?;
                }
                report.nulls.extend(names.into_iter().map(|(name, null)| {
                    let image = outcome.folded.get(&null).copied().unwrap_or(Term::Null(null));
                    (name, words.json_term(image.null().and_then(|null| labels.get(null)).unwrap_or(image)))
                }));
            }
            if outcome.added.is_empty() && outcome.removed.is_empty() {
                return Ok(Net::default());
            }
            let writes = Writes::plan(catalog, &outcome)?;
            let (meant, journal) = journal::capture(constants, || writes.run(engine.store()))?;
            Net::of(&journal, &meant)
        })
    }
}
