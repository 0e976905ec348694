//! A declaration as it was written.

use std::fmt::Display;

use proc_macro2::{Span, TokenStream, TokenTree};
use syn::{Attribute, Error, Ident, Path, Visibility};

pub struct Model {
    pub attributes: Vec<Attribute>,
    pub visibility: Visibility,
    pub name: Ident,
    pub declarations: Vec<Declaration>,
    /// The states that were declared `linear`.
    pub linear: Vec<Ident>,
    pub tables: Vec<Table>,
    pub externs: Vec<Extern>,
    /// The `let`s outside any block.
    pub shared: Vec<Binding>,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Parameter,
    State,
    Observation,
    Input,
}

pub struct Declaration {
    pub attributes: Vec<Attribute>,
    pub role: Role,
    pub name: Ident,
    pub shape: Shape,
    pub kind: Kind,
    pub lower: Option<End>,
    pub upper: Option<End>,
    pub default: Option<Expr>,
    pub prior: Option<Call>,
}

/// What follows the colon in a declaration.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Real,
    Angle,
    /// Its declared shape is that of its rotation vector.
    Rotation,
    /// `0..K`
    Whole(usize),
    Probabilities,
}

/// `table height(east, north);`
#[derive(Clone)]
pub struct Table {
    pub attributes: Vec<Attribute>,
    pub name: Ident,
    pub axes: Vec<Ident>,
}

/// `extern fn drag(&velocity[3], area) -> [3];`
#[derive(Clone)]
pub struct Extern {
    pub path: Path,
    /// Each one's name and shape, and whether it is passed by reference.
    pub parameters: Vec<(Ident, Shape, bool)>,
    pub result: Shape,
}

pub struct End {
    pub value: Expr,
    pub included: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Scalar,
    Vector(usize),
    Matrix(usize, usize),
    /// A unit quaternion, with its scalar first.
    Rotation,
}

impl Shape {
    pub fn len(self) -> usize {
        match self {
            Self::Scalar => 1,
            Self::Vector(length) => length,
            Self::Matrix(rows, columns) => rows * columns,
            Self::Rotation => 4,
        }
    }

    /// The subscript of the `i`th entry, counting row by row.
    pub fn subscript(self, i: usize) -> String {
        match self {
            Self::Scalar | Self::Rotation => String::new(),
            Self::Vector(_) => format!("[{i}]"),
            Self::Matrix(_, columns) => format!("[{}, {}]", i / columns, i % columns),
        }
    }
}

impl Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Scalar => f.write_str("a scalar"),
            Self::Vector(length) => write!(f, "a vector of {length}"),
            Self::Matrix(rows, columns) => write!(f, "a {rows} x {columns} matrix"),
            Self::Rotation => f.write_str("a rotation"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stage {
    Init,
    Step,
    Observe,
}

impl Stage {
    pub const ALL: [Self; 3] = [Self::Init, Self::Step, Self::Observe];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::Step => "step",
            Self::Observe => "observe",
        }
    }
}

pub struct Block {
    pub stage: Stage,
    pub keyword: Ident,
    pub statements: Vec<Statement>,
}

pub enum Statement {
    Let(Binding),
    Assign { target: Expr, source: Source },
    For { counter: Ident, start: Expr, end: Expr, body: Vec<Statement> },
    Flow(Flow),
}

/// `flow(duration, substeps) { d(x) = rate; }`
pub struct Flow {
    pub place: Place,
    pub duration: Expr,
    pub substeps: Option<Expr>,
    pub body: Vec<Statement>,
}

pub struct Binding {
    pub mutable: bool,
    pub name: Ident,
    pub shape: Option<Shape>,
    pub source: Source,
}

pub enum Source {
    /// `= expression`
    Value(Expr),
    /// `~ Distribution(..)`
    Draw(Call),
}

#[derive(Clone)]
pub struct Call {
    pub path: Path,
    pub arguments: Vec<Expr>,
    pub place: Place,
}

#[derive(Clone)]
pub struct Expr {
    pub kind: ExprKind,
    pub place: Place,
}

#[derive(Clone)]
pub enum ExprKind {
    Number(f64),
    Name(Path),
    Call(Call),
    /// Its receiver is the first argument.
    Method(Call),
    List(Vec<Expr>),
    Repeat(Box<Expr>, usize),
    /// `base[start]`, or `base[start..end]`.
    Index(Box<Expr>, Box<Expr>, Option<Box<Expr>>),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    Binary(&'static str, Box<Expr>, Box<Expr>),
    If(Box<[Expr; 3]>),
}

#[derive(Clone, Copy)]
pub enum Subscript {
    At(usize),
    Range(usize, usize),
}

/// A run of the user's tokens.
#[derive(Clone, Copy)]
pub struct Place {
    pub first: Span,
    pub last: Span,
}

impl Place {
    pub fn to(self, end: Self) -> Self {
        Self { first: self.first, last: end.last }
    }

    pub fn error(self, message: impl Display) -> Error {
        // Spans cannot be joined on stable Rust, but an error covers all the tokens it is given.
        let ends = [self.first, self.last].map(|span| TokenTree::Ident(Ident::new("_", span)));
        Error::new_spanned(TokenStream::from_iter(ends), message)
    }
}

impl From<Span> for Place {
    fn from(span: Span) -> Self {
        Self { first: span, last: span }
    }
}
