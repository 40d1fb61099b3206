//! Finds the matches whose head depended on an atom that is gone.

use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::matches::{fires, head_holds};
use crate::program::OnSqlNull;
use crate::query::{Binding, Slot, project};
use crate::{Place, Result, Rule, RuleId, Store, Term, Terms, Variable};

/// Matches whose head an atom helps to satisfy: a constraint, with part of its frontier bound.
pub(crate) type Served = Vec<(RuleId, Binding)>;

/// The matches that may break without the atom. It must be asked while the atom, and all that
/// go with it, are still present.
pub(crate) fn served_by<S: Store>(instance: &mut Instance<S>, id: AtomId) -> Result<Served> {
    served_among(instance, id, instance.program.in_heads(id.relation).iter().copied())
}

/// The same for the given constraints and atom numbers.
pub(crate) fn served_among<S: Store>(
    instance: &mut Instance<S>,
    id: AtomId,
    heads: impl Iterator<Item = (RuleId, usize)>,
) -> Result<Served> {
    let mut served = Vec::new();
    for (rule, index) in heads {
        served.extend(served_as(instance, rule, index, id)?.into_iter().map(|binding| (rule, binding)));
    }
    Ok(served)
}

/// Those of the matches that are broken now, each as its constraint and the values of its
/// frontier and marked atom. A match may come more than once.
pub(crate) fn broken_among<S: Store>(instance: &mut Instance<S>, served: Served) -> Result<Vec<(RuleId, Terms)>> {
    let mut found = Vec::new();
    for (rule, mut binding) in served {
        let compiled = instance.program.rule(rule);
        // One look at the head can spare listing the many matches of a hub.
        let whole = compiled.frontier.iter().all(|variable| binding[*variable] != Slot::Free);
        let frontier = project(&binding, &compiled.frontier);
        if whole && (!compiled.breaks.holds(instance, binding.clone())? || head_holds(instance, rule, &frontier)?) {
            continue;
        }
        for values in compiled.breaks.matches(instance, &mut binding, None)? {
            let frontier =
                project(&compiled.binding(instance.constants, &compiled.breaks.wanted, &values), &compiled.frontier);
            if fires(instance, rule, &frontier) && (whole || !head_holds(instance, rule, &frontier)?) {
                found.push((rule, values));
            }
        }
    }
    Ok(found)
}

/// The frontier values for which `id` can be atom number `index` of the head.
fn served_as<S: Store>(instance: &mut Instance<S>, rule: RuleId, index: usize, id: AtomId) -> Result<Vec<Binding>> {
    let compiled = instance.program.rule(rule);
    let piece = compiled.piece(index);
    let mut binding = compiled.binding(instance.constants, &[], &[]);
    // A variable that may be SQL NULL is served by any term, so the head does not bind it.
    let mut open = Vec::new();
    for (variable, on_sql_null) in compiled.frontier.iter().zip(instance.program.on_sql_null(rule)) {
        if *on_sql_null == OnSqlNull::Copies
            && piece.wanted.contains(variable)
            && has_sql_null(instance, compiled, *variable)?
        {
            binding[*variable] = Slot::Any;
            open.push(*variable);
        }
    }
    if !piece.bind(0, id, instance.terms(id), &mut binding) {
        return Ok(Vec::new());
    }
    let found = match piece.wanted.iter().any(|variable| binding[*variable] == Slot::Free) {
        true => piece.matches(instance, &mut binding, Some(0))?,
        false => vec![project(&binding, &piece.wanted)],
    };
    let mut bindings = Vec::new();
    for values in found {
        let mut binding = compiled.binding(instance.constants, &piece.wanted, &values);
        open.iter().for_each(|variable| binding[*variable] = Slot::Free);
        if !binding.contains(&Slot::Is(Term::SqlNull)) {
            bindings.push(binding);
        }
    }
    // Where the atom has such a variable, it is the atom's term or SQL NULL.
    for variable in open {
        let Some(column) = compiled.head[index].variables.iter().position(|other| *other == variable) else {
            continue;
        };
        let value = instance.terms(id)[column];
        for binding in std::mem::take(&mut bindings) {
            for term in [Term::SqlNull].into_iter().chain((value != Term::SqlNull).then_some(value)) {
                let mut binding = binding.clone();
                binding[variable] = Slot::Is(term);
                if compiled.breaks.holds(instance, binding.clone())? {
                    bindings.push(binding);
                }
            }
        }
    }
    Ok(bindings)
}

/// Whether any row has SQL NULL in the body column of the variable.
fn has_sql_null<S: Store>(instance: &mut Instance<S>, rule: &Rule, variable: Variable) -> Result<bool> {
    let Some((relation, column)) = Rule::places(&rule.body, variable).next() else { return Ok(false) };
    let probe = instance.probe_at(Place { relation, column: column as u16 }, Term::SqlNull);
    Ok(!instance.select(relation, probe, 1)?.is_empty())
}
