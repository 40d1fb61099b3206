//! Datums of types that are known only at run time, which pgrx's conversions cannot name.

use super::encoding::{c_string, decode, encode, string, to_server, to_utf8};
use super::error::Result;
use super::guard::catch;
use super::sys as pg_sys;
use super::{allocator, numeric};
use pgrx::pg_sys::{Datum, Oid};
use sha2::{Digest, Sha256};
use smallvec::{SmallVec, smallvec};
use std::borrow::Cow;
use std::ffi::c_char;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
    fn datum_image_eq(left: Datum, right: Datum, by_value: bool, length: i32) -> bool;
    fn OidInputFunctionCall(function: Oid, text: *mut c_char, parameter: Oid, typmod: i32) -> Datum;
}

/// # Safety
/// `datum` is text.
pub(super) unsafe fn to_string(datum: Datum) -> String {
    decode(&to_utf8(unsafe { bytes(datum) })).into_owned()
}

pub fn from_str(string: &str) -> Datum {
    text(&encode(string))
}

/// A value that knows its type.
#[derive(Clone, Copy)]
pub struct Typed {
    pub type_oid: Oid,
    pub datum: Datum,
}

impl Typed {
    fn layout(self) -> (bool, i32) {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typlenbyval(self.type_oid, &raw mut length, &raw mut by_value) };
        (by_value, length.into())
    }

    /// The bytes of a text or a uuid. Text is in UTF-8.
    pub fn with_bytes<T>(self, take: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: each arm reads the datum as its own type.
        match self.type_oid {
            pg_sys::TEXTOID => take(&to_utf8(unsafe { bytes(self.datum) })),
            pg_sys::UUIDOID => take(unsafe { &*self.datum.cast_mut_ptr::<[u8; 16]>() }),
            other => unreachable!("type {other:?} is not read as bytes"),
        }
    }

    /// Whether it is a text that is compressed or out of line, as no short one is.
    pub fn is_toasted_text(self) -> bool {
        // SAFETY: the type is checked.
        self.type_oid == pg_sys::TEXTOID && unsafe { is_toasted(self.datum) }
    }

    /// The bytes of any other text, in the database's encoding.
    pub fn with_short_text<T>(self, take: impl FnOnce(&[u8]) -> T) -> Option<T> {
        // SAFETY: the type is checked.
        unsafe {
            let is_short = self.type_oid == pg_sys::TEXTOID && !is_toasted(self.datum);
            is_short.then(|| take(pgrx::varlena_to_byte_slice(self.datum.cast_mut_ptr())))
        }
    }

    pub fn output(self) -> String {
        // SAFETY: the datum is of this type.
        unsafe { output(self.type_oid, self.datum) }
    }

    /// Shows the [output](Self::output) of a numeric to `take`.
    pub fn with_digits<T>(self, take: impl FnOnce(&[u8]) -> T) -> T {
        assert_eq!(self.type_oid, pg_sys::NUMERICOID);
        // SAFETY: the type is checked.
        let text = numeric::text(unsafe { bytes(self.datum) });
        take(&text.unwrap_or_else(|| self.output().into_bytes().into()))
    }

    /// Shows `take` all bytes of the value, neither compressed nor out of line.
    pub fn with_image<T>(self, take: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: each arm reads the datum as its type lays it out.
        match self.layout() {
            (true, _) => take(&self.datum.value().to_ne_bytes()),
            (false, length @ 0..) => {
                take(unsafe { std::slice::from_raw_parts(self.datum.cast_mut_ptr(), length as usize) })
            }
            (false, _) => take(unsafe { bytes(self.datum) }),
        }
    }

    /// The value whose [image](Self::with_image) this is, in the current memory context.
    pub fn from_image(type_oid: Oid, image: &[u8]) -> Self {
        let datum = match (Self { type_oid, datum: 0.into() }).layout() {
            (true, _) => usize::from_ne_bytes(image.try_into().expect("the image is a datum")).into(),
            (false, 0..) => copy(image),
            (false, _) => varlena(image),
        };
        Self { type_oid, datum }
    }

    /// A copy in the current memory context.
    pub fn copied(self) -> Self {
        let (by_value, length) = self.layout();
        // SAFETY: the datum is of this type.
        Self {
            datum: unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(self.datum, by_value, length)) },
            ..self
        }
    }

    /// Whether both have the same type and bytes, which needs no equality operator.
    pub fn is(self, other: Self) -> bool {
        let (by_value, length) = self.layout();
        // SAFETY: both are of this type.
        self.type_oid == other.type_oid
            && unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| datum_image_eq(self.datum, other.datum, by_value, length))
            }
    }
}

fn varlena(bytes: &[u8]) -> Datum {
    let size = bytes.len().saturating_add(pg_sys::VARHDRSZ);
    // SAFETY: there is room for the header and the bytes, and `palloc` refuses a size that the header could not hold.
    unsafe {
        let value = pg_sys::palloc(size).cast::<u8>();
        pgrx::set_varsize_4b(value.cast(), size as i32);
        value.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        value.into()
    }
}

/// The values and the null flags, as PostgreSQL takes them.
pub(super) fn split(items: &[Option<Datum>]) -> (SmallVec<[Datum; 8]>, SmallVec<[bool; 8]>) {
    let (mut values, mut nulls): (SmallVec<_>, SmallVec<_>) =
        (smallvec![Datum::from(0); items.len()], smallvec![true; items.len()]);
    for ((value, is_null), item) in values.iter_mut().zip(&mut nulls).zip(items) {
        (*value, *is_null) = (item.unwrap_or(*value), item.is_none());
    }
    (values, nulls)
}

/// Lends `work` the bytes as a bytea.
pub fn with_bytea<T>(bytes: &[u8], work: impl FnOnce(Datum) -> T) -> T {
    lend(varlena(bytes), work)
}

/// The same for a text.
pub fn with_text<T>(string: &str, work: impl FnOnce(Datum) -> T) -> T {
    lend(from_str(string), work)
}

/// The same for the bytes as they are, at an aligned address.
pub(super) fn with_copy<T>(bytes: &[u8], work: impl FnOnce(Datum) -> T) -> T {
    lend(copy(bytes), work)
}

fn copy(bytes: &[u8]) -> Datum {
    // SAFETY: there is room for the bytes.
    unsafe {
        let copy = pg_sys::palloc(bytes.len()).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.into()
    }
}

fn lend<T>(datum: Datum, work: impl FnOnce(Datum) -> T) -> T {
    let result = work(datum);
    // SAFETY: just allocated, and only lent.
    unsafe { pg_sys::pfree(datum.cast_mut_ptr()) };
    result
}

pub fn text(bytes: &[u8]) -> Datum {
    varlena(&to_server(bytes))
}

/// The longest text that is its own key. An index of 32 keys still fits a b-tree.
const SHORT_TEXT: usize = 72;

pub(super) fn is_own_key(text: &[u8]) -> bool {
    text.len() <= SHORT_TEXT
}

/// What our indexes hold of a text, as a bytea: itself if it is short, and else its start and its SHA-256.
/// Keys are equal exactly where the texts are, and those of neighbours are neighbours.
pub fn text_key(text: Typed) -> Datum {
    assert_eq!(text.type_oid, pg_sys::TEXTOID);
    // SAFETY: the type is checked.
    let (plain, bytes) = unsafe {
        let plain = detoasted(text.datum);
        (plain, pgrx::varlena_to_byte_slice(plain))
    };
    if is_own_key(bytes) {
        return plain.into();
    }
    let digest = Sha256::digest(bytes);
    varlena(&[&bytes[..SHORT_TEXT + 1 - digest.len()], &digest[..]].concat())
}

/// # Safety
/// `datum` is of a variable-length type, and the result is used before its memory is freed.
pub(super) unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    let bytes = unsafe { pgrx::varlena_to_byte_slice(detoasted(datum)) };
    allocator::expect_value(bytes.len());
    bytes
}

/// The same, but not in the current memory context.
///
/// # Safety
/// `datum` is of a variable-length type, and outlives the result.
pub(super) unsafe fn lasting_bytes<'a>(datum: Datum) -> Cow<'a, [u8]> {
    unsafe {
        match is_toasted(datum) {
            true => lend(detoasted(datum).into(), |plain| bytes(plain).to_vec()).into(),
            false => bytes(datum).into(),
        }
    }
}

/// # Safety
/// `datum` is of a variable-length type.
unsafe fn is_toasted(datum: Datum) -> bool {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    unsafe { pgrx::varatt_is_1b_e(value) || !(pgrx::varatt_is_1b(value) || pgrx::varatt_is_4b_u(value)) }
}

/// # Safety
/// As for [`is_toasted`].
unsafe fn detoasted(datum: Datum) -> *mut pg_sys::varlena {
    unsafe {
        if is_toasted(datum) { pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr()) } else { datum.cast_mut_ptr() }
    }
}

/// Parses text as SQL would for a column of this type.
pub fn input(type_oid: Oid, typmod: i32, text: &str) -> Result<Datum> {
    let (mut function, mut parameter, text) = (Oid::INVALID, Oid::INVALID, c_string(text));
    // SAFETY: the function is the type's own, and the closure owns nothing.
    unsafe {
        pg_sys::getTypeInputInfo(type_oid, &raw mut function, &raw mut parameter);
        with_array_nulls(|| catch(|| OidInputFunctionCall(function, text, parameter, typmod)))
    }
}

/// Has `NULL` in an array's text mean SQL NULL, as PostgreSQL prints it, whatever `array_nulls` says. `read` must return.
pub(super) fn with_array_nulls<T>(read: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread, and this is a plain flag.
    unsafe {
        let before = (&raw mut pg_sys::Array_nulls).replace(true);
        let result = read();
        pg_sys::Array_nulls = before;
        result
    }
}

/// # Safety
/// `datum` is of the given type.
pub(super) unsafe fn output(type_oid: Oid, datum: Datum) -> String {
    let (mut function, mut varlena) = (Oid::INVALID, false);
    unsafe {
        // One that every update may need is spared the look at the catalog.
        match type_oid {
            pg_sys::REGCLASSOID => function = pg_sys::F_REGCLASSOUT.into(),
            _ => pg_sys::getTypeOutputInfo(type_oid, &raw mut function, &raw mut varlena),
        }
        let text = pg_sys::OidOutputFunctionCall(function, datum);
        allocator::expect_value(std::ffi::CStr::from_ptr(text).count_bytes());
        let copy = string(text).unwrap_or_default();
        pg_sys::pfree(text.cast());
        copy
    }
}

/// Invalid if the type has no array, as an array has none.
pub fn array_type(element: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_array_type(element) }
}

pub fn array(element: Oid, items: &[Option<Datum>]) -> Datum {
    array_of_shape(element, items, &[items.len() as i32], &[1])
}

/// With the length and the lower bound of each dimension.
pub(super) fn array_of_shape(element: Oid, items: &[Option<Datum>], lengths: &[i32], lower_bounds: &[i32]) -> Datum {
    let (mut values, mut nulls) = split(items);
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (dimensions, [lengths, lower]) =
        (lengths.len() as i32, [lengths, lower_bounds].map(|it| it.as_ptr().cast_mut()));
    // SAFETY: callers make the items for this element type and this shape, which is only read.
    unsafe {
        pg_sys::get_typlenbyvalalign(element, &raw mut length, &raw mut by_value, &raw mut align);
        let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::construct_md_array(values, nulls, dimensions, lengths, lower, element, length.into(), by_value, align)
            .into()
    }
}

/// A date or timestamp in ISO 8601, in UTC, whatever the session's settings.
pub fn iso_8601(type_oid: Oid, value: i64) -> String {
    // SAFETY: with no buffer given, the function allocates one; these types are passed by value.
    unsafe { string(pg_sys::JsonEncodeDateTime(std::ptr::null_mut(), value.into(), type_oid, &0)).unwrap_or_default() }
}
