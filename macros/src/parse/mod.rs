//! Tokens to syntax: the declarations and blocks.

mod expression;
mod statement;

use syn::parse::{Parse, ParseStream};
use syn::{
    Attribute, Error, Ident, LitInt, Path, Result, Token, braced, bracketed, parenthesized, token,
};

use crate::syntax::{
    Block, Declaration, End, Expr, Extern, Kind, Model, Role, Shape, Stage, Table,
};
use expression::{expression, sum};
use statement::{binding, law, statements};

/// Every matrix operation is written out entry by entry, so sizes must stay modest.
const MAX_LENGTH: usize = 256;

impl Parse for Model {
    fn parse(input: ParseStream) -> Result<Self> {
        let attributes = input.call(Attribute::parse_outer)?;
        let visibility = input.parse()?;
        input.parse::<Token![struct]>()?;
        let mut model = Self {
            attributes,
            visibility,
            name: input.parse()?,
            declarations: vec![],
            linear: vec![],
            tables: vec![],
            externs: vec![],
            shared: vec![],
            blocks: vec![],
        };
        let body;
        braced!(body in input);
        while !body.is_empty() {
            model.item(&body)?;
        }
        Ok(model)
    }
}

impl Model {
    fn item(&mut self, input: ParseStream) -> Result<()> {
        const EXPECTED: &str = "expected `param`, `state`, `obs`, `input`, `table`, `extern`, `let`, `init`, `step` or `observe`";
        let attributes = input.call(Attribute::parse_outer)?;
        if input.peek(Token![let]) {
            self.shared.push(binding(input)?);
            return Ok(());
        }
        if input.peek(Token![extern]) {
            self.externs.push(external(input)?);
            return Ok(());
        }
        let keyword: Ident = input.parse().map_err(|error| Error::new(error.span(), EXPECTED))?;
        if let Some(stage) = Stage::ALL.into_iter().find(|stage| keyword == stage.keyword()) {
            self.blocks.push(Block { stage, keyword, statements: statements(input)? });
            return Ok(());
        }
        if keyword == "table" {
            self.tables.push(table(input, attributes)?);
            return Ok(());
        }
        let role = match keyword.to_string().as_str() {
            "param" => Role::Parameter,
            "state" => Role::State,
            "linear" => match input.parse::<Ident>() {
                Ok(word) if word == "state" => Role::State,
                _ => {
                    return Err(Error::new(
                        keyword.span(),
                        "only a `state` can be `linear`, as in `linear state z;`",
                    ));
                }
            },
            "obs" => Role::Observation,
            "input" => Role::Input,
            _ => return Err(Error::new(keyword.span(), EXPECTED)),
        };
        let mut line = vec![declaration(input, role, &attributes)?];
        while input.parse::<Option<Token![,]>>()?.is_some() {
            line.push(declaration(input, role, &attributes)?);
        }
        input.parse::<Token![;]>()?;
        refuse_trailing_bound(&line)?;
        refuse_trailing_kind(&line)?;
        if keyword == "linear" {
            self.linear.extend(line.iter().map(|state| state.name.clone()));
        }
        self.declarations.extend(line);
        Ok(())
    }
}

/// `param q, r > 0;` reads as two bounds to some and as one to others.
fn refuse_trailing_bound(line: &[Declaration]) -> Result<()> {
    let bounded =
        |declaration: &Declaration| declaration.lower.is_some() || declaration.upper.is_some();
    match line.windows(2).find(|pair| !bounded(&pair[0]) && bounded(&pair[1])) {
        Some([free, next]) => Err(Error::new(
            free.name.span(),
            format!(
                "the bound on `{}` does not cover `{}`; give it one too, or a line of its own",
                next.name, free.name
            ),
        )),
        _ => Ok(()),
    }
}

/// Likewise `state x, heading: Angle;`.
fn refuse_trailing_kind(line: &[Declaration]) -> Result<()> {
    match line.windows(2).find(|pair| pair[0].kind == Kind::Real && pair[1].kind != Kind::Real) {
        Some([plain, next]) => Err(Error::new(
            plain.name.span(),
            format!(
                "the kind of `{}` does not cover `{}`; give it one too, or a line of its own",
                next.name, plain.name
            ),
        )),
        _ => Ok(()),
    }
}

fn table(input: ParseStream, attributes: Vec<Attribute>) -> Result<Table> {
    let name: Ident = input.parse()?;
    let mut axes = vec![];
    if input.peek(token::Paren) {
        let inner;
        parenthesized!(inner in input);
        axes.extend(inner.parse_terminated(Ident::parse, Token![,])?);
    }
    if !(1..=2).contains(&axes.len()) {
        let advice = format!("name one or two axes, as in `table {name}(east, north);`");
        return Err(Error::new(name.span(), advice));
    }
    input.parse::<Token![;]>()?;
    Ok(Table { attributes, name, axes })
}

fn external(input: ParseStream) -> Result<Extern> {
    input.parse::<Token![extern]>()?;
    input.parse::<Token![fn]>()?;
    let (path, inner) = (input.call(Path::parse_mod_style)?, {
        let inner;
        parenthesized!(inner in input);
        inner
    });
    let rotation = |input: ParseStream| match input.parse::<Ident>() {
        Ok(word) if word == "Rotation" => Ok(Shape::Rotation),
        _ => Err(input.error("expected `Rotation`, or a shape such as `[3]`")),
    };
    let mut parameters = vec![];
    while !inner.is_empty() {
        let (borrowed, name) = (inner.parse::<Option<Token![&]>>()?.is_some(), inner.parse()?);
        let shape = match inner.parse::<Option<Token![:]>>()? {
            Some(_) => rotation(&inner)?,
            None => shape(&inner)?.unwrap_or(Shape::Scalar),
        };
        parameters.push((name, shape, borrowed));
        if !inner.is_empty() {
            inner.parse::<Token![,]>()?;
        }
    }
    let result = match input.parse::<Option<Token![->]>>()? {
        Some(_) => shape(input)?.map_or_else(|| rotation(input), Ok)?,
        None => Shape::Scalar,
    };
    input.parse::<Token![;]>()?;
    Ok(Extern { path, parameters, result })
}

fn kind(input: ParseStream) -> Result<Kind> {
    const EXPECTED: &str =
        "expected `Angle`, `Rotation`, `Probabilities`, or a range such as `0..2`";
    if input.parse::<Option<Token![:]>>()?.is_none() {
        return Ok(Kind::Real);
    }
    if let Some(start) = input.parse::<Option<LitInt>>()? {
        if start.base10_digits() != "0" || expression::operator(input, &[".."]).is_none() {
            return Err(Error::new(start.span(), "a range of whole numbers is written `0..K`"));
        }
        return length(input).map(Kind::Whole);
    }
    let word: Ident = input.parse().map_err(|error| Error::new(error.span(), EXPECTED))?;
    match word.to_string().as_str() {
        "Angle" => Ok(Kind::Angle),
        "Rotation" => Ok(Kind::Rotation),
        "Probabilities" => Ok(Kind::Probabilities),
        _ => Err(Error::new(word.span(), EXPECTED)),
    }
}

fn declaration(input: ParseStream, role: Role, attributes: &[Attribute]) -> Result<Declaration> {
    let name: Ident = input.parse()?;
    let (shape, kind) = (shape(input)?, kind(input)?);
    let shape = match (shape, kind) {
        (None, Kind::Rotation) => Shape::Vector(3),
        (Some(_), Kind::Rotation) => {
            return Err(Error::new(name.span(), "give each rotation a name of its own"));
        }
        _ => shape.unwrap_or(Shape::Scalar),
    };
    let [lower, upper] = if input.parse::<Option<Token![in]>>()?.is_some() {
        let (included, ends) = (input.peek(token::Bracket), interval(input)?);
        ends.map(|value| Some(End { value, included }))
    } else {
        [end(input, ">=", ">")?, end(input, "<=", "<")?]
    };
    let default = input.parse::<Option<Token![=]>>()?.map(|_| expression(input)).transpose()?;
    let prior = expression::operator(input, &["~"]).map(|_| law(input)).transpose()?;
    Ok(Declaration {
        attributes: attributes.to_vec(),
        role,
        name,
        shape,
        kind,
        lower,
        upper,
        default,
        prior,
    })
}

fn interval(input: ParseStream) -> Result<[Expr; 2]> {
    let ends;
    if input.peek(token::Bracket) {
        bracketed!(ends in input);
    } else {
        parenthesized!(ends in input);
    }
    let lower = sum(&ends)?;
    ends.parse::<Token![,]>()?;
    Ok([lower, sum(&ends)?])
}

fn end(
    input: ParseStream,
    inclusive: &'static str,
    exclusive: &'static str,
) -> Result<Option<End>> {
    let found = expression::operator(input, &[inclusive, exclusive]);
    found
        .map(|operator| Ok(End { value: sum(input)?, included: operator == inclusive }))
        .transpose()
}

fn shape(input: ParseStream) -> Result<Option<Shape>> {
    if !input.peek(token::Bracket) {
        return Ok(None);
    }
    let sizes;
    bracketed!(sizes in input);
    let rows = length(&sizes)?;
    Ok(Some(match sizes.parse::<Option<Token![,]>>()? {
        Some(_) => Shape::Matrix(rows, length(&sizes)?),
        None => Shape::Vector(rows),
    }))
}

fn length(input: ParseStream) -> Result<usize> {
    let refusal =
        |span| Error::new(span, format!("a length must be a literal from 1 to {MAX_LENGTH}"));
    let literal: LitInt = input.parse().map_err(|error| refusal(error.span()))?;
    literal
        .base10_parse()
        .ok()
        .filter(|length| (1..=MAX_LENGTH).contains(length))
        .ok_or(refusal(literal.span()))
}
