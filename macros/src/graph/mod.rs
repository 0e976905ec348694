//! The model's arithmetic as a graph of scalar operations.
//!
//! Equal expressions share a node, identities are applied as nodes are made, and each node knows
//! how often its value changes. That lets `expand` compute everything as seldom as possible.

mod adjoint;
mod chain;
mod operation;
mod rewrite;
mod rotation;
mod slopes;

use std::collections::HashMap;

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::Path;

use crate::syntax::Stage;
pub use operation::{Comparison, Density, Function, Image, Routine, Spelling};
pub use rewrite::Substitution;
pub use rotation::Quaternion;
pub use slopes::{Slopes, Tangent};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub usize);

/// How often a value changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Literal,
    Model,
    Step,
    Particle,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an `f64`.
    Literal(u64),
    /// A Rust constant, by its place in `Graph::paths`.
    Constant(usize),
    Parameter(usize),
    /// The step's index, less `lag`.
    Time {
        lag: u64,
    },
    Input(usize),
    Observation(usize),
    State(usize),
    PreviousObservation(usize),
    /// An entry of the new state, at which a density is wanted.
    Point(usize),
    Drawn {
        stage: Stage,
        draw: usize,
        component: usize,
    },
    Negate(Id),
    Add(Id, Id),
    Subtract(Id, Id),
    Multiply(Id, Id),
    Divide(Id, Id),
    Power(Id, i32),
    Apply(Function, Vec<Id>),
    Compare(Comparison, Id, Id),
    And(Id, Id),
    Not(Id),
    Select(Id, Id, Id),
    /// A call whose result has the layout of the second tree, and is read through `Field`s.
    Call(Tree, Tree<()>),
    /// The slopes of such a call along some of its arguments' leaves, by their places. They are
    /// read through `Field`s, result by result.
    Slopes(Tree, Tree<()>, Vec<usize>),
    /// The `n`th leaf of a call's result.
    Field(Id, usize),
}

impl Node {
    /// The routine that it calls, for its results or for their slopes.
    pub fn routine(&self) -> Option<Routine> {
        let (Self::Call(call, _) | Self::Slopes(call, ..)) = self else { return None };
        call.routine()
    }

    pub fn operands(&self) -> Vec<Id> {
        use Node::*;
        match *self {
            Negate(a) | Power(a, _) | Not(a) | Field(a, _) => vec![a],
            Add(a, b)
            | Subtract(a, b)
            | Multiply(a, b)
            | Divide(a, b)
            | Compare(_, a, b)
            | And(a, b) => vec![a, b],
            Select(condition, a, b) => vec![condition, a, b],
            Apply(_, ref arguments) => arguments.clone(),
            Call(ref call, _) | Slopes(ref call, ..) => call.leaves(),
            _ => vec![],
        }
    }
}

/// A Rust expression around nodes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Tree<Leaf = Id> {
    Leaf(Leaf),
    Array(Vec<Self>),
    Tuple(Vec<Self>),
    Call(Callee, Vec<Self>),
    /// A place in `Graph::snippets`.
    Snippet(usize),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Callee {
    Function(Function),
    Routine(Routine),
    /// A path within `statefold::__private` that only puts its arguments together, as a law's does.
    Constructor(&'static str),
    /// The constructor of a law that can only be sampled.
    Sampled,
    /// A place in `Graph::paths`.
    User(usize),
}

impl<Leaf: Copy> Tree<Leaf> {
    pub fn vector(items: &[Leaf]) -> Self {
        Self::Array(items.iter().copied().map(Self::Leaf).collect())
    }

    pub fn matrix(items: &[Leaf], columns: usize) -> Self {
        Self::Array(items.chunks(columns).map(Self::vector).collect())
    }

    /// The same layout, with each leaf replaced in order.
    pub fn map<New>(&self, replace: &mut impl FnMut(Leaf) -> New) -> Tree<New> {
        let mut all = |trees: &[Self]| trees.iter().map(|tree| tree.map(replace)).collect();
        match self {
            Self::Array(items) => Tree::Array(all(items)),
            Self::Tuple(items) => Tree::Tuple(all(items)),
            Self::Call(callee, arguments) => Tree::Call(*callee, all(arguments)),
            Self::Snippet(place) => Tree::Snippet(*place),
            Self::Leaf(leaf) => Tree::Leaf(replace(*leaf)),
        }
    }

    pub fn routine(&self) -> Option<Routine> {
        if let Self::Call(Callee::Routine(routine), _) = *self { Some(routine) } else { None }
    }

    /// Whether it is a call to the user's own code.
    pub fn is_users(&self) -> bool {
        matches!(self, Self::Call(Callee::User(_) | Callee::Routine(Routine::Extern), _))
    }

    /// Whether it has a call to `wanted`, at any depth.
    pub fn calls(&self, wanted: Callee) -> bool {
        match self {
            Self::Call(callee, _) if *callee == wanted => true,
            Self::Array(items) | Self::Tuple(items) | Self::Call(_, items) => {
                items.iter().any(|item| item.calls(wanted))
            }
            _ => false,
        }
    }

    pub fn leaves(&self) -> Vec<Leaf> {
        let mut leaves = vec![];
        self.map(&mut |leaf| leaves.push(leaf));
        leaves
    }
}

#[derive(Clone, Default)]
pub struct Graph {
    nodes: Vec<(Node, Level)>,
    ids: HashMap<Node, Id>,
    pub paths: Vec<Path>,
    /// Rust expressions that are no numbers, such as a table.
    pub snippets: Vec<TokenStream>,
    /// For each nonlinear flow, which of its rows can move with which, row by row.
    pub flows: Vec<Vec<bool>>,
    origins: HashMap<Quaternion, rotation::Origin>,
}

impl Graph {
    pub fn node(&self, id: Id) -> &Node {
        &self.nodes[id.0].0
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn level(&self, id: Id) -> Level {
        self.nodes[id.0].1
    }

    pub fn highest_level(&self, ids: &[Id]) -> Level {
        ids.iter().map(|&id| self.level(id)).max().unwrap_or(Level::Literal)
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        if let Node::Literal(bits) = self.node(id) { Some(f64::from_bits(*bits)) } else { None }
    }

    pub fn is_mask(&self, id: Id) -> bool {
        matches!(self.node(id), Node::Compare(..) | Node::And(..) | Node::Not(_))
    }

    /// The call that gives a node, if that is a log-density.
    pub fn density_call(&self, id: Id) -> Option<&Tree> {
        let Node::Field(call, _) = *self.node(id) else { return None };
        let Node::Call(call, _) = self.node(call) else { return None };
        matches!(call.routine(), Some(Routine::Density(_))).then_some(call)
    }

    pub fn contains(&self, wanted: impl Fn(&Node) -> bool) -> bool {
        self.nodes.iter().any(|(node, _)| wanted(node))
    }

    /// For each node so far, whether it is `wanted` or is computed from one that is.
    pub fn dependents(&self, wanted: impl Fn(&Node) -> bool) -> Vec<bool> {
        let mut marks = vec![];
        for (node, _) in &self.nodes {
            marks.push(wanted(node) || node.operands().iter().any(|id| marks[id.0]));
        }
        marks
    }

    pub fn path(&mut self, path: &Path) -> usize {
        let text = |path: &Path| path.to_token_stream().to_string();
        self.paths.iter().position(|known| text(known) == text(path)).unwrap_or_else(|| {
            self.paths.push(path.clone());
            self.paths.len() - 1
        })
    }

    pub fn snippet(&mut self, tokens: TokenStream) -> Tree {
        let text = tokens.to_string();
        let known = self.snippets.iter().position(|known| known.to_string() == text);
        Tree::Snippet(known.unwrap_or_else(|| {
            self.snippets.push(tokens);
            self.snippets.len() - 1
        }))
    }

    /// Adds a node as it is.
    pub fn insert(&mut self, node: Node) -> Id {
        use Node::*;
        let level = match node {
            Literal(_) => Level::Literal,
            Constant(_) | Parameter(_) => Level::Model,
            Time { .. } | Input(_) | Observation(_) => Level::Step,
            State(_) | PreviousObservation(_) | Point(_) | Drawn { .. } => Level::Particle,
            _ => self.highest_level(&node.operands()).max(match node.routine() {
                // The model's constants are computed before it has its tables.
                Some(Routine::Table) => Level::Step,
                // Only the engines that weigh pay for a density.
                Some(Routine::Density(_)) => Level::Particle,
                _ => Level::Model,
            }),
        };
        *self.ids.entry(node.clone()).or_insert_with(|| {
            self.nodes.push((node, level));
            Id(self.nodes.len() - 1)
        })
    }

    /// Calls a function whose result has this `layout`.
    pub fn call(&mut self, callee: Callee, arguments: Vec<Tree>, layout: Tree<()>) -> Tree {
        let (call, mut fields) =
            (self.insert(Node::Call(Tree::Call(callee, arguments), layout.clone())), 0);
        layout.map(&mut |()| {
            fields += 1;
            self.field(call, fields - 1)
        })
    }

    fn field(&mut self, call: Id, n: usize) -> Id {
        match self.node(call) {
            // No turn at all, which a rotation's noise is at its mean.
            Node::Call(tree, _)
                if tree.routine() == Some(Routine::HalfAngleParts)
                    && self.is_zero(tree.leaves()[0]) =>
            {
                self.literal([1.0, 0.5][n])
            }
            _ => self.insert(Node::Field(call, n)),
        }
    }

    /// Calls a routine that returns one number.
    pub fn call_scalar(&mut self, routine: Routine, arguments: Vec<Tree>) -> Id {
        self.call(Callee::Routine(routine), arguments, Tree::Leaf(())).leaves()[0]
    }

    /// Calls a routine that returns an array of `count` numbers.
    pub fn call_array(&mut self, routine: Routine, arguments: Vec<Tree>, count: usize) -> Vec<Id> {
        self.call(Callee::Routine(routine), arguments, Tree::vector(&vec![(); count])).leaves()
    }

    /// Applies a function to each choice of a selection among values that change more seldom, so
    /// that `sqrt(variance[regime])` takes no root in a step.
    fn distributed(&mut self, a: Id, apply: &dyn Fn(&mut Self, Id) -> Id) -> Option<Id> {
        let Node::Select(condition, then, otherwise) = *self.node(a) else { return None };
        (self.level(a) == Level::Particle && self.is_choice(a)).then(|| {
            let [then, otherwise] = [then, otherwise].map(|id| apply(self, id));
            self.select(condition, then, otherwise)
        })
    }

    fn is_choice(&self, id: Id) -> bool {
        match *self.node(id) {
            Node::Select(_, a, b) => self.is_choice(a) && self.is_choice(b),
            _ => self.level(id) < Level::Particle,
        }
    }

    pub fn literal(&mut self, value: f64) -> Id {
        self.insert(Node::Literal(value.to_bits()))
    }

    pub fn negate(&mut self, a: Id) -> Id {
        match *self.node(a) {
            Node::Literal(bits) => self.literal(0.0 - f64::from_bits(bits)),
            Node::Negate(inner) => inner,
            Node::Multiply(x, factor) if self.level(factor) < self.level(x) => {
                let factor = self.negate(factor);
                self.multiply(x, factor)
            }
            _ => self.insert(Node::Negate(a)),
        }
    }

    pub fn add(&mut self, a: Id, b: Id) -> Id {
        match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => self.literal(a + b),
            (Some(0.0), _) => b,
            (_, Some(0.0)) => a,
            _ => self.insert(Node::Add(a, b)),
        }
    }

    pub fn subtract(&mut self, a: Id, b: Id) -> Id {
        match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => self.literal(a - b),
            (Some(0.0), _) => self.negate(b),
            (_, Some(0.0)) => a,
            _ => self.insert(Node::Subtract(a, b)),
        }
    }

    /// The factor that changes less often goes second.
    pub fn multiply(&mut self, a: Id, b: Id) -> Id {
        let (a, b) = if self.level(a) < self.level(b) { (b, a) } else { (a, b) };
        match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => self.literal(a * b),
            (_, Some(0.0)) => b,
            (_, Some(1.0)) => a,
            _ => self.insert(Node::Multiply(a, b)),
        }
    }

    pub fn divide(&mut self, a: Id, b: Id) -> Id {
        // Any other divisor's inverse is rounded, which `floor` and `==` would show.
        let is_power_of_two = |value: f64| value.is_normal() && value.to_bits() << 12 == 0;
        match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => self.literal(a / b),
            (_, divisor) if divisor.is_some_and(is_power_of_two) || self.exponent(b).is_some() => {
                let inverse = self.recip(b);
                self.multiply(a, inverse)
            }
            _ => self.insert(Node::Divide(a, b)),
        }
    }

    pub fn power(&mut self, base: Id, exponent: Id) -> Id {
        match (self.value(base), self.value(exponent)) {
            (Some(base), Some(exponent)) => self.literal(base.powf(exponent)),
            (_, Some(1.0)) => base,
            (_, Some(0.5)) => self.unary(Function::Sqrt, base),
            (_, Some(whole)) if whole.fract() == 0.0 && whole.abs() <= 64.0 => {
                self.insert(Node::Power(base, whole as i32))
            }
            _ => self.binary(Function::Powf, base, exponent),
        }
    }

    pub fn sum(&mut self, terms: impl IntoIterator<Item = Id>) -> Id {
        terms.into_iter().fold(self.literal(0.0), |sum, term| self.add(sum, term))
    }

    pub fn dot(&mut self, pairs: impl IntoIterator<Item = (Id, Id)>) -> Id {
        let products: Vec<_> = pairs.into_iter().map(|(a, b)| self.multiply(a, b)).collect();
        self.sum(products)
    }

    pub fn select(&mut self, condition: Id, then: Id, otherwise: Id) -> Id {
        match self.truth(condition) {
            Some(false) => otherwise,
            None if then != otherwise => self.insert(Node::Select(condition, then, otherwise)),
            _ => then,
        }
    }

    /// The value of a condition on literals.
    fn truth(&self, id: Id) -> Option<bool> {
        match *self.node(id) {
            Node::Compare(test, a, b) => Some(test.holds(self.value(a)?, self.value(b)?)),
            Node::And(a, b) => Some(self.truth(a)? & self.truth(b)?),
            Node::Not(a) => Some(!self.truth(a)?),
            _ => None,
        }
    }

    pub fn compare(&mut self, test: Comparison, a: Id, b: Id) -> Id {
        self.insert(Node::Compare(test, a, b))
    }

    pub fn not(&mut self, condition: Id) -> Id {
        self.insert(Node::Not(condition))
    }

    pub fn binary(&mut self, function: Function, a: Id, b: Id) -> Id {
        self.folded(function, &[a, b])
            .unwrap_or_else(|| self.insert(Node::Apply(function, vec![a, b])))
    }

    fn folded(&mut self, function: Function, arguments: &[Id]) -> Option<Id> {
        let values: Vec<_> = arguments.iter().map(|&id| self.value(id)).collect::<Option<_>>()?;
        Some(self.literal((function.rules().fold)(&values)?))
    }

    /// `choices[index]`, for a whole `index` that is known to be in range.
    pub fn choose(&mut self, index: Id, choices: &[Id]) -> Id {
        let mut chosen = choices[0];
        for (k, &choice) in choices.iter().enumerate().skip(1) {
            let threshold = self.literal(k as f64 - 0.5);
            let beyond = self.compare(Comparison::Less, threshold, index);
            chosen = self.select(beyond, choice, chosen);
        }
        chosen
    }

    pub fn is_zero(&self, id: Id) -> bool {
        self.value(id) == Some(0.0)
    }

    pub fn scale(&mut self, a: Id, factor: f64) -> Id {
        let factor = self.literal(factor);
        self.multiply(a, factor)
    }

    pub fn offset(&mut self, a: Id, by: f64) -> Id {
        let by = self.literal(by);
        self.add(a, by)
    }

    /// `a * b + c`
    pub fn mul_add(&mut self, a: Id, b: Id, c: Id) -> Id {
        let product = self.multiply(a, b);
        self.add(c, product)
    }

    /// The product of two matrices, given row by row, with `inner` columns in the first.
    pub fn product(&mut self, a: &[Id], b: &[Id], inner: usize) -> Vec<Id> {
        let columns = b.len() / inner;
        let entry = |i: usize| {
            self.dot((0..inner).map(|k| (a[i / columns * inner + k], b[k * columns + i % columns])))
        };
        (0..a.len() / inner * columns).map(entry).collect()
    }

    /// `x`, if `id` is `function(x)`.
    pub fn argument_of(&self, function: Function, id: Id) -> Option<Id> {
        match self.node(id) {
            Node::Apply(applied, arguments) if *applied == function => Some(arguments[0]),
            _ => None,
        }
    }

    /// Where a node's values are known to lie.
    pub fn image(&self, id: Id) -> Image {
        if let Node::Apply(function, _) = self.node(id) {
            function.rules().image
        } else {
            Image::Any
        }
    }

    fn exponent(&self, id: Id) -> Option<Id> {
        self.argument_of(Function::Exp, id)
    }

    /// The other factor and the exponential, if `id` is a product with one.
    pub fn scaled_exponential(&self, id: Id) -> Option<(Id, Id)> {
        let Node::Multiply(a, b) = *self.node(id) else { return None };
        [(b, a), (a, b)].into_iter().find(|&(_, exponential)| self.exponent(exponential).is_some())
    }

    pub fn recip(&mut self, a: Id) -> Id {
        self.unary(Function::Recip, a)
    }

    pub fn ln(&mut self, a: Id) -> Id {
        self.unary(Function::Ln, a)
    }

    /// Logarithms, inverses and roots go inside exponentials, which is why `Normal(0, exp(e))`
    /// costs a single `exp`.
    pub fn unary(&mut self, function: Function, a: Id) -> Id {
        use Function::{Exp, Ln, Recip, Sqrt};
        let simpler = self.distributed(a, &|graph, id| graph.unary(function, id));
        if let Some(simpler) = simpler.or_else(|| self.folded(function, &[a])) {
            return simpler;
        }
        match (function, self.exponent(a), self.scaled_exponential(a)) {
            (Ln, Some(exponent), _) => exponent,
            (Recip, Some(exponent), _) => {
                let negated = self.negate(exponent);
                self.unary(Exp, negated)
            }
            (Sqrt, Some(exponent), _) => {
                let halved = self.scale(exponent, 0.5);
                self.unary(Exp, halved)
            }
            (Ln | Recip | Sqrt, _, Some((factor, exponential))) => {
                let (factor, exponential) =
                    (self.unary(function, factor), self.unary(function, exponential));
                if function == Ln {
                    self.add(exponential, factor)
                } else {
                    self.multiply(exponential, factor)
                }
            }
            _ => self.insert(Node::Apply(function, vec![a])),
        }
    }
}
