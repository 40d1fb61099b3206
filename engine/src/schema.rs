//! What the engine knows about a relation.

/// How a column stores what is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unknowns {
    Label,
    /// SQL NULL. `chosen` if the user asked for it, which lets rows fold through it.
    Blank {
        chosen: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub unknowns: Unknowns,
    pub nullable: bool,
}

impl Column {
    pub fn holds_labels(&self) -> bool {
        self.unknowns == Unknowns::Label
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relation {
    pub columns: Vec<Column>,
    /// The unique keys, each a list of columns.
    pub keys: Vec<Vec<usize>>,
    /// Whether rows hold data outside the relation's columns.
    pub partial: bool,
}
