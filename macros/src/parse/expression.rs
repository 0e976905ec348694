//! Tokens to expressions. The grammar is our own because `^` is a power, and binds like one.

use proc_macro2::{Delimiter, Spacing};
use syn::parse::ParseStream;
use syn::{Ident, Lit, Path, Result, Token, braced, bracketed, parenthesized, token};

use super::length;
use crate::syntax::{Call, Expr, ExprKind, Place};

/// Consumes the first of `candidates` that comes next.
pub fn operator(input: ParseStream, candidates: &[&'static str]) -> Option<&'static str> {
    let found = input.step(|start| {
        let spelled = |candidate: &'static str| {
            let rest = candidate.char_indices().try_fold(*start, |cursor, (i, expected)| {
                let (mark, rest) = cursor.punct()?;
                let joined = i + 1 == candidate.len() || mark.spacing() == Spacing::Joint;
                (mark.as_char() == expected && joined).then_some(rest)
            });
            rest.map(|rest| (Some(candidate), rest))
        };
        Ok(candidates.iter().copied().find_map(spelled).unwrap_or((None, *start)))
    });
    found.ok().flatten()
}

pub fn binary(operator: &'static str, left: Expr, right: Expr) -> Expr {
    Expr {
        place: left.place.to(right.place),
        kind: ExprKind::Binary(operator, left.into(), right.into()),
    }
}

fn chain(
    input: ParseStream,
    operators: &[&'static str],
    operand: fn(ParseStream) -> Result<Expr>,
) -> Result<Expr> {
    let mut left = operand(input)?;
    while let Some(operator) = operator(input, operators) {
        left = binary(operator, left, operand(input)?);
    }
    Ok(left)
}

pub fn expression(input: ParseStream) -> Result<Expr> {
    chain(input, &["||"], |input| {
        chain(input, &["&&"], |input| chain(input, &["<=", ">=", "==", "!=", "<", ">"], sum))
    })
}

pub fn sum(input: ParseStream) -> Result<Expr> {
    chain(input, &["+", "-"], |input| chain(input, &["*", "/", "%"], unary))
}

fn unary(input: ParseStream) -> Result<Expr> {
    let start = Place::from(input.span());
    if let Some(sign) = operator(input, &["-", "!"]) {
        let operand = Box::new(unary(input)?);
        let place = start.to(operand.place);
        return Ok(Expr {
            place,
            kind: if sign == "-" { ExprKind::Negate(operand) } else { ExprKind::Not(operand) },
        });
    }
    // As nalgebra's methods are written, and to no effect.
    input.parse::<Option<Token![&]>>()?;
    let base = postfix(input)?;
    match operator(input, &["^"]) {
        Some(power) => Ok(binary(power, base, unary(input)?)),
        None => Ok(base),
    }
}

pub fn postfix(input: ParseStream) -> Result<Expr> {
    let mut value = atom(input)?;
    loop {
        value = if input.peek(token::Bracket) {
            subscripts(input, value)?
        } else if input.peek(Token![.]) && !input.peek(Token![..]) {
            method(input, value)?
        } else {
            return Ok(value);
        };
    }
}

fn subscripts(input: ParseStream, mut value: Expr) -> Result<Expr> {
    let inner;
    let place = value.place.to(bracketed!(inner in input).span.close().into());
    loop {
        let (start, end) = (sum(&inner)?, range_end(&inner)?);
        let is_range = end.is_some();
        value =
            Expr { place, kind: ExprKind::Index(value.into(), start.into(), end.map(Box::new)) };
        if inner.is_empty() {
            return Ok(value);
        }
        if is_range {
            return Err(inner.error("a range must be the last index"));
        }
        inner.parse::<Token![,]>()?;
    }
}

/// The first value past the end of `..end` or `..=end`, if one of them comes next.
pub fn range_end(input: ParseStream) -> Result<Option<Expr>> {
    let Some(dots) = operator(input, &["..=", ".."]) else { return Ok(None) };
    let end = sum(input)?;
    let one = Expr { kind: ExprKind::Number(1.0), place: end.place };
    Ok(Some(if dots == ".." { end } else { binary("+", end, one) }))
}

fn method(input: ParseStream, receiver: Expr) -> Result<Expr> {
    input.parse::<Token![.]>()?;
    let name: Ident = input.parse()?;
    if !input.peek(token::Paren) {
        return Err(syn::Error::new(name.span(), "there are no fields here; write `v[0]`"));
    }
    let inner;
    let place = receiver.place.to(parenthesized!(inner in input).span.close().into());
    let mut arguments = vec![receiver];
    arguments.extend(inner.parse_terminated(expression, Token![,])?);
    Ok(Expr { kind: ExprKind::Method(Call { path: name.into(), arguments, place }), place })
}

fn atom(input: ParseStream) -> Result<Expr> {
    let place = Place::from(input.span());
    let inner;
    // An expression that another macro passed in keeps its invisible parentheses.
    if input.cursor().group(Delimiter::None).is_some() {
        let group: proc_macro2::TokenTree = input.parse()?;
        if let proc_macro2::TokenTree::Group(group) = group {
            return syn::parse::Parser::parse2(expression, group.stream());
        }
    }
    let kind = if input.peek(token::Paren) {
        parenthesized!(inner in input);
        expression(&inner)?.kind
    } else if input.peek(token::Bracket) {
        bracketed!(inner in input);
        list(&inner)?
    } else if input.peek(Token![if]) {
        return conditional(input);
    } else if input.peek(Lit) {
        ExprKind::Number(match input.parse()? {
            Lit::Int(literal) => literal.base10_parse()?,
            Lit::Float(literal) => literal.base10_parse()?,
            _ => return Err(place.error("expected a number")),
        })
    } else {
        return name_or_call(input);
    };
    Ok(Expr { kind, place })
}

fn list(input: ParseStream) -> Result<ExprKind> {
    let first = expression(input)?;
    if operator(input, &[";"]).is_some() {
        return Ok(ExprKind::Repeat(first.into(), length(input)?));
    }
    let mut items = vec![first];
    if !input.is_empty() {
        input.parse::<Token![,]>()?;
        items.extend(input.parse_terminated(expression, Token![,])?);
    }
    Ok(ExprKind::List(items))
}

fn conditional(input: ParseStream) -> Result<Expr> {
    let start = Place::from(input.parse::<Token![if]>()?.span);
    let branch = || {
        let body;
        let place = braced!(body in input).span.join().into();
        Ok::<_, syn::Error>(Expr { kind: expression(&body)?.kind, place })
    };
    let (condition, then) = (expression(input)?, branch()?);
    if input.parse::<Option<Token![else]>>()?.is_none() {
        return Err(start.error("this `if` needs an `else`"));
    }
    let otherwise = if input.peek(Token![if]) { conditional(input)? } else { branch()? };
    Ok(Expr {
        place: start.to(otherwise.place),
        kind: ExprKind::If(Box::new([condition, then, otherwise])),
    })
}

fn name_or_call(input: ParseStream) -> Result<Expr> {
    let start = Place::from(input.span());
    let path = input
        .call(Path::parse_mod_style)
        .map_err(|error| syn::Error::new(error.span(), "expected an expression"))?;
    if !input.peek(token::Paren) {
        let place = path.segments.last().map_or(start, |last| start.to(last.ident.span().into()));
        return Ok(Expr { kind: ExprKind::Name(path), place });
    }
    let arguments;
    let place = start.to(parenthesized!(arguments in input).span.close().into());
    let arguments = arguments.parse_terminated(expression, Token![,])?.into_iter().collect();
    Ok(Expr { kind: ExprKind::Call(Call { path, arguments, place }), place })
}
