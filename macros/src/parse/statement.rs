//! Tokens to the statements of a block.

use syn::parse::ParseStream;
use syn::{Result, Token, braced, token};

use super::expression::{binary, expression, operator, postfix, range_end, sum};
use super::shape;
use crate::syntax::{Binding, Call, Expr, ExprKind, Flow, Source, Statement};

/// The statements between a pair of braces.
pub fn statements(input: ParseStream) -> Result<Vec<Statement>> {
    let (body, mut statements);
    braced!(body in input);
    statements = vec![];
    while !body.is_empty() {
        statements.push(statement(&body)?);
    }
    Ok(statements)
}

fn statement(input: ParseStream) -> Result<Statement> {
    if input.peek(Token![let]) {
        return binding(input).map(Statement::Let);
    }
    if input.parse::<Option<Token![for]>>()?.is_some() {
        let counter = input.parse()?;
        input.parse::<Token![in]>()?;
        let start = sum(input)?;
        let end = range_end(input)?.ok_or(start.place.error("expected a range, such as `0..3`"))?;
        return Ok(Statement::For { counter, start, end, body: statements(input)? });
    }
    let target = postfix(input)?;
    if let ExprKind::Call(call) = &target.kind
        && call.path.is_ident("flow")
        && input.peek(token::Brace)
    {
        let (duration, substeps) = match &call.arguments[..] {
            [duration] => (duration.clone(), None),
            [duration, substeps] => (duration.clone(), Some(substeps.clone())),
            _ => return Err(call.place.error("expected `flow(duration, substeps)`")),
        };
        let (place, body) = (call.place, statements(input)?);
        return Ok(Statement::Flow(Flow { place, duration, substeps, body }));
    }
    if let Some(compound) = operator(input, &["+=", "-=", "*=", "/="]) {
        let value = binary(&compound[..1], target.clone(), expression(input)?);
        input.parse::<Token![;]>()?;
        return Ok(Statement::Assign { target, source: Source::Value(value) });
    }
    Ok(Statement::Assign { target, source: source(input)? })
}

pub fn binding(input: ParseStream) -> Result<Binding> {
    input.parse::<Token![let]>()?;
    let mutable = input.parse::<Option<Token![mut]>>()?.is_some();
    Ok(Binding { mutable, name: input.parse()?, shape: shape(input)?, source: source(input)? })
}

fn source(input: ParseStream) -> Result<Source> {
    let source = match operator(input, &["=", "~"]) {
        Some("=") => Source::Value(expression(input)?),
        Some(_) => Source::Draw(law(input)?),
        None => return Err(input.error("expected `~` and a distribution, or `=` and a value")),
    };
    input.parse::<Token![;]>()?;
    Ok(source)
}

pub fn law(input: ParseStream) -> Result<Call> {
    match expression(input)? {
        Expr { kind: ExprKind::Call(call), .. } => Ok(call),
        Expr { kind: ExprKind::Name(path), place }
            if path.is_ident("Diffuse") || path.is_ident("Stationary") =>
        {
            Ok(Call { path, arguments: vec![], place })
        }
        other => Err(other.place.error("expected a distribution, such as `Normal(mean, sd)`")),
    }
}
