//! The text of an everyday `numeric`, without a call of its output function.
//!
//! This is the short stored form, which `pg_upgrade` keeps fixed: a header of 16 bits, and digits to the base 10,000.

use smallvec::SmallVec;

const FORM: u16 = 0xC000;
const SHORT: u16 = 0x8000;
const NEGATIVE: u16 = 0x2000;
/// The header ends with six bits for the scale, and seven for the signed weight of the first digit.
const WEIGHT_BITS: u32 = 7;
const SCALE: u16 = 0x3F;
const POWERS: [u16; 4] = [1, 10, 100, 1000];

pub type Text = SmallVec<[u8; 32]>;

/// What `numeric_out` gives for the bytes after the length. `None` for the long form, NaN and the infinities.
pub fn text(bytes: &[u8]) -> Option<Text> {
    let (header, digits) = bytes.as_chunks().0.split_first()?;
    let header = Some(u16::from_ne_bytes(*header)).filter(|header| header & FORM == SHORT)?;
    let weight = isize::from((header << (u16::BITS - WEIGHT_BITS)) as i16 >> (u16::BITS - WEIGHT_BITS));
    let scale = (header >> WEIGHT_BITS & SCALE) as isize;
    let mut text = Text::new();
    if header & NEGATIVE != 0 {
        text.push(b'-');
    }
    let start = text.len();
    // Each power of ten, from the highest.
    for power in (-scale..4 * weight.max(0) + 4).rev() {
        let digit = usize::try_from(weight - power.div_euclid(4)).ok().and_then(|at| digits.get(at));
        let decimal = digit.map_or(0, |digit| u16::from_ne_bytes(*digit) / POWERS[power.rem_euclid(4) as usize] % 10);
        if power == -1 {
            text.push(b'.');
        }
        if decimal != 0 || power <= 0 || text.len() > start {
            text.push(b'0' + decimal as u8);
        }
    }
    Some(text)
}
