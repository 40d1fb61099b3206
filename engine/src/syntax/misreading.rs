//! Refuses text that parses, but cannot mean what it seems to say.
//!
//! A bare word is a variable, so a forgotten pair of quotes would match every value. These checks are for text that a user
//! sends. A stored constraint has passed them, or is from a release that did not make them.

use rustc_hash::FxHashMap;

use super::{Argument, Fault, Position, SyntaxError, Term};

/// Words that are values in SQL, and that no constraint can have.
const SQL_VALUES: [&str; 8] = [
    "null",
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "current_user",
    "session_user",
];

/// The arguments of one statement's atoms and the sides of its comparisons.
pub struct Statement<'a> {
    /// It has `?x` variables.
    pub sigils: bool,
    pub arguments: Vec<&'a Argument>,
}

fn refusal(message: String, hint: String, position: Position) -> SyntaxError {
    SyntaxError { fault: Fault::Syntax, message, hint, position }
}

impl<'a> Statement<'a> {
    fn variables(&self) -> impl Iterator<Item = (&'a str, Position)> {
        self.arguments.iter().filter_map(|argument| Some((argument.term.variable()?, argument.position)))
    }

    /// The first variable that a reader would take for a constant, if the variables were written without `?`.
    pub(super) fn doubtful_variable(&self) -> Option<(&'a str, Position)> {
        let mut counts: FxHashMap<&str, usize> = FxHashMap::default();
        for (name, _) in self.variables() {
            *counts.entry(name).or_default() += 1;
        }
        let has_capitals = counts.keys().any(|name| name.starts_with(char::is_uppercase));
        // Where no variable joins anything, a whole word is hardly meant as one.
        let is_ground = counts.values().all(|count| *count == 1);
        self.variables().find(|(name, _)| {
            let stands_out = has_capitals || (is_ground && name.chars().filter(|it| it.is_alphabetic()).count() > 2);
            let is_lone_word = stands_out && counts[name] == 1 && name.starts_with(char::is_lowercase);
            is_lone_word || SQL_VALUES.iter().any(|word| name.eq_ignore_ascii_case(word))
        })
    }
}

pub fn refuse_misreadings(statements: &[Statement]) -> Result<(), SyntaxError> {
    let has_sigils = statements.iter().any(|statement| statement.sigils);
    for statement in statements.iter().filter(|statement| !statement.sigils) {
        if has_sigils && let Some((word, position)) = statement.variables().next() {
            let message = format!("{word} would be a variable, though other statements have ?x variables");
            return Err(refusal(
                message,
                format!("Write '{word}' for a constant, or ?{word} for a variable."),
                position,
            ));
        }
        if let Some((word, position)) = statement.doubtful_variable() {
            let hint = if word.eq_ignore_ascii_case("null") {
                format!("A constraint cannot test for SQL NULL. Write _ for any value, or '{word}' for that text.")
            } else {
                format!(
                    "Write '{word}' for a constant, or _ for any value. A variable here starts with a capital letter."
                )
            };
            return Err(refusal(format!("{word} would be a variable, and match any value"), hint, position));
        }
    }
    Ok(())
}

/// The constant that a bare `true` or `false` is.
pub(super) fn boolean(word: &str) -> Option<Term> {
    ["true", "false"].into_iter().find(|it| word.eq_ignore_ascii_case(it)).map(|it| Term::Text(it.into()))
}
