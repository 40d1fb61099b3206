//! Errors, and the one place where they become SQLSTATEs.

use chase_engine::syntax::{Fault, SyntaxError};
use pgrx::{PgSqlErrorCode as Sql, pg_sys};
use std::fmt::Display;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    BadRequest,
    Syntax,
    Unsupported,
    UnknownRelation,
    UnknownColumn,
    UnknownConstraint,
    DuplicateConstraint,
    Mismatch,
    Rejected,
    Limit,
    Denied,
    InUse,
    NameTooLong,
    OutOfRange,
    Serialization,
    BadState,
}

impl Code {
    pub fn sqlstate(self) -> Sql {
        match self {
            Self::BadRequest => Sql::ERRCODE_INVALID_PARAMETER_VALUE,
            Self::Syntax => Sql::ERRCODE_SYNTAX_ERROR,
            Self::Unsupported => Sql::ERRCODE_FEATURE_NOT_SUPPORTED,
            Self::UnknownRelation => Sql::ERRCODE_UNDEFINED_TABLE,
            Self::UnknownColumn => Sql::ERRCODE_UNDEFINED_COLUMN,
            Self::UnknownConstraint => Sql::ERRCODE_UNDEFINED_OBJECT,
            Self::DuplicateConstraint => Sql::ERRCODE_DUPLICATE_OBJECT,
            Self::Mismatch => Sql::ERRCODE_DATATYPE_MISMATCH,
            Self::Rejected => Sql::ERRCODE_CHECK_VIOLATION,
            Self::Limit => Sql::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            Self::Denied => Sql::ERRCODE_INSUFFICIENT_PRIVILEGE,
            Self::InUse => Sql::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST,
            Self::NameTooLong => Sql::ERRCODE_NAME_TOO_LONG,
            Self::OutOfRange => Sql::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
            Self::Serialization => Sql::ERRCODE_T_R_SERIALIZATION_FAILURE,
            Self::BadState => Sql::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        }
    }

    pub fn error(self, message: impl Into<String>) -> Error {
        Error::Own(Box::new(Problem { code: self, message: message.into(), detail: None, hint: None }))
    }
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub code: Code,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", .0.message)]
    Own(Box<Problem>),
    /// Raised by PostgreSQL and kept whole. Nothing was rolled back, so it must reach the caller.
    #[error("an error of PostgreSQL's")]
    Postgres(*mut pg_sys::ErrorData),
    /// Waits for the update's names and constants to be put into words.
    #[error(transparent)]
    Engine(chase_engine::Error),
    /// A table changed between the reading of the catalog and its lock. Nothing has been written,
    /// and the work starts again.
    #[error("a table changed while the call waited for it")]
    Stale,
}

/// The refusal to go on under a snapshot that is too old.
pub fn serialization_failure(what: impl Display) -> Error {
    let message = format!("could not serialize access: another transaction has changed {what}");
    Code::Serialization.error(message).hint("Run the transaction again.")
}

impl Error {
    /// Whether PostgreSQL is halfway through something, so that only an abort may clean up.
    pub fn needs_abort<T>(result: &Result<T>) -> bool {
        matches!(result, Err(Self::Postgres(_)))
    }

    fn edit(mut self, edit: impl FnOnce(&mut Problem)) -> Self {
        if let Self::Own(problem) = &mut self {
            edit(problem);
        }
        self
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        self.edit(|problem| problem.hint = Some(hint.into()))
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        self.edit(|problem| problem.detail = Some(detail.into()))
    }

    /// Says where in the user's input the error is.
    pub fn at(self, place: impl Display) -> Self {
        if let Self::Postgres(data) = self {
            crate::pg::guard::append_to_message(data, &format!(" at {place}"));
        }
        self.edit(|problem| problem.message = format!("{} at {place}", problem.message))
    }

    /// Gives PostgreSQL's complaint about a value a code of ours. Other errors stay as they are.
    pub fn recode_data(self, code: Code, hint: &str) -> Self {
        if let Self::Postgres(data) = self {
            crate::pg::guard::recode_data_exception(data, code.sqlstate() as i32, hint);
        }
        self
    }

    /// Hints at the most similar of `names`, if one is close.
    pub fn nearest(self, wanted: &str, names: impl IntoIterator<Item = String>) -> Self {
        let wanted: String = wanted.chars().take(128).flat_map(char::to_lowercase).collect();
        let similarity = |name: &str| {
            let name = name.to_lowercase().replace('"', "");
            let parts = [name.as_str(), name.rsplit('.').next().unwrap_or("")];
            parts.map(|part| strsim::normalized_damerau_levenshtein(&wanted, part)).into_iter().fold(0.0, f64::max)
        };
        match names
            .into_iter()
            .map(|name| (similarity(&name), name))
            .max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))
        {
            Some((score, name)) if score >= 0.5 => self.hint(format!("Did you mean {name}?")),
            _ => self,
        }
    }
}

impl From<chase_engine::Error> for Error {
    fn from(error: chase_engine::Error) -> Self {
        match error {
            chase_engine::Error::Store(inner) => {
                inner.downcast().map_or_else(|other| Self::Engine(chase_engine::Error::Store(other)), |own| *own)
            }
            other => Self::Engine(other),
        }
    }
}

impl From<Error> for chase_engine::Error {
    fn from(error: Error) -> Self {
        Self::Store(Box::new(error))
    }
}

impl From<SyntaxError> for Error {
    fn from(error: SyntaxError) -> Self {
        let code = match error.fault {
            Fault::Syntax => Code::Syntax,
            Fault::Unsupported => Code::Unsupported,
            Fault::TooLarge => Code::Limit,
        };
        code.error(error.to_string()).hint(error.hint)
    }
}
