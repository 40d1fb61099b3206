//! The homomorphism table and the paper's choice of its most specific row (algorithm 2).

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{NullId, Term};

/// One column for each null of a block, one row for each homomorphism.
pub(crate) struct HomomorphismTable {
    pub nulls: Vec<NullId>,
    pub rows: Vec<Vec<Term>>,
}

impl HomomorphismTable {
    /// The first idempotent row with the most terms from outside the block; then, among the rows
    /// that have those terms too, the first with the fewest of the block's nulls.
    pub fn most_specific(&self) -> Option<usize> {
        let columns: FxHashMap<Term, usize> = self.nulls.iter().map(|null| Term::Null(*null)).zip(0..).collect();
        let outside = |term: &Term| !columns.contains_key(term);
        let idempotent = |row: &[Term]| row.iter().all(|term| columns.get(term).is_none_or(|at| row[*at] == *term));
        let rows = || self.rows.iter().enumerate().filter(|(_, row)| idempotent(row));

        let count_outside = |row: &[Term]| row.iter().filter(|term| outside(term)).count();
        let (_, best) = rows().min_by_key(|(_, row)| std::cmp::Reverse(count_outside(row)))?;
        let agrees = |row: &[Term]| best.iter().zip(row).all(|(term, other)| !outside(term) || term == other);
        let count_inside = |row: &[Term]| row.iter().filter(|term| !outside(term)).collect::<FxHashSet<_>>().len();
        rows().filter(|(_, row)| agrees(row)).min_by_key(|(_, row)| count_inside(row)).map(|(index, _)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Constants, Kind};

    /// The chosen row, counted from 1 as in the paper. A digit is a null; the block has the first ones.
    fn choice(rows: &[&str]) -> Option<usize> {
        let constants = Constants::default();
        let null = |number: usize| NullId::label(number as u64).unwrap();
        let term = |text: &str| match text.parse() {
            Ok(number) => Term::Null(null(number)),
            Err(_) => constants.intern(Kind(0), text.as_bytes(), b""),
        };
        let rows: Vec<Vec<Term>> = rows.iter().map(|row| row.split(' ').map(term).collect()).collect();
        let table = HomomorphismTable { nulls: (1..=rows[0].len()).map(null).collect(), rows };
        table.most_specific().map(|index| index + 1)
    }

    #[test]
    fn example_3_keeps_the_identity_because_a_swap_is_not_idempotent() {
        assert_eq!(choice(&["1 2", "2 1"]), Some(1));
        assert_eq!(choice(&["2 1"]), None);
    }

    #[test]
    fn example_4_takes_the_first_row_with_the_most_terms_from_outside() {
        assert_eq!(choice(&["1 2", "a 2", "a 3", "4 3"]), Some(3));
    }

    #[test]
    fn example_4_then_takes_the_row_with_the_fewest_nulls() {
        assert_eq!(choice(&["1 2 3", "1 2 2", "a 2 3", "a 2 2"]), Some(4));
    }
}
