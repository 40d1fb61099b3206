//! Text to and from the database's encoding, which pgrx takes to be UTF-8. Text is UTF-8 on this side.
//!
//! A SQL_ASCII database holds any bytes. Where they must be a `str`, each byte that is not UTF-8
//! stands as a character of the last private plane, and goes back as the byte that it was.

use std::borrow::Cow;
use std::ffi::{CStr, c_char};

use super::sys as pg_sys;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;
/// Plus a byte from 128 on, the character that stands for it.
const RAW_BYTES: u32 = 0x10FF00;

type Conversion = unsafe fn(*const c_char, i32, i32) -> *mut c_char;

#[inline]
fn convert(bytes: &[u8], function: Conversion) -> Cow<'_, [u8]> {
    // SAFETY: a plain read.
    let is_same = [UTF8, pg_sys::pg_enc::PG_SQL_ASCII as i32].contains(&unsafe { pg_sys::GetDatabaseEncoding() });
    if is_same { bytes.into() } else { convert_between(bytes, function) }
}

#[inline(never)]
fn convert_between(bytes: &[u8], function: Conversion) -> Cow<'_, [u8]> {
    if bytes.is_ascii() {
        return bytes.into();
    }
    // SAFETY: the function reads `bytes` alone, and returns them or a new C string.
    unsafe {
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

/// Whether [`to_utf8`] takes every text of this database.
pub fn is_lossless() -> bool {
    use pg_sys::pg_enc::{PG_LATIN1, PG_SQL_ASCII};
    // SAFETY: a plain read.
    [UTF8, PG_SQL_ASCII as i32, PG_LATIN1 as i32].contains(&unsafe { pg_sys::GetDatabaseEncoding() })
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
    if !holds_raw_bytes() || bytes.is_ascii() {
        // The strict check is several times as fast.
        return str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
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
    if !holds_raw_bytes() || text.is_ascii() {
        return text.as_bytes().into();
    }
    text.chars().flat_map(|c| raw_byte(c).map_or_else(|| c.to_string().into_bytes(), |byte| vec![byte])).collect()
}

pub(super) fn to_server(bytes: &[u8]) -> Cow<'_, [u8]> {
    convert(bytes, pg_sys::pg_any_to_server)
}

/// A copy in the current memory context.
pub(super) fn c_string(text: &str) -> *mut c_char {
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
pub(super) unsafe fn string(text: *const c_char) -> Option<String> {
    (!text.is_null()).then(|| decode(&to_utf8(unsafe { CStr::from_ptr(text) }.to_bytes())).into_owned())
}
