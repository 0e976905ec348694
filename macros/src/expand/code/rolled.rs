//! Large arrays and long sums as loops, since straight-line code takes ever longer to compile.

use proc_macro2::TokenStream;
use quote::quote;

use super::{Body, float, local};
use crate::graph::{Id, Level, Node, Tree};

/// An array of up to this many entries is spelled out, so that the optimiser sees each of them.
pub const LARGEST_SPELLED: usize = 256;
/// The fewest entries that are copied by a loop, and the fewest products that are summed by one.
const SHORTEST_LOOP: usize = 16;

/// `start` plus the sum of each value times its factor, in this order.
pub(super) struct Products {
    pub start: Id,
    pub values: Vec<Id>,
    /// These change more seldom.
    pub factors: Vec<Id>,
}

/// Where a number can be read by its index.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Slots,
    Parameters,
    Literals,
}

impl Body<'_> {
    /// The node as a long sum of products, if it is one.
    pub(super) fn products(&self, mut id: Id) -> Option<Products> {
        let (graph, mut values, mut factors) = (self.graph, vec![], vec![]);
        while let Node::Add(rest, product) = *graph.node(id)
            && let Node::Multiply(value, factor) = *graph.node(product)
            && graph.level(value) == Level::Particle
            && graph.level(factor) < Level::Particle
            && !self.bound.contains(&id)
        {
            values.insert(0, value);
            factors.insert(0, factor);
            id = rest;
        }
        let has_slots = self.level == Level::Particle
            && !self.across
            && self.leaves.is_none()
            && self.own.is_empty();
        (values.len() >= SHORTEST_LOOP && has_slots).then_some(Products {
            start: id,
            values,
            factors,
        })
    }

    /// Its start and its values must be bound.
    pub(super) fn sum(&mut self, Products { start, values, factors }: Products) -> TokenStream {
        let (start, count) = (Self::variable(start), factors.len());
        let first = self.slots.windows(count).position(|own| own == factors).unwrap_or_else(|| {
            self.slots.extend(factors);
            self.slots.len() - count
        });
        // The rows of a matrix all multiply one vector.
        let vector = local(&format!(
            "vector{}",
            self.vectors.iter().take_while(|own| **own != values).count()
        ));
        if !self.vectors.contains(&values) {
            let entries = values.iter().copied().map(Self::variable);
            self.statements.extend(quote!(let #vector = [#(#entries),*];));
            self.vectors.push(values);
        }
        quote!(::statefold::__private::add_products(#start, &#vector, &__step.terms[#first..]))
    }

    /// A large vector or matrix of numbers.
    pub(super) fn rolled(&mut self, tree: &Tree) -> Option<TokenStream> {
        let (Tree::Array(items), ids) = (tree, tree.leaves()) else { return None };
        let is_vector = |tree: &Tree, length: usize| matches!(tree, Tree::Array(all) if all.len() == length && all.iter().all(|item| matches!(item, Tree::Leaf(_))));
        if ids.len() <= LARGEST_SPELLED || ids.iter().any(|&id| self.graph.is_mask(id)) {
            return None;
        }
        let (rows, columns) = (items.len(), ids.len() / items.len());
        if is_vector(tree, ids.len()) {
            Some(self.flat(&ids))
        } else if items.iter().all(|row| is_vector(row, columns)) {
            let (writes, number) = (self.writes(&ids), &self.number);
            Some(quote!({
                let mut __matrix = [[<#number as ::statefold::Number>::of(0.0); #columns]; #rows];
                let __array = __matrix.as_flattened_mut();
                #writes
                __matrix
            }))
        } else {
            None
        }
    }

    /// An array of the nodes, in which a condition is 1 or 0.
    pub(super) fn flat(&mut self, ids: &[Id]) -> TokenStream {
        let (writes, number, count) = (self.writes(ids), &self.number, ids.len());
        quote!({
            let mut __array = [<#number as ::statefold::Number>::of(0.0); #count];
            #writes
            __array
        })
    }

    /// Statements that write the nodes into an `__array` of zeros.
    fn writes(&mut self, ids: &[Id]) -> TokenStream {
        let (number, mut literals) = (self.number.clone(), vec![]);
        let number = quote!(<#number as ::statefold::Number>);
        let places: Vec<_> = ids.iter().map(|&id| self.place(id, &mut literals)).collect();
        let (mut writes, mut runs, mut at) = (TokenStream::new(), vec![], 0);
        while at < ids.len() {
            if let Some(run @ (_, [_, _, count, _])) = run_from(&places, at) {
                runs.push(run);
                at += count;
                continue;
            }
            if !self.graph.is_zero(ids[at]) {
                let mut value = self.value(ids[at]);
                if self.graph.is_mask(ids[at]) {
                    value = quote!(#number::of(f64::from(#value)));
                }
                writes.extend(quote!(__array[#at] = #value;));
            }
            at += 1;
        }
        let (index, literals) = (quote!(__from + __n * __stride), literals.into_iter().map(float));
        let reads = [
            (Source::Slots, self.stored(&index, &number)),
            (Source::Parameters, quote!(__parameters[#index])),
            (Source::Literals, quote!(#number::of((const { &[#(#literals),*] })[#index]))),
        ];
        for (source, read) in reads {
            let own = runs.iter().filter(|run| run.0 == source).map(|(_, run)| quote!([#(#run),*]));
            let own: Vec<_> = own.collect();
            // The optimiser would unroll all of a table that it can see.
            let hidden = (own.len() > 1).then(|| quote!(::core::hint::black_box));
            writes.extend((!own.is_empty()).then(|| {
                quote! {
                    for &[__to, __from, __count, __stride] in #hidden(const { &[#(#own),*] }) {
                        for __n in 0..__count {
                            __array[__to + __n] = #read;
                        }
                    }
                }
            }));
        }
        writes
    }

    fn place(&mut self, id: Id, literals: &mut Vec<f64>) -> Option<(Source, usize)> {
        match (self.graph.node(id), self.graph.value(id)) {
            _ if self.graph.is_mask(id) || self.graph.is_zero(id) => None,
            (_, Some(value)) => {
                literals.push(value);
                Some((Source::Literals, literals.len() - 1))
            }
            _ if self.is_in_slot(id) => Some((Source::Slots, self.slot_of(id))),
            (&Node::Parameter(i), _) if !self.bound.contains(&id) => Some((Source::Parameters, i)),
            _ => None,
        }
    }
}

/// A long run of evenly spaced places from `at`: `at`, the first place, their count and their stride.
fn run_from(places: &[Option<(Source, usize)>], at: usize) -> Option<(Source, [usize; 4])> {
    let ((source, first), (_, second)) = (places[at]?, (*places.get(at + 1)?)?);
    let stride = second.checked_sub(first)?;
    let fits = |&(n, place): &(usize, &Option<_>)| *place == Some((source, first + n * stride));
    let count = places[at..].iter().enumerate().take_while(fits).count();
    (count >= SHORTEST_LOOP).then_some((source, [at, first, count, stride]))
}
