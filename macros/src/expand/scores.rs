//! The hidden methods of `Parametric` that differentiate the blocks by the parameters.

use std::collections::HashSet;

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use crate::checked::Model;
use crate::graph::{Graph, Id, Level};
use crate::score::{self, Pullback, frontier};

pub fn methods(model: &Model) -> TokenStream {
    if model.parameter_count() == 0 {
        return TokenStream::new();
    }
    // The pullbacks compute all that they need, on a graph of their own, so that no step pays for them.
    let mut graph = model.graph.clone();
    let (mut sizes, mut arms) = (vec![], [(); 3].map(|()| TokenStream::new()));
    for (part, pullback) in score::derive(&mut graph, model).into_iter().enumerate() {
        let Some(pullback) = pullback else {
            sizes.push(quote!(None));
            continue;
        };
        let roots: Vec<_> =
            pullback.terms.iter().map(|term| term.0).chain(pullback.states.clone()).collect();
        let constants = frontier(&graph, &roots, Level::Model);
        let (count, terms) = (constants.len(), pullback.terms.len());
        sizes.push(quote!(Some([#count, #terms])));
        let bodies = [
            write_constants(&graph, &constants),
            first_stage(&graph, &pullback, &roots, &constants),
            second_stage(&graph, &pullback),
        ];
        arms.iter_mut()
            .zip(bodies)
            .for_each(|(arms, body)| arms.extend(quote!(#part => { #body })));
    }
    let ([constants, first, second], frequencies) = (arms, score::frequencies(model));
    quote! {
        const __FREQUENCIES: &'static [bool] = &[#(#frequencies),*];
        const __PULLBACKS: &'static [::core::option::Option<[usize; 2]>] = &[#(::core::option::Option::#sizes),*];

        fn __pullback_constants<const __PART: usize>(&self, __constants: &mut [f64]) {
            let __parameters = &self.parameters;
            match __PART { #constants _ => {} }
        }

        #[inline(always)]
        fn __pull_to_terms<const __PART: usize, __S: ::statefold::Number>(
            &self,
            __constants: &[f64],
            (__index, __input, __observation): (u64, &[f64], &[f64]),
            [__state, __previous, __point]: [&[__S]; 3],
            __weights: [&[__S]; 4],
            [__sums, __slopes]: [&mut [__S]; 2],
        ) {
            match __PART { #first _ => {} }
        }

        fn __pull_to_parameters<const __PART: usize>(&self, __sums: &[f64], __slopes: &mut [f64]) {
            let __parameters = &self.parameters;
            match __PART { #second _ => {} }
        }
    }
}

fn write_constants(graph: &Graph, constants: &[Id]) -> TokenStream {
    let mut no_slots = vec![];
    let mut body = Body::new(graph, Level::Model, quote!(f64), &mut no_slots);
    let values: Vec<_> = constants.iter().map(|&id| body.slot_value(id)).collect();
    let (statements, places) = (body.statements, 0..constants.len());
    quote!(#statements #(__constants[#places] = #values;)*)
}

/// Binds a node to a float that stands for it, as `Body::slot_value` wrote it.
fn bind(graph: &Graph, body: &mut Body, id: Id, number: &TokenStream, float: TokenStream) {
    let (variable, number) = (body.claim(id), quote!(<#number as ::statefold::Number>));
    body.statements.extend(match graph.is_mask(id) {
        true => quote!(let #variable = #number::less(#number::of(0.5), #number::of(#float));),
        false => quote!(let #variable = #number::of(#float);),
    });
}

/// Adds each slope that is not zero to its entry of `array`.
fn add_to(graph: &Graph, body: &mut Body, array: TokenStream, slopes: &[Id]) {
    for (place, &id) in slopes.iter().enumerate().filter(|&(_, &id)| !graph.is_zero(id)) {
        let value = body.value(id);
        body.statements.extend(quote!(#array[#place] += #value;));
    }
}

/// What no state affects is computed in `f64`, as in a step's terms.
fn first_stage(graph: &Graph, pullback: &Pullback, roots: &[Id], constants: &[Id]) -> TokenStream {
    let (mut no_slots, given) = (vec![], frontier(graph, roots, Level::Step));
    let constant = |id: &Id| constants.binary_search(id).ok().map(|k| quote!(__constants[#k]));
    let terms: Vec<_> =
        given.iter().copied().filter(|&id| graph.level(id) == Level::Step).collect();
    let mut body = Body::new(graph, Level::Model, quote!(f64), &mut no_slots);
    for id in frontier(graph, &terms, Level::Model) {
        bind(graph, &mut body, id, &quote!(f64), constant(&id).unwrap_or_default());
    }
    let values: Vec<_> = terms.iter().map(|&id| body.slot_value(id)).collect();
    let (statements, count) = (body.statements, terms.len());

    let mut body = Body::new(graph, Level::Model, quote!(__S), &mut no_slots);
    for id in given {
        let term = || terms.binary_search(&id).ok().map(|k| quote!(__terms[#k]));
        bind(graph, &mut body, id, &quote!(__S), constant(&id).or_else(term).unwrap_or_default());
    }
    let read: HashSet<_> = graph.reachable(roots).into_iter().collect();
    for &(id, list, place) in pullback.weights.iter().filter(|weight| read.contains(&weight.0)) {
        let variable = body.claim(id);
        body.statements.extend(quote!(let #variable = __weights[#list][#place];));
    }
    add_to(graph, &mut body, quote!(__sums), &roots[..pullback.terms.len()]);
    add_to(graph, &mut body, quote!(__slopes), &pullback.states);
    let rest = body.statements;
    quote!(let __terms: [f64; #count] = { #statements [#(#values),*] }; #rest)
}

fn second_stage(graph: &Graph, pullback: &Pullback) -> TokenStream {
    let mut no_slots = vec![];
    let mut body = Body::new(graph, Level::Model, quote!(f64), &mut no_slots);
    for (place, &(_, sum)) in pullback.terms.iter().enumerate() {
        let variable = body.claim(sum);
        body.statements.extend(quote!(let #variable = __sums[#place];));
    }
    add_to(graph, &mut body, quote!(__slopes), &pullback.parameters);
    body.statements
}
