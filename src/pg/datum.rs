//! Datums to and from Rust. Text is UTF-8 on this side, whatever the database's encoding.

use super::guard::catch;
use crate::error::Result;
use pgrx::pg_sys::{self, Datum, Oid};
use std::borrow::Cow;
use std::ffi::{CStr, c_char};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

unsafe extern "C-unwind" {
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
        if result.is_ok() {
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
    convert(bytes, pg_sys::pg_server_to_any)
}

fn to_server(bytes: &[u8]) -> Cow<'_, [u8]> {
    convert(bytes, pg_sys::pg_any_to_server)
}

/// A copy in the current memory context.
pub fn c_string(text: &str) -> *mut c_char {
    let bytes = to_server(text.as_bytes());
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
    (!text.is_null())
        .then(|| String::from_utf8_lossy(&to_utf8(unsafe { CStr::from_ptr(text) }.to_bytes())).into_owned())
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
