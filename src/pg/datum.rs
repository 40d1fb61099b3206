//! A borrowed datum of a type that is known only at run time, which pgrx's conversions cannot name.
//!
//! Safe code gets one only from a row, an argument or an [`Owned`](crate::pg::owned::Owned), and cannot keep it longer than that.

use std::marker::PhantomData;

use pgrx::pg_sys::{Datum, Oid};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::encoding::{c_string, decode, string, to_utf8};
use super::error::Result;
use super::guard::catch;
use super::{allocator, sys as pg_sys};

#[derive(Clone, Copy)]
pub struct Typed<'a> {
    type_oid: Oid,
    datum: Datum,
    owner: PhantomData<&'a [u8]>,
}

/// How the values of a type are stored.
pub(super) enum Storage {
    ByValue,
    Fixed(usize),
    Varlena,
}

pub(super) fn storage(type_oid: Oid) -> Storage {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_typlenbyval(type_oid, &raw mut length, &raw mut by_value) };
    match length {
        _ if by_value => Storage::ByValue,
        0.. => Storage::Fixed(length as usize),
        -1 => Storage::Varlena,
        _ => unreachable!("no column holds a C string"),
    }
}

/// Ties the bytes of a value to its type. See [`Typed::image`].
pub(super) fn seal(type_oid: Oid, bytes: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(bytes, type_oid.to_u32().into()).to_ne_bytes()
}

impl<'a> Typed<'a> {
    /// # Safety
    /// The datum is a value of this type, and stays valid for `'a`.
    pub(super) unsafe fn new(type_oid: Oid, datum: Datum) -> Self {
        Self { type_oid, datum, owner: PhantomData }
    }

    pub fn type_oid(self) -> Oid {
        self.type_oid
    }

    pub(super) fn datum(self) -> Datum {
        self.datum
    }

    /// The bits of a value that is passed by value, such as an integer.
    pub fn bits(self) -> usize {
        self.datum.value()
    }

    /// The value of a domain as one of its base type. Any other stays as it is.
    pub fn of_base_type(self) -> Self {
        // SAFETY: a catalog lookup.
        Self { type_oid: unsafe { pg_sys::getBaseType(self.type_oid) }, ..self }
    }

    pub(super) fn is_text(self) -> bool {
        [pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(&self.type_oid)
    }

    /// Shows `take` the bytes of a uuid, or those of a text in UTF-8.
    pub fn with_bytes<T>(self, take: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: each branch reads the datum as its own type.
        if self.is_text() {
            take(&to_utf8(unsafe { bytes(self.datum) }))
        } else {
            assert_eq!(self.type_oid, pg_sys::UUIDOID);
            take(unsafe { &*self.datum.cast_mut_ptr::<[u8; 16]>() })
        }
    }

    /// The bytes of a text in the database's encoding, unless it is compressed or out of line, as no short text is.
    pub fn short_text(self) -> Option<&'a [u8]> {
        // SAFETY: the type is checked.
        unsafe {
            (self.is_text() && !is_toasted(self.datum)).then(|| pgrx::varlena_to_byte_slice(self.datum.cast_mut_ptr()))
        }
    }

    /// What the type's output function returns.
    pub fn output(self) -> String {
        // SAFETY: the datum is of this type.
        unsafe { output(self.type_oid, self.datum) }
    }

    /// Shows `take` all bytes of the value, neither compressed nor out of line.
    pub(super) fn with_stored_bytes<T>(self, take: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: each arm reads the datum as its type stores it.
        match storage(self.type_oid) {
            Storage::ByValue => take(&self.bits().to_ne_bytes()),
            Storage::Fixed(length) => take(unsafe { std::slice::from_raw_parts(self.datum.cast_mut_ptr(), length) }),
            Storage::Varlena => take(unsafe { bytes(self.datum) }),
        }
    }

    /// The value as bytes that the engine can keep. They end in a checksum, so that
    /// [`Owned::from_image`](crate::pg::owned::Owned::from_image) takes no other bytes for a value of this type.
    pub fn image(self) -> Vec<u8> {
        self.with_stored_bytes(|bytes| [bytes, &seal(self.type_oid, bytes)].concat())
    }
}

/// # Safety
/// `datum` is text.
pub(super) unsafe fn to_string(datum: Datum) -> String {
    decode(&to_utf8(unsafe { bytes(datum) })).into_owned()
}

/// # Safety
/// `datum` is of a variable-length type, and the result is used before its memory is freed.
pub(super) unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    let bytes = unsafe {
        let plain = if is_toasted(datum) {
            pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())
        } else {
            datum.cast_mut_ptr()
        };
        pgrx::varlena_to_byte_slice(plain)
    };
    allocator::expect_value(bytes.len());
    bytes
}

/// # Safety
/// `datum` is of a variable-length type.
unsafe fn is_toasted(datum: Datum) -> bool {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    unsafe { pgrx::varatt_is_1b_e(value) || !(pgrx::varatt_is_1b(value) || pgrx::varatt_is_4b_u(value)) }
}

/// The values and the null flags, as PostgreSQL takes them.
pub(super) fn split(items: impl IntoIterator<Item = Option<Datum>>) -> (SmallVec<[Datum; 8]>, SmallVec<[bool; 8]>) {
    items.into_iter().map(|item| (item.unwrap_or(Datum::from(0)), item.is_none())).unzip()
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

/// Parses text as SQL would for a column of this type. The result is in the current memory context.
pub(super) fn input(type_oid: Oid, typmod: i32, text: &str) -> Result<Datum> {
    unsafe extern "C-unwind" {
        fn OidInputFunctionCall(function: Oid, text: *mut std::ffi::c_char, parameter: Oid, typmod: i32) -> Datum;
    }
    let (mut function, mut parameter, text) = (Oid::INVALID, Oid::INVALID, c_string(text));
    // SAFETY: the function is the type's own, and the closure owns nothing.
    unsafe {
        pg_sys::getTypeInputInfo(type_oid, &raw mut function, &raw mut parameter);
        with_array_nulls(|| catch(|| OidInputFunctionCall(function, text, parameter, typmod)))
    }
}

/// # Safety
/// `datum` is of the given type.
pub(super) unsafe fn output(type_oid: Oid, datum: Datum) -> String {
    let (mut function, mut varlena) = (Oid::INVALID, false);
    unsafe {
        pg_sys::getTypeOutputInfo(type_oid, &raw mut function, &raw mut varlena);
        let text = pg_sys::OidOutputFunctionCall(function, datum);
        allocator::expect_value(std::ffi::CStr::from_ptr(text).count_bytes());
        let copy = string(text).unwrap_or_default();
        pg_sys::pfree(text.cast());
        copy
    }
}

/// An array in the current memory context, with the length and the lower bound of each dimension.
///
/// # Safety
/// The items are of the element type, and as many as the lengths say.
pub(super) unsafe fn array(element: Oid, items: &[Option<Datum>], lengths: &[i32], lower_bounds: &[i32]) -> Datum {
    let (mut values, mut nulls) = split(items.iter().copied());
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (dimensions, [lengths, lower]) =
        (lengths.len() as i32, [lengths, lower_bounds].map(|it| it.as_ptr().cast_mut()));
    unsafe {
        pg_sys::get_typlenbyvalalign(element, &raw mut length, &raw mut by_value, &raw mut align);
        let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::construct_md_array(values, nulls, dimensions, lengths, lower, element, length.into(), by_value, align)
            .into()
    }
}

/// A date or timestamp in ISO 8601, in UTC, whatever the session's settings.
pub fn iso_8601(type_oid: Oid, value: i64) -> String {
    assert!([pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&type_oid));
    // SAFETY: with no buffer given, the function allocates one; these types are passed by value.
    unsafe { string(pg_sys::JsonEncodeDateTime(std::ptr::null_mut(), value.into(), type_oid, &0)).unwrap_or_default() }
}
