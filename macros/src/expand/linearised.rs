//! A block's `Linearised` law, whose product with the Jacobian is written out without its zeros.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::code::{Body, float};
use crate::checked::Model;
use crate::graph::{Graph, Id, Level, Tree};
use crate::kalman::{Local, Noise};

/// A longer sum is split, so that its additions need not all wait for each other.
const LONGEST_CHAIN: usize = 8;

/// The numbers that the law holds, each once.
struct Entries<'a> {
    graph: &'a Graph,
    ids: Vec<Id>,
}

impl Entries<'_> {
    fn read(&mut self, id: Id) -> TokenStream {
        if let Some(value) = self.graph.value(id).map(float) {
            return quote!(<__T as ::statefold::Number>::of(#value));
        }
        let place = self.ids.iter().position(|&own| own == id).unwrap_or_else(|| {
            self.ids.push(id);
            self.ids.len() - 1
        });
        quote!(self.1[#place])
    }

    /// The sum of each `__x(k)` times its slope.
    fn sum(&mut self, terms: &[(usize, Id)]) -> TokenStream {
        if terms.len() > LONGEST_CHAIN {
            let (a, b) = terms.split_at(terms.len() / 2);
            let (a, b) = (self.sum(a), self.sum(b));
            return quote!((#a + #b));
        }
        // A slope of 1 comes first, where it spares a multiplication.
        let mut terms = terms.to_vec();
        terms.sort_by_key(|&(_, id)| self.graph.value(id) != Some(1.0));
        let sum = terms.into_iter().fold(None, |sum, (k, id)| {
            let (x, slope) = (format_ident!("__x{k}"), self.read(id));
            Some(match (sum, self.graph.value(id)) {
                (None, Some(1.0)) => quote!(#x),
                (None, _) => quote!(__V::times(#x, #slope)),
                (Some(sum), Some(1.0)) => quote!((#sum + #x)),
                (Some(sum), Some(-1.0)) => quote!((#sum - #x)),
                (Some(sum), _) => quote!(__V::times_plus(#x, #slope, #sum)),
            })
        });
        sum.unwrap_or(quote!(__V::null()))
    }
}

/// The hidden method of this `name`, which is that of a transition if it is `__next_linearised`.
pub fn method(
    model: &Model,
    name: &str,
    (law, noise): (&Local, &Noise),
    terms: &mut Vec<Id>,
) -> TokenStream {
    let (graph, states, size) = (&model.graph, model.states, law.mean.len());
    let mut entries = Entries { graph, ids: vec![] };
    let row = |i: usize| -> Vec<_> {
        (0..states).map(|k| (k, law.columns[k][i])).filter(|&(_, id)| !graph.is_zero(id)).collect()
    };
    let rows: Vec<_> = (0..size).map(row).collect();
    let read: Vec<_> = (0..states).filter(|&k| rows.iter().flatten().any(|t| t.0 == k)).collect();
    let loads = read.iter().map(|k| format_ident!("__x{k}"));
    let (places, sums): (Vec<_>, Vec<_>) =
        rows.iter().map(|row| entries.sum(row)).enumerate().unzip();

    let zero = quote!(<__T as ::statefold::Number>::of(0.0));
    // A state succeeds itself, or if it does not read itself, the first one that it reads, as a lag does.
    let inherited = rows.iter().enumerate().map(|(i, row)| {
        match row.iter().find(|term| term.0 == i).or(row.first()) {
            Some(&(k, id)) if name == "__next_linearised" => {
                let slope = entries.read(id);
                quote!(#slope * #slope * __variances[#k])
            }
            _ => zero.clone(),
        }
    });
    let inherited: Vec<_> = inherited.collect();
    let pivots: Vec<_> = noise.pivots.iter().map(|&id| entries.read(id)).collect();
    let square = quote!([[__T; #size]; #size]);
    let covariance = if noise.is_diagonal() {
        quote!(::core::option::Option::None::<#square>)
    } else {
        let writes = noise.lower.iter().map(|(&(i, j), &id)| {
            let entry = entries.read(id);
            quote!((__noise[#i][#j], __noise[#j][#i]) = (#entry, #entry);)
        });
        quote! {
            let mut __noise = [[#zero; #size]; #size];
            #(#writes)*
            ::core::option::Option::Some(__noise)
        }
    };

    let (name, count) = (format_ident!("{name}"), entries.ids.len());
    let result = Tree::Tuple(vec![Tree::vector(&law.mean), Tree::vector(&entries.ids)]);
    let body = Body::new(graph, Level::Particle, quote!(T), terms).finish(&result);
    let private = quote!(::statefold::__private);
    quote! {
        #[inline(always)]
        fn #name(
            &self,
            __step: &::statefold::model::Step<Self>,
            __state: [T; #states],
        ) -> ::core::option::Option<impl #private::Linearised<T, [T; #size]>> {
            struct __Law<__T>([__T; #size], [__T; #count]);
            #[allow(unused_parens)]
            impl<__T: ::statefold::Real> #private::Linearised<__T, [__T; #size]> for __Law<__T> {
                #[inline(always)]
                fn mean(&self) -> [__T; #size] {
                    self.0
                }
                #[inline(always)]
                fn multiply<__V: #private::Operand<__T>>(
                    &self,
                    __x: impl ::core::ops::Fn(usize) -> __V,
                    __is_wanted: impl ::core::ops::Fn(usize) -> bool,
                    __y: &mut [__V],
                ) {
                    #(let #loads = __x(#read);)*
                    #(if __is_wanted(#places) { __y[#places] = #sums; })*
                }
                #[inline(always)]
                fn inherited(&self, __variances: &[__T; #size]) -> [__T; #size] {
                    [#(#inherited),*]
                }
                #[inline(always)]
                fn noise_pivots(&self) -> [__T; #size] {
                    [#(#pivots),*]
                }
                #[inline(always)]
                fn noise(&self) -> ::core::option::Option<impl ::core::borrow::Borrow<#square>> {
                    #covariance
                }
            }
            let (__mean, __entries) = { #body };
            ::core::option::Option::Some(__Law::<T>(__mean, __entries))
        }
    }
}
