//! Graph nodes to straight-line Rust.
//!
//! A function body computes the nodes of its own level. It reads those of a lower level from
//! slots, which a function of that lower level then fills.

mod rolled;

use std::collections::HashSet;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use crate::graph::{Callee, Graph, Id, Level, Node, Spelling, Tree};
pub use rolled::LARGEST_SPELLED;

/// A local variable that cannot clash with any of the user's names.
pub fn local(name: &str) -> Ident {
    Ident::new(&format!("__{name}"), Span::call_site())
}

pub fn float(value: f64) -> TokenStream {
    if value.is_finite() {
        value.to_token_stream()
    } else {
        let bits = value.to_bits();
        quote!(f64::from_bits(#bits))
    }
}

pub struct Body<'a> {
    graph: &'a Graph,
    level: Level,
    /// The type that this body computes in.
    number: TokenStream,
    slots: &'a mut Vec<Id>,
    /// Marks the nodes that it computes whatever their level.
    own: &'a [bool],
    /// Whether it computes every node, from a step's data in lanes.
    pub across: bool,
    /// What the `State`s are, if they are not the model's.
    leaves: Option<&'a [TokenStream]>,
    bound: HashSet<Id>,
    /// The arrays that long sums have gathered their values in.
    vectors: Vec<Vec<Id>>,
    pub statements: TokenStream,
}

impl<'a> Body<'a> {
    pub fn new(
        graph: &'a Graph,
        level: Level,
        number: TokenStream,
        slots: &'a mut Vec<Id>,
    ) -> Self {
        Self {
            graph,
            level,
            number,
            slots,
            own: &[],
            across: false,
            leaves: None,
            bound: HashSet::new(),
            vectors: vec![],
            statements: TokenStream::new(),
        }
    }

    pub fn computing(self, own: &'a [bool]) -> Self {
        Self { own, ..self }
    }

    pub fn reading(self, leaves: &'a [TokenStream]) -> Self {
        Self { leaves: Some(leaves), ..self }
    }

    fn variable(id: Id) -> Ident {
        local(&format!("v{}", id.0))
    }

    /// Marks a node as computed, and returns the variable that the caller must bind it to.
    pub fn claim(&mut self, id: Id) -> Ident {
        self.bound.insert(id);
        Self::variable(id)
    }

    /// An expression for the node, after statements for all that it needs.
    pub fn value(&mut self, id: Id) -> TokenStream {
        self.compute(&[id]);
        Self::variable(id).to_token_stream()
    }

    /// The same, but a density is left to be evaluated where the expression is, so that a branch
    /// can skip it.
    pub fn deferred(&mut self, id: Id) -> TokenStream {
        match self.graph.density_call(id) {
            Some(call) => self.tree(call),
            None => self.value(id),
        }
    }

    fn compute(&mut self, roots: &[Id]) {
        let needs = |id| match (self.products(id), self.fused(id)) {
            _ if self.bound.contains(&id) || self.is_in_slot(id) => vec![],
            (Some(sum), _) => [vec![sum.start], sum.values].concat(),
            (_, Some(operands)) => operands.into(),
            _ => self.graph.node(id).operands(),
        };
        // Binding a node may shorten a later sum, so each is taken as it is now.
        let order: Vec<_> =
            self.graph.walk(roots, needs).into_iter().map(|id| (id, self.products(id))).collect();
        for (id, products) in order {
            if !self.bound.contains(&id) {
                let expression = match products {
                    Some(products) => self.sum(products),
                    None => self.expression(id),
                };
                let variable = self.claim(id);
                self.statements.extend(quote!(let #variable = #expression;));
            }
        }
    }

    fn is_in_slot(&self, id: Id) -> bool {
        (Level::Model..self.level).contains(&self.graph.level(id))
            && !self.across
            && self.leaves.is_none()
            && self.own.get(id.0) != Some(&true)
    }

    /// The operands of `mul_add`, if the node is a sum with a product.
    fn fused(&self, id: Id) -> Option<[Id; 3]> {
        let Node::Add(a, b) = *self.graph.node(id) else { return None };
        [(a, b), (b, a)].into_iter().find_map(|(product, other)| match *self.graph.node(product) {
            Node::Multiply(a, b) if self.graph.level(product) == Level::Particle => {
                Some([a, b, other])
            }
            _ => None,
        })
    }

    /// The statements so far, and then `tree`.
    pub fn finish(mut self, tree: &Tree) -> TokenStream {
        let (result, statements) = (self.tree(tree), self.statements);
        quote!(#statements #result)
    }

    /// The node as a slot holds it: an `f64`, which for a condition is 1 or 0.
    pub fn slot_value(&mut self, id: Id) -> TokenStream {
        let value = self.value(id);
        if self.graph.is_mask(id) {
            quote!(f64::from(#value))
        } else {
            quote!(::statefold::Real::to_f64(#value))
        }
    }

    /// An array of those, each passed through a `function`.
    pub fn slot_values(&mut self, ids: &[Id], function: &TokenStream) -> TokenStream {
        if ids.len() > LARGEST_SPELLED {
            let array = self.flat(ids);
            return quote!(#array.map(|__value| #function(::statefold::Real::to_f64(__value))));
        }
        let values = ids.iter().map(|&id| self.slot_value(id));
        quote!([#(#function(#values)),*])
    }

    pub fn tree(&mut self, tree: &Tree) -> TokenStream {
        if let Some(rolled) = self.rolled(tree) {
            return rolled;
        }
        if let Tree::Array(items) | Tree::Tuple(items) | Tree::Call(_, items) = tree
            && tree.leaves().len() > LARGEST_SPELLED
        {
            let items: Vec<_> = items.iter().map(|item| self.tree(item)).collect();
            return assembled(self.graph, tree, items.into_iter());
        }
        self.compute(&tree.leaves());
        render(self.graph, tree, &mut |id| Self::variable(id).to_token_stream())
    }

    /// Its operands must be bound.
    fn expression(&mut self, id: Id) -> TokenStream {
        let (graph, number) = (self.graph, self.number.clone());
        let number = quote!(<#number as ::statefold::Number>);
        let node = graph.node(id);
        if self.is_in_slot(id) {
            return self.slot(id, &number);
        }
        let (across, value) = (self.across, |id| Self::variable(id).to_token_stream());
        if let Some(operands) = self.fused(id) {
            let operands = operands.map(value);
            return quote!(#number::mul_add(#(#operands),*));
        }
        match *node {
            Node::Literal(bits) => {
                let literal = float(f64::from_bits(bits));
                quote!(#number::of(#literal))
            }
            Node::Time { .. } if across => quote!(__index),
            Node::Input(i) if across => quote!(__input[#i]),
            Node::Observation(i) if across => quote!(__observation[#i]),
            Node::Constant(path) => {
                let path = &graph.paths[path];
                quote_spanned!(path.span()=> #number::of(<f64 as ::core::convert::From<_>>::from(#path)))
            }
            Node::Parameter(i) => quote!(__parameters[#i]),
            Node::Time { lag } => quote!(#number::of(__index.saturating_sub(#lag) as f64)),
            Node::Input(i) => quote!(#number::of(::statefold::Real::to_f64(__input[#i]))),
            Node::Observation(i) => {
                quote!(#number::of(::statefold::Real::to_f64(__observation[#i])))
            }
            Node::State(i) => self.leaves.map_or(quote!(__state[#i]), |leaves| leaves[i].clone()),
            Node::Point(i) => quote!(__point[#i]),
            Node::PreviousObservation(i) => quote!(__previous[#i]),
            Node::Drawn { .. } => unreachable!("a draw is bound before any statement can read it"),
            Node::Add(a, b) => infix(value(a), quote!(+), value(b)),
            Node::Subtract(a, b) => infix(value(a), quote!(-), value(b)),
            Node::Multiply(a, b) => infix(value(a), quote!(*), value(b)),
            Node::Divide(a, b) => infix(value(a), quote!(/), value(b)),
            Node::And(a, b) => infix(value(a), quote!(&), value(b)),
            Node::Negate(a) => infix(quote!(), quote!(-), value(a)),
            Node::Not(a) => infix(quote!(), quote!(!), value(a)),
            Node::Power(base, exponent) => {
                let base = value(base);
                quote!(#number::powi(#base, #exponent))
            }
            Node::Apply(function, ref arguments) => {
                called(function.rules().spelling, &number, arguments.iter().copied().map(value))
            }
            Node::Compare(test, a, b) => called(test.spelling(), &number, [a, b].map(value)),
            Node::Select(condition, a, b) => {
                called(Spelling::Number("select"), &number, [condition, a, b].map(value))
            }
            Node::Call(ref call, ref layout) => {
                let call = render(graph, call, &mut |id| value(id));
                flattened(graph, call, layout, &self.number)
            }
            Node::Slopes(ref call, ref layout, ref along) => self.slopes(call, layout, along),
            Node::Field(call, i) => {
                let call = value(call);
                quote!(#call[#i])
            }
        }
    }

    fn slot_of(&mut self, id: Id) -> usize {
        self.slots.iter().position(|&known| known == id).unwrap_or_else(|| {
            self.slots.push(id);
            self.slots.len() - 1
        })
    }

    fn stored(&self, slot: &impl ToTokens, number: &TokenStream) -> TokenStream {
        if self.level == Level::Particle {
            quote!(#number::splat(__step.terms[#slot]))
        } else {
            quote!(self.constants[#slot])
        }
    }

    fn slot(&mut self, id: Id, number: &TokenStream) -> TokenStream {
        let slot = self.slot_of(id);
        let stored = self.stored(&slot, number);
        if self.graph.is_mask(id) {
            quote!(#number::less(#number::of(0.5), #stored))
        } else {
            stored
        }
    }

    /// Runs a call on dual numbers.
    fn slopes(&self, call: &Tree, layout: &Tree<()>, along: &[usize]) -> TokenStream {
        let (number, count, mut position) = (&self.number, along.len(), 0);
        let dual = quote!(::statefold::__private::Dual::<#number, #count>);
        let call = render(self.graph, call, &mut |id| {
            let (value, direction) =
                (Self::variable(id), along.iter().position(|&k| k == position));
            position += 1;
            direction
                .map_or(quote!(#dual::constant(#value)), |k| quote!(#dual::variable(#value, #k)))
        });
        let results = flattened(self.graph, call, layout, &dual);
        let (rows, columns): (Vec<_>, Vec<_>) =
            (0..layout.leaves().len() * count).map(|n| (n / count, n % count)).unzip();
        quote!({
            let __results = #results;
            [#(__results[#rows].slopes[#columns]),*]
        })
    }
}

/// The leaves of a call's result, as one array. A wrong result type is reported at the call.
fn flattened(
    graph: &Graph,
    call: TokenStream,
    layout: &Tree<()>,
    number: &TokenStream,
) -> TokenStream {
    let mut fields = vec![];
    let pattern = render(graph, layout, &mut |()| {
        fields.push(local(&format!("field{}", fields.len())));
        fields[fields.len() - 1].to_token_stream()
    });
    let result = type_of(layout, number);
    quote!({
        let #pattern: #result = #call;
        [#(#fields),*]
    })
}

fn infix(left: TokenStream, operator: TokenStream, right: TokenStream) -> TokenStream {
    quote!(#left #operator #right)
}

/// A call, where `number` is the path to the functions of `Number`.
fn called(
    spelling: Spelling,
    number: &TokenStream,
    arguments: impl IntoIterator<Item = TokenStream>,
) -> TokenStream {
    let (mut arguments, ident) =
        (arguments.into_iter(), |name| Ident::new(name, Span::call_site()));
    let callee = match spelling {
        Spelling::Number(name) => infix(number.clone(), quote!(::), ident(name).to_token_stream()),
        Spelling::Library(path) => {
            let segments = path.split("::").map(ident);
            quote!(::statefold::__private #(::#segments)*)
        }
        Spelling::Method(name) => {
            let (receiver, name) = (arguments.next(), ident(name));
            quote!(#receiver.#name)
        }
    };
    quote!(#callee(#(#arguments),*))
}

pub fn render<Leaf: Copy>(
    graph: &Graph,
    tree: &Tree<Leaf>,
    leaf: &mut dyn FnMut(Leaf) -> TokenStream,
) -> TokenStream {
    match tree {
        Tree::Leaf(item) => leaf(*item),
        Tree::Snippet(place) => graph.snippets[*place].clone(),
        Tree::Array(items) | Tree::Tuple(items) | Tree::Call(_, items) => {
            assembled(graph, tree, items.iter().map(|item| render(graph, item, leaf)))
        }
    }
}

/// A tree that is no leaf, around its rendered `items`.
fn assembled<Leaf>(
    graph: &Graph,
    tree: &Tree<Leaf>,
    items: impl Iterator<Item = TokenStream>,
) -> TokenStream {
    let number = quote!(::statefold::Number);
    match *tree {
        Tree::Call(Callee::User(path), _) => {
            let path = &graph.paths[path];
            quote_spanned!(path.span()=> #path(#(#items),*))
        }
        Tree::Call(Callee::Function(function), _) => {
            called(function.rules().spelling, &number, items)
        }
        Tree::Call(Callee::Routine(routine), _) => called(routine.rules().spelling, &number, items),
        Tree::Call(Callee::Constructor(path), _) => called(Spelling::Library(path), &number, items),
        Tree::Call(Callee::Sampled, _) => {
            called(Spelling::Library("Sampled::build"), &number, items)
        }
        Tree::Tuple(_) => quote!((#(#items,)*)),
        _ => quote!([#(#items),*]),
    }
}

pub fn type_of(layout: &Tree<()>, leaf: &TokenStream) -> TokenStream {
    match layout {
        Tree::Array(items) => {
            let (item, length) =
                (type_of(&items[0], leaf), proc_macro2::Literal::usize_unsuffixed(items.len()));
            quote!([#item; #length])
        }
        Tree::Tuple(items) => {
            let items = items.iter().map(|item| type_of(item, leaf));
            quote!((#(#items,)*))
        }
        _ => leaf.clone(),
    }
}
