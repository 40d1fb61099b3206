//! Tokens. Pasted text brings byte-order marks, odd spaces and curly quotes; they read as plain ones.

use logos::{Lexer, Logos};

use crate::Test;

#[derive(Logos, Clone, Copy, Debug, PartialEq, Eq)]
#[logos(skip r"[\s\u{FEFF}\u{200B}-\u{200F}\u{2060}\u{1A}]")]
pub(super) enum Token {
    #[token("--", rest_of_line)]
    #[token("%", rest_of_line)]
    #[token("#", rest_of_line)]
    #[token("/*", block_comment)]
    Comment,
    #[regex(r"[\p{XID_Start}_]", word)]
    Word,
    #[token("?", word)]
    Variable,
    #[regex("[0-9]", number)]
    Number,
    #[token("'", |lexer| quoted(lexer, &['\'']))]
    #[regex("[‘’]", |lexer| quoted(lexer, &['’', '\'']))]
    Single,
    #[token("\"", |lexer| quoted(lexer, &['"']))]
    #[regex("[“”„]", |lexer| quoted(lexer, &['”', '“', '"']))]
    Double,
    #[token("->")]
    #[token("→")]
    Implies,
    #[token("<-")]
    #[token("←")]
    #[token(":-")]
    If,
    #[regex("[-−–]")]
    Minus,
    #[token("(")]
    Open,
    #[token(")")]
    Close,
    #[token("[")]
    OpenMark,
    #[token("]")]
    CloseMark,
    #[token(",")]
    Comma,
    #[token(":")]
    Colon,
    #[token(".")]
    Dot,
    #[token(";")]
    Semicolon,
    #[regex("==?", |_| Test::Equal)]
    #[regex("<>|!=|≠", |_| Test::Unequal)]
    #[token("<", |_| Test::Less)]
    #[regex("<=|≤", |_| Test::AtMost)]
    #[token(">", |_| Test::Greater)]
    #[regex(">=|≥", |_| Test::AtLeast)]
    Compares(Test),
    #[token("⊥")]
    Bottom,
    #[regex(r"[!¬~]|\\\+")]
    Not,
    #[regex("[|∨]")]
    Or,
    Unknown,
    End,
}

// Long tokens are scanned by these loops: the generated matcher may recurse on each character.
fn take_while(lexer: &mut Lexer<Token>, keep: impl Fn(char) -> bool) {
    let rest = lexer.remainder();
    lexer.bump(rest.find(|c| !keep(c)).unwrap_or(rest.len()));
}

fn rest_of_line(lexer: &mut Lexer<Token>) {
    take_while(lexer, |c| !matches!(c, '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}'));
}

fn block_comment(lexer: &mut Lexer<Token>) -> bool {
    lexer.remainder().find("*/").map(|end| lexer.bump(end + 2)).is_some()
}

fn word(lexer: &mut Lexer<Token>) {
    take_while(lexer, |c| unicode_ident::is_xid_continue(c) && !matches!(c, '\u{200C}' | '\u{200D}') || c == '$');
}

fn number(lexer: &mut Lexer<Token>) {
    take_while(lexer, |c| c.is_ascii_digit());
    for starts in [&["."][..], &["e", "E", "e+", "E+", "e-", "E-"]] {
        let digits_follow = |start: &&&str| {
            lexer.remainder().strip_prefix(**start).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
        };
        if let Some(start) = starts.iter().find(digits_follow) {
            lexer.bump(start.len());
            take_while(lexer, |c| c.is_ascii_digit());
        }
    }
}

/// A closing quote that is doubled stands for itself. A curly one inside a word is an apostrophe.
fn quoted(lexer: &mut Lexer<Token>, closers: &[char]) -> bool {
    let mut rest = lexer.remainder().char_indices().peekable();
    while let Some((at, c)) = rest.next() {
        let apostrophe = closers.len() > 1 && rest.peek().is_some_and(|next| next.1.is_alphanumeric());
        if closers.contains(&c) && !apostrophe && rest.next_if(|next| next.1 == c).is_none() {
            lexer.bump(at + c.len_utf8());
            return true;
        }
    }
    false
}

/// The text between the quotes of a token.
pub(super) fn unquote(token: &str) -> String {
    let mut inner = token.chars();
    inner.next();
    let close = inner.next_back().unwrap_or('\'');
    inner.as_str().replace(&format!("{close}{close}"), &close.to_string())
}
