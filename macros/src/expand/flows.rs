//! The rates of the nonlinear flows, for the library's integrator.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use crate::checked::{Field, Model};
use crate::graph::{Level, Tree};

pub fn implement(model: &Model) -> TokenStream {
    model.fields.iter().enumerate().map(|(nth, field)| rates(model, nth, field)).collect()
}

fn rates(model: &Model, nth: usize, field: &Field) -> TokenStream {
    let Field { rates, jacobian, columns, variances, rotations, held, substeps } = field;
    let (rows, sources, substeps) = (rates.len(), variances.len(), *substeps as u64);
    let leaves: Vec<_> =
        (0..rows).map(|k| quote!(__x[#k])).chain((0..*held).map(|k| quote!(__held[#k]))).collect();
    let body = |parts: Vec<Tree>| {
        Body::new(&model.graph, Level::Particle, quote!(__S), &mut vec![])
            .reading(&leaves)
            .finish(&Tree::Tuple(parts))
    };
    let of_rates = body(vec![Tree::vector(rates), Tree::matrix(jacobian, rows)]);
    let columns = (0..rows).map(|i| Tree::vector(&columns[i * sources..][..sources]));
    let of_noise = body(vec![Tree::Array(columns.collect()), Tree::vector(variances)]);
    let pattern = jacobian.chunks(rows).map(|row| {
        let entries = row.iter().map(|&id| !model.graph.is_zero(id));
        quote!([#(#entries),*])
    });
    let turns =
        (0..rows).map(|row| rotations.iter().any(|&first| (first..first + 4).contains(&row)));
    let head = quote!(<__S: ::statefold::Number>(&self, __x: [__S; #rows], __held: [__S; #held]));
    let items = quote! {
        const PATTERN: [[bool; #rows]; #rows] = [#(#pattern),*];
        const TURNS: [bool; #rows] = [#(#turns),*];
        const SUBSTEPS: u64 = #substeps;
        #[inline(always)]
        fn rates #head -> ([__S; #rows], [[__S; #rows]; #rows]) { #of_rates }
        #[inline(always)]
        fn noise #head -> ([[__S; #sources]; #rows], [__S; #sources]) { #of_noise }
    };
    super::implement(
        model,
        quote!(::statefold::__private::Rates<#nth, #rows, #sources, #held>),
        items,
    )
}
