//! Finds the matches whose head depended on an atom that is gone.

use crate::instance::{AtomId, Instance};
use crate::matching::{Binding, Slot, project};
use crate::program::OnBlank;
use crate::{Place, Result, Rule, RuleId, Store, Term, Terms, Variable};

impl<S: Store> Instance<'_, S> {
    /// The broken matches whose head `lost` may have served, each as its constraint and the values
    /// of its frontier and marked atom. A match may come more than once.
    pub(crate) fn broken_without(&mut self, lost: AtomId) -> Result<Vec<(RuleId, Terms)>> {
        let mut found = Vec::new();
        for &(rule, index) in self.program.in_heads(lost.relation) {
            let compiled = self.program.rule(rule);
            for mut binding in self.served(rule, index, lost)? {
                // One look at the head can spare listing the many matches of a hub.
                let whole = compiled.frontier.iter().all(|variable| binding[*variable] != Slot::Free);
                let frontier = project(&binding, &compiled.frontier);
                if whole && (!compiled.breaks.holds(self, binding.clone())? || self.head_holds(rule, &frontier)?) {
                    continue;
                }
                for values in compiled.breaks.matches(self, &mut binding, None)? {
                    let frontier = project(
                        &compiled.binding(self.constants, &compiled.breaks.wanted, &values),
                        &compiled.frontier,
                    );
                    if self.fires(rule, &frontier) && (whole || !self.head_holds(rule, &frontier)?) {
                        found.push((rule, values));
                    }
                }
            }
        }
        Ok(found)
    }

    /// The frontier values for which `id` can be atom number `index` of the head. A variable has
    /// the atom's term, or SQL NULL, which any term serves.
    fn served(&mut self, rule: RuleId, index: usize, id: AtomId) -> Result<Vec<Binding>> {
        let compiled = self.program.rule(rule);
        let variables = &compiled.head[index].variables;
        let terms = self.atom(id).terms;
        let start = compiled.binding(self.constants, &[], &[]);
        if variables.iter().zip(&terms).any(|(variable, term)| start[*variable].term().is_some_and(|c| c != *term)) {
            return Ok(Vec::new());
        }
        let mut bindings = vec![start];
        let mut open = Vec::new();
        for (variable, on_blank) in compiled.frontier.iter().zip(self.program.on_blank(rule)) {
            let mut values =
                variables.iter().zip(&terms).filter(|(other, _)| *other == variable).map(|(_, term)| *term);
            let Some(first) = values.next() else { continue };
            let value = (first != Term::Blank && values.all(|other| other == first)).then_some(first);
            let blank = *on_blank == OnBlank::Copies && self.has_blank(compiled, *variable)?;
            match (value, blank) {
                (None, false) => return Ok(Vec::new()),
                (Some(value), true) => open.push((*variable, value)),
                _ => bindings[0][*variable] = Slot::Is(value.unwrap_or(Term::Blank)),
            }
        }
        for (number, (variable, value)) in open.iter().enumerate() {
            let mut longer = Vec::new();
            for binding in bindings {
                for term in [*value, Term::Blank] {
                    let mut binding = binding.clone();
                    binding[*variable] = Slot::Is(term);
                    if number + 1 == open.len() || compiled.breaks.holds(self, binding.clone())? {
                        longer.push(binding);
                    }
                }
            }
            bindings = longer;
        }
        Ok(bindings)
    }

    /// Whether any row has SQL NULL in the body column of the variable.
    fn has_blank(&mut self, rule: &Rule, variable: Variable) -> Result<bool> {
        let Some((relation, column)) = Rule::places(&rule.body, variable).next() else { return Ok(false) };
        let probe = self.probe_at(Place { relation, column: column as u16 }, Term::Blank);
        Ok(!self.select(relation, probe, 1)?.is_empty())
    }
}
