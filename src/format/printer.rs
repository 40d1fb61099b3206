//! Prints atoms as JSON, and for messages.

use std::collections::BTreeMap;

use chase_engine::{Atom, Constants, Match, NullId, RuleId, Term};
use pgrx::pg_sys::Oid;

use crate::catalog::Catalog;
use crate::catalog::value::Type;
use crate::pg::error::{list, shorten};
use crate::pg::json::JsonTree;
use crate::pg::rights;

pub fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A JSON object from its keys and the JSON text of their values.
pub fn json_object<K: AsRef<str>>(members: impl IntoIterator<Item = (K, String)>) -> String {
    let members: Vec<String> =
        members.into_iter().map(|(key, value)| format!("{}:{value}", json_string(key.as_ref()))).collect();
    format!("{{{}}}", members.join(","))
}

#[derive(Clone, Copy)]
pub struct Printer<'a> {
    pub catalog: &'a Catalog,
    pub constants: &'a Constants,
    /// What the request calls its new nulls.
    names: Option<&'a BTreeMap<NullId, String>>,
    /// A role other than the current one, which is shown no value that it may not read.
    pub(super) reader: Option<Oid>,
}

impl<'a> Printer<'a> {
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
            Term::SqlNull => ("null".into(), true),
            Term::Null(null) => (self.null(null), false),
            Term::Constant(id) => self.constants.read(id, |kind, bytes| {
                let text = Type::of_kind(kind).text(bytes);
                let bare = Type::of_kind(kind).is_bare(&text);
                (text.into_owned(), bare)
            }),
        }
    }

    /// As a request would spell it.
    pub fn value(self, term: Term) -> JsonTree {
        let (json, is_misread) = match self.text(term) {
            (text, false) => {
                let is_misread = text.starts_with("_:");
                (JsonTree::Text(text), is_misread)
            }
            (json, true) => {
                let is_misread = json == "null" || json.starts_with("\"_:") || json.starts_with("{\"const\":");
                (JsonTree::Printed(json), is_misread)
            }
        };
        if term.is_constant() && is_misread { JsonTree::object([("const", json)]) } else { json }
    }

    pub fn json_term(self, term: Term) -> String {
        self.value(term).to_string()
    }

    pub fn row(self, atom: &Atom) -> JsonTree {
        JsonTree::List(atom.terms.iter().map(|term| self.value(*term)).collect())
    }

    pub fn json_row(self, atom: &Atom) -> String {
        self.row(atom).to_string()
    }

    /// The atoms in the form of a request.
    pub fn json_atoms(self, atoms: &[Atom]) -> String {
        let mut rows: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for (at, atom) in atoms.iter().enumerate() {
            if !atoms[..at].contains(atom) {
                rows.entry(atom.relation).or_default().push(self.json_row(atom));
            }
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
            Term::SqlNull => "NULL".into(),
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
}
