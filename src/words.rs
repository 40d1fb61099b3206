//! Puts atoms and the engine's errors into JSON and into words.

use crate::catalog::Catalog;
use crate::error::{Code, Error};
use crate::pg::rights;
use crate::value::Type;
use chase_engine::{Atom, Constants, Limit, Match, NullId, Rejection, RuleId, Term};
use pgrx::pg_sys::Oid;
use std::collections::BTreeMap;

/// Characters of a value that a message shows.
const MOST_SHOWN: usize = 60;
/// Items of a list that a message shows.
const MOST_LISTED: usize = 12;

pub fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A JSON object from its keys and the JSON text of their values.
pub fn json_object<K: AsRef<str>>(members: impl IntoIterator<Item = (K, String)>) -> String {
    let members: Vec<String> =
        members.into_iter().map(|(key, value)| format!("{}:{value}", json_string(key.as_ref()))).collect();
    format!("{{{}}}", members.join(","))
}

/// The first items, and how many are left out.
pub fn list(items: impl ExactSizeIterator<Item = String>, separator: &str) -> String {
    let more = items.len().saturating_sub(MOST_LISTED);
    items.take(MOST_LISTED).chain((more > 0).then(|| format!("... ({more} more)"))).collect::<Vec<_>>().join(separator)
}

pub fn shorten(text: &str) -> String {
    text.char_indices().nth(MOST_SHOWN).map_or_else(|| text.into(), |(end, _)| format!("{}...", &text[..end]))
}

pub fn too_many_changes() -> Error {
    let message = Limit::Changes(crate::settings::MAX_CHANGES.get() as usize).to_string();
    let hint = "Send less at a time, check the constraints with chase_analyze(), or raise chase_update.max_changes.";
    Code::Limit.error(message).hint(hint)
}

#[derive(Clone, Copy)]
pub struct Words<'a> {
    pub catalog: &'a Catalog,
    pub constants: &'a Constants,
    /// What the request calls its new nulls.
    names: Option<&'a BTreeMap<NullId, String>>,
    /// A role other than the current one, which is shown no value that it may not read.
    reader: Option<Oid>,
}

impl<'a> Words<'a> {
    pub fn new(catalog: &'a Catalog, constants: &'a Constants) -> Self {
        Self { catalog, constants, names: None, reader: None }
    }

    pub fn with_names(self, names: &'a BTreeMap<NullId, String>) -> Self {
        Self { names: Some(names), ..self }
    }

    /// For an error, which goes to the client whatever role the update runs as.
    pub fn for_the_client(self) -> Self {
        Self { reader: Some(rights::client()).filter(|client| *client != rights::current_user()), ..self }
    }

    fn null(self, null: NullId) -> String {
        let Some(names) = self.names else { return null.to_string() };
        names.get(&null).cloned().unwrap_or_else(|| {
            let mut made_up = null.to_string();
            while null.is_new() && names.values().any(|name| *name == made_up) {
                made_up.push('_');
            }
            made_up
        })
    }

    /// The term's text, and whether JSON writes that without quotes.
    pub fn text(self, term: Term) -> (String, bool) {
        match term {
            Term::Blank => ("null".into(), true),
            Term::Null(null) => (self.null(null), false),
            Term::Constant(id) => self.constants.read(id, |kind, bytes| {
                let text = Type::of_kind(kind).text(bytes);
                let bare = Type::of_kind(kind).is_bare(&text);
                (text.into_owned(), bare)
            }),
        }
    }

    /// As a request would spell it.
    pub fn json_term(self, term: Term) -> String {
        let (text, bare) = self.text(term);
        let json = if bare { text } else { json_string(&text) };
        let misread = json == "null" || json.starts_with("\"_:") || json.starts_with("{\"const\":");
        if term.is_constant() && misread { format!("{{\"const\":{json}}}") } else { json }
    }

    pub fn json_row(self, atom: &Atom) -> String {
        format!("[{}]", atom.terms.iter().map(|term| self.json_term(*term)).collect::<Vec<_>>().join(","))
    }

    /// The atoms in the form of a request.
    pub fn json_atoms(self, atoms: &[Atom]) -> String {
        let mut rows: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for (at, atom) in atoms.iter().enumerate() {
            rows.entry(atom.relation).or_default().extend((!atoms[..at].contains(atom)).then(|| self.json_row(atom)));
        }
        json_object(
            rows.into_iter()
                .map(|(relation, rows)| (self.catalog.table(relation).name(), format!("[{}]", rows.join(",")))),
        )
    }

    pub fn term(self, term: Term) -> String {
        let (text, bare) = self.text(term);
        let word = text.starts_with(char::is_alphanumeric)
            && text != "NULL"
            && text.chars().all(|c| c.is_alphanumeric() || "_-.:@".contains(c));
        match term {
            Term::Blank => "NULL".into(),
            Term::Constant(_) if !bare && !word => format!("'{}'", shorten(&text).replace('\'', "''")),
            _ => shorten(&text),
        }
    }

    pub fn atom(self, atom: &Atom) -> String {
        let table = self.catalog.table(atom.relation);
        if self.reader.is_some_and(|reader| !table.is_open_to(reader)) {
            return format!("a row of {}", table.name());
        }
        let terms: Vec<String> = atom.terms.iter().map(|term| self.term(*term)).collect();
        format!("{}({})", table.name(), terms.join(", "))
    }

    pub fn atoms(self, atoms: &[Atom]) -> String {
        list(atoms.iter().map(|atom| self.atom(atom)), ", ")
    }

    pub fn rule(self, rule: RuleId) -> String {
        self.catalog.program.rule(rule).name.clone()
    }

    /// "constraint c5 on researcher(Nils)"
    pub fn matched(self, found: &Match) -> String {
        format!("constraint {} on {}", self.rule(found.rule), self.atoms(&found.body))
    }

    /// Words an error of the engine's; any other passes through.
    pub fn error(self, error: Error) -> Error {
        match error {
            Error::Engine(chase_engine::Error::Rejected(rejection)) => self.for_the_client().rejection(&rejection),
            Error::Engine(chase_engine::Error::Limit(Limit::Changes(_))) => too_many_changes(),
            Error::Engine(chase_engine::Error::Limit(reached @ Limit::SearchSteps(_))) => Code::Limit
                .error(reached.to_string())
                .hint("Replace some of the linked nulls with values, or raise chase_update.max_search_steps."),
            other => other,
        }
    }

    fn rejection(self, rejection: &Rejection) -> Error {
        let use_delete = "Delete first and then insert, if the deletion should cascade.";
        let one_value = "A label stands for one value everywhere.";
        match rejection {
            Rejection::TooDeep { bound, chain, atom } => {
                let chain = if chain.is_empty() {
                    "the request".into()
                } else {
                    list(chain.iter().map(|rule| self.rule(*rule)), " -> ")
                };
                Code::Rejected
                    .error(format!("the update is rejected: the chain of nulls made by {chain} reaches degree {bound}"))
                    .detail(format!("It would leave {}.", self.atom(atom)))
                    .hint("Insert facts that close the chain, or raise chase_update.max_null_degree. chase_analyze() shows any cycle.")
            }
            Rejection::NeedsRemoved(atom) => Code::Rejected
                .error(format!("the update is rejected: its new atoms require {}, which it removes", self.atom(atom)))
                .hint("Keep that atom, or leave out the new ones that need it."),
            Rejection::WouldGiveUp(found) => Code::Rejected
                .error(format!("the update is rejected: it breaks {}", self.matched(found)))
                .detail(format!(
                    "Only deleting {} would mend that.",
                    self.atom(&found.body[self.catalog.program.rule(found.rule).marked])
                ))
                .hint(use_delete),
            Rejection::TwoValues(..) if self.reader.is_some() => {
                Code::Rejected.error("the update is rejected: it gives a label two values").hint(one_value)
            }
            Rejection::Unpaired(atom) => Code::Rejected
                .error(format!("the update is rejected: it is not clear which new atom replaces {}", self.atom(atom)))
                .detail("Its row has other columns, or foreign keys to it, which would go to that atom.")
                .hint("Replace one atom at a time, or use UPDATE."),
            Rejection::TwoValues(null, first, second) => Code::Rejected
                .error(format!(
                    "the update is rejected: it gives {null} two values, {} and {}",
                    self.term(*first),
                    self.term(*second)
                ))
                .hint(one_value),
            Rejection::Ambiguous(atom) => Code::BadRequest
                .error(format!("more than one new atom could fill in {}", self.atom(atom)))
                .hint("List old and new rows in matching order, and insert the others apart."),
        }
    }
}
