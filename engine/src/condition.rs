//! Comparisons in a body. One holds only between constants, except that a null equals itself.

use crate::instance::Instance;
use crate::join::Binding;
use crate::{Result, Store, Term, Variable};
use std::cmp::Ordering;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Test {
    pub fn symbol(self) -> &'static str {
        ["=", "<>", "<", "<=", ">", ">="][self as usize]
    }

    /// Whether it needs more of a type than its equality.
    pub fn orders(self) -> bool {
        !matches!(self, Self::Equal | Self::Unequal)
    }

    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::Unequal => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Condition<Side = Variable> {
    pub test: Test,
    pub sides: [Side; 2],
    /// Which of a type's orders applies. The store decides what the numbers mean.
    pub collation: u32,
}

impl Condition {
    /// True as well while a side is not bound.
    pub(crate) fn may_hold<S: Store>(&self, instance: &mut Instance<S>, binding: &Binding) -> Result<bool> {
        let [Some(left), Some(right)] = self.sides.map(|side| binding[side].term()) else { return Ok(true) };
        let (Term::Constant(first), Term::Constant(second)) = (left, right) else {
            return Ok(self.test == Test::Equal && left == right && left != Term::Blank);
        };
        if first == second || !self.test.orders() {
            return Ok(self.test.accepts(if first == second { Ordering::Equal } else { Ordering::Less }));
        }
        let (constants, store) = (instance.constants, &mut instance.store);
        let order = constants.read(first, |kind, left| {
            constants.read(second, |_, right| store.compare(kind, self.collation, [left, right]))
        });
        Ok(self.test.accepts(order?))
    }
}
