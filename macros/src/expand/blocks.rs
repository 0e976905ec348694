//! A block's code, as a sampler and as a density.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use crate::checked::{Block, Draw};
use crate::graph::Tree;
use crate::syntax::Stage;

pub fn sampler(block: &Block, mut body: Body) -> TokenStream {
    for draw in &block.draws {
        let law = body.tree(&draw.law);
        let sample = if !draw.is_vector {
            quote!([::statefold::dist::Noise::<__S>::draw(__noise, &#law)])
        } else if block.stage == Stage::Observe {
            let observed = body.tree(&Tree::vector(&draw.points));
            quote!(#law.sample_missing(#observed, __noise))
        } else {
            quote!(#law.sample(__noise))
        };
        let values: Vec<_> = draw.values.iter().map(|&id| body.claim(id)).collect();
        body.statements.extend(quote!(let [#(#values),*] = #sample;));
    }
    body.finish(&Tree::vector(&block.stored))
}

pub fn density(block: &Block, mut body: Body) -> TokenStream {
    let (observing, number) = (block.stage == Stage::Observe, quote!(<__S as ::statefold::Number>));
    for Draw { values, points, targets, needs, density, .. } in &block.draws {
        if !observing {
            for (&value, &point) in values.iter().zip(points) {
                let (point, value) = (body.value(point), body.claim(value));
                body.statements.extend(quote!(let #value = #point;));
            }
        }
        let terms: Vec<_> = density.iter().flatten().map(|&term| body.deferred(term)).collect();
        let term = quote!(#(#terms)+*);
        let data = if body.across { quote!(__observation) } else { quote!(__step.observation) };
        let targets = targets.iter().flatten();
        let missing = if needs.is_empty() {
            quote!(#(::statefold::Number::is_nan(#data[#targets]))&*)
        } else {
            quote!(#(::statefold::Number::is_nan(#data[#needs]))|*)
        };
        body.statements.extend(if body.across {
            quote!(__total += #number::select(#missing, #number::of(0.0), #term);)
        } else if observing {
            quote!(if !(#missing) { __total += #term; })
        } else {
            quote!(__total += #term;)
        });
    }
    for &agrees in &block.pinned {
        let agrees = body.value(agrees);
        body.statements
            .extend(quote!(__total += #number::select(#agrees, #number::of(0.0), #number::of(f64::NEG_INFINITY));));
    }
    let statements = body.statements;
    quote! {
        let mut __total = <__S as ::statefold::Number>::of(-0.0);
        #statements
        __total
    }
}
