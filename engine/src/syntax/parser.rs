//! Reads constraints and queries. The grammar has no nesting, so nothing here recurses.

use super::lexer::{Token, unquote};
use super::{Argument, Atom, Constraint, Fault, MOST_ATOMS, MOST_TEXT_BYTES, Name, Position, Query, SyntaxError, Term};
use logos::Logos;

type Result<T> = std::result::Result<T, SyntaxError>;

const CONSTRAINT: &str = "A constraint looks like this: name: a(X, Y), b(Y) -> c(X, Z).";
const QUERY: &str = "A query looks like this: q(X) <- a(X, Y), b(Y).";
const ONLY_ATOMS: &str =
    "Only atoms, joined by commas, can stand here. Repeat a variable or write a constant for equality.";

pub fn parse_constraints(text: &str) -> Result<Vec<Constraint>> {
    Parser::new(text, CONSTRAINT)?.statements(Parser::constraint)
}

pub fn parse_queries(text: &str) -> Result<Vec<Query>> {
    Parser::new(text, QUERY)?.statements(Parser::query)
}

/// Reads text that is one SQL name, with or without a schema.
pub fn parse_name(text: &str) -> Option<Name> {
    let mut parser = Parser::new(text, "").ok()?;
    let name = parser.name().ok()?;
    (parser.peek(0) == Token::End && !parser.commented).then_some(name)
}

pub(super) fn is_bare_variable(name: &str) -> bool {
    let mut lexer = Token::lexer(name);
    name != "_" && lexer.next() == Some(Ok(Token::Word)) && lexer.slice() == name
}

#[derive(Clone, Copy)]
struct Lexeme<'t> {
    token: Token,
    text: &'t str,
    start: usize,
    position: Position,
}

struct Parser<'t> {
    source: &'t str,
    lexemes: Vec<Lexeme<'t>>,
    at: usize,
    example: &'static str,
    commented: bool,
    /// The statement has `?x` variables, so its bare words are constants.
    sigils: bool,
}

impl<'t> Parser<'t> {
    fn new(source: &'t str, example: &'static str) -> Result<Self> {
        let mut position = Position { line: 1, column: 1 };
        if source.len() > MOST_TEXT_BYTES {
            let message = format!("more than {} MB of text", MOST_TEXT_BYTES >> 20);
            return Err(SyntaxError {
                fault: Fault::TooLarge,
                message,
                hint: "Send it in several calls.".into(),
                position,
            });
        }
        let (mut lexemes, mut counted, mut previous, mut commented) = (Vec::new(), 0, ' ', false);
        for (token, span) in Token::lexer(source).spanned().chain([(Ok(Token::End), source.len()..source.len())]) {
            let start = (0..=span.start).rev().find(|at| source.is_char_boundary(*at)).unwrap_or(0);
            for c in source[counted..start].chars() {
                match (std::mem::replace(&mut previous, c), c) {
                    ('\r', '\n') | (_, '\u{FEFF}') => {}
                    (_, '\n' | '\r') => position = Position { line: position.line + 1, column: 1 },
                    _ => position.column += 1,
                }
            }
            counted = start;
            match token {
                Ok(Token::Comment) => commented = true,
                Ok(token) => lexemes.push(Lexeme { token, text: &source[span], start, position }),
                Err(()) => {
                    lexemes.push(Lexeme { token: Token::Unknown, text: &source[start..], start, position });
                    break;
                }
            }
        }
        Ok(Self { source, lexemes, at: 0, example, commented, sigils: false })
    }

    fn ahead(&self, count: usize) -> Lexeme<'t> {
        self.lexemes[(self.at + count).min(self.lexemes.len() - 1)]
    }

    fn peek(&self, count: usize) -> Token {
        self.ahead(count).token
    }

    fn take(&mut self) -> Lexeme<'t> {
        let lexeme = self.ahead(0);
        self.at += 1;
        lexeme
    }

    fn eat(&mut self, token: Token) -> bool {
        let found = self.peek(0) == token;
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, token: Token, wanted: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { Err(self.unexpected(wanted)) }
    }

    fn error(&self, fault: Fault, message: impl Into<String>, hint: &str) -> SyntaxError {
        SyntaxError { fault, message: message.into(), hint: hint.into(), position: self.ahead(0).position }
    }

    fn unexpected(&self, wanted: &str) -> SyntaxError {
        let Lexeme { token, text, .. } = self.ahead(0);
        let first = text.chars().next().unwrap_or(' ');
        let message = match token {
            Token::Or => return self.error(Fault::Unsupported, "disjunction is not supported", ONLY_ATOMS),
            Token::Word if text.eq_ignore_ascii_case("or") => {
                return self.error(Fault::Unsupported, "disjunction is not supported", ONLY_ATOMS);
            }
            Token::End => format!("expected {wanted} but the text ends"),
            Token::Unknown if text.starts_with("/*") => "unclosed comment".into(),
            Token::Unknown if "'\"‘’“”„".contains(first) => "unclosed quote".into(),
            Token::Unknown | Token::Minus => {
                format!("expected {wanted} but found the character {first:?} (U+{:04X})", first as u32)
            }
            _ => format!("expected {wanted} but found \"{}\"", text.chars().take(40).collect::<String>()),
        };
        self.error(Fault::Syntax, message, self.example)
    }

    fn statements<T>(mut self, statement: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut statements = Vec::new();
        loop {
            while self.eat(Token::Dot) || self.eat(Token::Semicolon) {}
            if self.peek(0) == Token::End {
                return Ok(statements);
            }
            let ends = |pair: &[Lexeme]| {
                pair[0].token == Token::Close && matches!(pair[1].token, Token::Dot | Token::Semicolon)
            };
            self.sigils = self.lexemes[self.at.min(self.lexemes.len())..]
                .windows(2)
                .take_while(|pair| !ends(pair))
                .any(|pair| pair[0].token == Token::Variable);
            statements.push(statement(&mut self)?);
            if !matches!(self.peek(0), Token::Dot | Token::Semicolon | Token::End) {
                return Err(self.unexpected("\",\" or the \".\" that ends the statement"));
            }
        }
    }

    fn constraint(&mut self) -> Result<Constraint> {
        let position = self.ahead(0).position;
        let named = matches!(self.peek(0), Token::Word | Token::Double) && self.peek(1) == Token::Colon;
        let quoted_name = named && self.peek(0) == Token::Double;
        let name = match self.peek(0) {
            Token::Word if named => Some(self.take().text.to_owned()),
            _ if named => Some(self.identifier("a name")?),
            _ => None,
        };
        self.at += usize::from(named);
        let mut marked = None;
        let body = self.atoms(Some(&mut marked), "comparisons are")?;
        self.expect(Token::Implies, "\",\" or \"->\"")?;
        let first = self.ahead(0).text;
        if first.starts_with('⊥') || (first.eq_ignore_ascii_case("false") && self.peek(1) != Token::Open) {
            return Err(self.error(Fault::Unsupported, "negation (a head of false) is not supported", ONLY_ATOMS));
        }
        let head = self.atoms(None, "equality heads and comparisons are")?;
        let (marked, restricts) = marked.unwrap_or_default();
        Ok(Constraint { name, quoted_name, body, marked, restricts, head, position, sigils: self.sigils })
    }

    fn query(&mut self) -> Result<Query> {
        let head = self.atom()?;
        self.expect(Token::If, "\"<-\"")?;
        Ok(Query { head, body: self.atoms(None, "comparisons are")?, sigils: self.sigils })
    }

    fn atoms(&mut self, mut marked: Option<&mut Option<(usize, bool)>>, comparisons: &str) -> Result<Vec<Atom>> {
        let mut atoms = Vec::new();
        loop {
            if self.peek(0) == Token::OpenMark {
                let (restricts, mark) = if self.ahead(1).text == "!" { (true, "[!]") } else { (false, "[-]") };
                match &mut marked {
                    Some(marked) if marked.is_none() => **marked = Some((atoms.len(), restricts)),
                    _ => {
                        return Err(self.error(
                            Fault::Syntax,
                            format!("misplaced {mark}"),
                            &format!("{mark} marks one atom, in the body of a constraint."),
                        ));
                    }
                }
                self.at += 1;
                self.expect(if restricts { Token::Not } else { Token::Minus }, "[-] or [!]")?;
                self.expect(Token::CloseMark, mark)?;
            }
            self.refuse_other_literals(comparisons)?;
            if atoms.len() == MOST_ATOMS {
                return Err(self.error(
                    Fault::TooLarge,
                    format!("more than {MOST_ATOMS} atoms in a body or head"),
                    "Split it with a helper relation.",
                ));
            }
            atoms.push(self.atom()?);
            if !self.eat(Token::Comma) {
                return Ok(atoms);
            }
        }
    }

    fn refuse_other_literals(&self, comparisons: &str) -> Result<()> {
        let starts_atom = |at| matches!(self.peek(at), Token::Word | Token::Double);
        let negated = match self.peek(0) {
            Token::Not => true,
            Token::Minus => starts_atom(1),
            Token::Word if self.ahead(0).text.eq_ignore_ascii_case("not") => {
                starts_atom(1) || (self.peek(1) == Token::Open && starts_atom(2) && self.peek(3) == Token::Open)
            }
            _ => false,
        };
        let operator = self.peek(1 + usize::from(self.peek(0) == Token::Minus));
        if negated {
            Err(self.error(Fault::Unsupported, "negation is not supported", ONLY_ATOMS))
        } else if matches!(operator, Token::Equals | Token::Comparison) {
            Err(self.error(Fault::Unsupported, format!("{comparisons} not supported"), ONLY_ATOMS))
        } else {
            Ok(())
        }
    }

    fn identifier(&mut self, wanted: &str) -> Result<String> {
        let Lexeme { token, text, .. } = self.ahead(0);
        let name = match token {
            Token::Word => text.to_ascii_lowercase(),
            Token::Double => unquote(text),
            _ => String::new(),
        };
        if name.is_empty() {
            return Err(self.unexpected(wanted));
        }
        self.at += 1;
        Ok(name)
    }

    fn name(&mut self) -> Result<Name> {
        let first = self.identifier("a relation name")?;
        if self.eat(Token::Dot) {
            return Ok(Name { schema: Some(first), name: self.identifier("a relation name after the schema")? });
        }
        Ok(Name { schema: None, name: first })
    }

    fn atom(&mut self) -> Result<Atom> {
        let position = self.ahead(0).position;
        let relation = self.name()?;
        self.expect(Token::Open, "\"(\"")?;
        let mut arguments: Vec<Argument> = Vec::new();
        while !self.eat(Token::Close) {
            if !arguments.is_empty() {
                if matches!(self.peek(0), Token::Equals | Token::Comparison) {
                    let hint = "To name a column, write column: value.";
                    return Err(self.error(Fault::Unsupported, "comparisons are not supported", hint));
                }
                self.expect(Token::Comma, "\",\" or \")\"")?;
            }
            arguments.push(self.argument(arguments.last().is_some_and(|last| last.column.is_some()))?);
        }
        Ok(Atom { relation, arguments, position })
    }

    fn argument(&mut self, after_named: bool) -> Result<Argument> {
        let position = self.ahead(0).position;
        // In `total:-1` the lexer sees `:-`, whose minus belongs to the number.
        let named = matches!(self.peek(1), Token::Colon) || self.ahead(1).text == ":-";
        if named && self.ahead(0).text == "_" {
            return Err(self.error(Fault::Syntax, "a label cannot stand here", "Use a variable, or _ for any value."));
        } else if after_named && !named {
            return Err(self.error(
                Fault::Syntax,
                "a positional argument follows a named one",
                "Name this one too: column: value.",
            ));
        }
        let column = named.then(|| self.identifier("a column name")).transpose()?;
        let negative = (named && self.take().token == Token::If) || self.eat(Token::Minus);
        Ok(Argument { column, term: self.term(negative)?, position })
    }

    fn term(&mut self, negative: bool) -> Result<Term> {
        let first = self.ahead(0);
        let term = match first.token {
            Token::Number if negative => Term::Number(format!("-{}", first.text)),
            _ if negative => return Err(self.unexpected("a number")),
            Token::Word | Token::Number if self.sigils => return Ok(self.bare_constant()),
            Token::Word if first.text == "_" => Term::Anonymous,
            Token::Word => Term::Variable(first.text.into()),
            Token::Variable if first.text.len() > 1 => Term::Variable(first.text[1..].into()),
            Token::Number => Term::Number(first.text.into()),
            Token::Single | Token::Double => Term::Text(unquote(first.text)),
            _ => return Err(self.unexpected("a variable or a constant")),
        };
        self.at += 1;
        Ok(term)
    }

    /// Words and numbers that hyphens or dots join without a space.
    fn bare_constant(&mut self) -> Term {
        let first = self.take();
        let mut end = first.start + first.text.len();
        while self.ahead(0).start == end
            && matches!(self.peek(0), Token::Word | Token::Number | Token::Minus | Token::Dot)
        {
            end += self.take().text.len();
        }
        match &self.source[first.start..end] {
            "_" => Term::Anonymous,
            text if first.token == Token::Number && text == first.text => Term::Number(text.into()),
            text => Term::Text(text.into()),
        }
    }
}
