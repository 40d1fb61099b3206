//! Datums to and from Rust. Text is UTF-8 on this side, whatever the database's encoding.
//!
//! A SQL_ASCII database holds any bytes. Where they must be a `str`, each byte that is not UTF-8
//! stands as a character of the last private plane, and goes back as the byte that it was.

use super::guard::catch;
use crate::error::{Error, Result};
use pgrx::pg_sys::{self, Datum, Oid};
use std::borrow::Cow;
use std::ffi::{CStr, c_char};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;
/// Plus a byte from 128 on, the character that stands for it.
const RAW_BYTES: u32 = 0x10FF00;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
    fn datum_image_eq(left: Datum, right: Datum, by_value: bool, length: i32) -> bool;
    fn OidInputFunctionCall(function: Oid, text: *mut c_char, parameter: Oid, typmod: i32) -> Datum;
}

/// Allocations inside `work` are freed after it.
pub fn scratch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the context is private, and no pointer into it is returned.
    unsafe {
        let (least, first, most) =
            (pg_sys::ALLOCSET_DEFAULT_MINSIZE, pg_sys::ALLOCSET_DEFAULT_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE);
        let outer = pg_sys::CurrentMemoryContext;
        let inner =
            pg_sys::AllocSetContextCreateInternal(outer, c"chase_update".as_ptr(), least as _, first as _, most as _);
        pg_sys::CurrentMemoryContext = inner;
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        if !Error::needs_abort(&result) {
            pg_sys::MemoryContextDelete(inner);
        }
        result
    }
}

fn convert(bytes: &[u8], function: unsafe fn(*const c_char, i32, i32) -> *mut c_char) -> Cow<'_, [u8]> {
    // SAFETY: the function reads `bytes` alone, and returns them or a new C string.
    unsafe {
        if bytes.is_ascii() || [UTF8, pg_sys::pg_enc::PG_SQL_ASCII as i32].contains(&pg_sys::GetDatabaseEncoding()) {
            return bytes.into();
        }
        let converted = function(bytes.as_ptr().cast(), bytes.len() as i32, UTF8);
        if converted.cast_const() == bytes.as_ptr().cast() {
            bytes.into()
        } else {
            CStr::from_ptr(converted).to_bytes().to_vec().into()
        }
    }
}

pub fn to_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    let converted = convert(bytes, pg_sys::pg_server_to_any);
    // Some East Asian encodings have two characters for one of Unicode's.
    // SAFETY: a plain read.
    if matches!(converted, Cow::Owned(_))
        && unsafe { pg_sys::pg_database_encoding_max_length() } > 1
        && to_server(&converted) != bytes
    {
        let shown = &bytes[..bytes.len().min(40)];
        let message = format!("the text \"{}\" does not survive conversion to UTF8", shown.escape_ascii());
        pgrx::ereport!(ERROR, pgrx::PgSqlErrorCode::ERRCODE_UNTRANSLATABLE_CHARACTER, message);
    }
    converted
}

fn holds_raw_bytes() -> bool {
    // SAFETY: a plain read.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_SQL_ASCII as i32 }
}

fn raw_byte(c: char) -> Option<u8> {
    u8::try_from(u32::from(c).checked_sub(RAW_BYTES)?).ok().filter(|byte| !byte.is_ascii())
}

/// What [`to_utf8`] gave, as a string.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if bytes.is_ascii() || !holds_raw_bytes() {
        return String::from_utf8_lossy(bytes);
    }
    let stand_for = |byte: u8| char::from_u32(RAW_BYTES + u32::from(byte));
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match raw_byte(c) {
                Some(_) => text.extend(c.to_string().bytes().filter_map(stand_for)),
                None => text.push(c),
            }
        }
        text.extend(chunk.invalid().iter().copied().filter_map(stand_for));
    }
    text.into()
}

/// Undoes [`decode`].
pub fn encode(text: &str) -> Cow<'_, [u8]> {
    if text.is_ascii() || !holds_raw_bytes() {
        return text.as_bytes().into();
    }
    text.chars().flat_map(|c| raw_byte(c).map_or_else(|| c.to_string().into_bytes(), |byte| vec![byte])).collect()
}

/// # Safety
/// `datum` is text.
pub unsafe fn to_string(datum: Datum) -> String {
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

fn to_server(bytes: &[u8]) -> Cow<'_, [u8]> {
    convert(bytes, pg_sys::pg_any_to_server)
}

/// A copy in the current memory context.
pub fn c_string(text: &str) -> *mut c_char {
    let encoded = encode(text);
    let bytes = to_server(&encoded);
    // SAFETY: the allocation is zeroed and one byte longer than what is copied.
    unsafe {
        let copy = pg_sys::palloc0(bytes.len() + 1).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.cast()
    }
}

/// # Safety
/// `text` is null or a C string.
pub unsafe fn string(text: *const c_char) -> Option<String> {
    (!text.is_null()).then(|| decode(&to_utf8(unsafe { CStr::from_ptr(text) }.to_bytes())).into_owned())
}

fn varlena(bytes: &[u8]) -> Datum {
    // SAFETY: exactly `bytes` is read.
    unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32).into() }
}

/// Lends `work` the bytes as a bytea.
pub fn with_bytea<T>(bytes: &[u8], work: impl FnOnce(Datum) -> T) -> T {
    let datum = varlena(bytes);
    let result = work(datum);
    // SAFETY: allocated just above, and only lent.
    unsafe { pg_sys::pfree(datum.cast_mut_ptr()) };
    result
}

pub fn text(bytes: &[u8]) -> Datum {
    varlena(&to_server(bytes))
}

/// # Safety
/// `datum` is of a variable-length type, and the result is used before its memory is freed.
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    unsafe { pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())) }
}

/// Parses text as SQL would for a column of this type.
pub fn input(type_oid: Oid, typmod: i32, text: &str) -> Result<Datum> {
    let (mut function, mut parameter, text) = (Oid::INVALID, Oid::INVALID, c_string(text));
    // SAFETY: the function is the type's own, and the closure owns nothing.
    unsafe {
        pg_sys::getTypeInputInfo(type_oid, &raw mut function, &raw mut parameter);
        catch(|| OidInputFunctionCall(function, text, parameter, typmod))
    }
}

/// # Safety
/// `datum` is of the given type.
pub unsafe fn output(type_oid: Oid, datum: Datum) -> String {
    let (mut function, mut varlena) = (Oid::INVALID, false);
    unsafe {
        pg_sys::getTypeOutputInfo(type_oid, &raw mut function, &raw mut varlena);
        let text = pg_sys::OidOutputFunctionCall(function, datum);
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
    let mut values: Vec<Datum> = items.iter().map(|item| item.unwrap_or(Datum::from(0))).collect();
    let mut nulls: Vec<bool> = items.iter().map(Option::is_none).collect();
    let (mut length, mut by_value, mut align, mut count, mut lower) = (0, false, 0, items.len() as i32, 1);
    // SAFETY: both lists have `count` items, which callers make for this element type.
    unsafe {
        pg_sys::get_typlenbyvalalign(element, &raw mut length, &raw mut by_value, &raw mut align);
        let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::construct_md_array(
            values,
            nulls,
            1,
            &raw mut count,
            &raw mut lower,
            element,
            length.into(),
            by_value,
            align,
        )
        .into()
    }
}

/// A fixed-size value that is passed by reference.
pub fn boxed<T: Copy>(value: T) -> Datum {
    // SAFETY: `palloc` aligns for any type.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer.into()
    }
}

/// A date or timestamp in ISO 8601, in UTC, whatever the session's settings.
pub fn iso_8601(type_oid: Oid, value: i64) -> String {
    // SAFETY: with no buffer given, the function allocates one; these types are passed by value.
    unsafe { string(pg_sys::JsonEncodeDateTime(std::ptr::null_mut(), value.into(), type_oid, &0)).unwrap_or_default() }
}
