//! Structs with a field for each state, observation and input.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use crate::checked::{Model, Variable};
use crate::syntax::{Kind, Role, Shape};

/// An `item` for each entry of a variable, in arrays of its shape.
fn shaped(variable: &Variable, item: impl Fn(usize) -> TokenStream) -> TokenStream {
    let row = |entries: std::ops::Range<usize>| {
        let items = entries.map(&item);
        quote!([#(#items),*])
    };
    match variable.shape {
        Shape::Matrix(..) => {
            let rows = variable.rows().into_iter().map(row);
            quote!([#(#rows),*])
        }
        Shape::Scalar => item(variable.start),
        _ => row(variable.entries()),
    }
}

fn field(variable: &Variable, entry: TokenStream, rotation: TokenStream) -> TokenStream {
    let kind = match variable.shape {
        _ if variable.kind == Kind::Rotation => rotation,
        Shape::Vector(length) => quote!([#entry; #length]),
        Shape::Matrix(rows, columns) => quote!([[#entry; #columns]; #rows]),
        _ => entry,
    };
    let docs = variable.attributes.iter().filter(|attribute| attribute.path().is_ident("doc"));
    let name = &variable.name;
    quote!(#(#docs)* pub #name: #kind)
}

/// They live in an anonymous constant, and so take none of the user's names.
pub fn define(model: &Model) -> TokenStream {
    let [states, observations, inputs] =
        ["States", "Observations", "Inputs"].map(|suffix| format_ident!("{}{suffix}", model.name));
    let mut items = estimates(model, &states);
    items.extend(readings(model, Role::Observation, &observations));
    let inputs = if model.inputs == 0 {
        quote!([T; 0])
    } else {
        items.extend(readings(model, Role::Input, &inputs));
        quote!(#inputs<T>)
    };
    let named = super::implement(
        model,
        quote!(::statefold::model::Named),
        quote! {
            type States = #states<T>;
            type Observations = #observations<T>;
            type Inputs = #inputs;
        },
    );
    quote! {
        #[allow(missing_docs, non_snake_case, non_camel_case_types, dead_code, unreachable_pub, clippy::all, clippy::pedantic)]
        const _: () = { #items #named };
    }
}

fn estimates(model: &Model, name: &syn::Ident) -> TokenStream {
    let (library, size) = (quote!(::statefold::model), model.states);
    let variables = || model.variables.of(Role::State);
    let fields =
        variables().map(|v| field(v, quote!(#library::Marginal<T>), quote!(#library::Attitude<T>)));
    let values = variables().map(|variable @ &Variable { start, .. }| match variable.kind {
        Kind::Rotation => {
            quote!(#library::Attitude::__at(&__moments.mean, &__moments.covariance, #start))
        }
        _ => shaped(
            variable,
            |i| quote!(#library::Marginal::__at(&__moments.mean, &__moments.covariance, #i)),
        ),
    });
    let names = variables().map(|variable| &variable.name);
    let value = quote!(Self { #(#names: #values),* });
    let [estimate, moments] =
        [quote!(Estimate), quote!(Moments)].map(|source| quote!(#library::#source<T, #size>));
    let sources = [quote!(&#estimate), estimate, quote!(&#moments), moments];
    quote! {
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug, ::core::cmp::PartialEq)]
        pub struct #name<T: ::statefold::Real> { #(#fields),* }
        #(impl<T: ::statefold::Real> ::core::convert::From<#sources> for #name<T> {
            fn from(__moments: #sources) -> Self { #value }
        })*
    }
}

/// By default every entry is NaN: a missing observation or input.
fn readings(model: &Model, role: Role, name: &syn::Ident) -> TokenStream {
    let (variables, option) = (|| model.variables.of(role), quote!(::core::option::Option));
    let rotation = quote!(#option<::statefold::nalgebra::UnitQuaternion<T>>);
    let fields = variables().map(|variable| field(variable, quote!(T), rotation.clone()));
    let blanks = variables().map(|variable| match variable.kind {
        Kind::Rotation => quote!(#option::None),
        _ => shaped(variable, |_| quote!(<T as ::statefold::Number>::of(f64::NAN))),
    });
    let entries = variables().flat_map(|Variable { name, shape, kind, .. }| {
        (0..shape.len()).map(move |i| match *shape {
            _ if *kind == Kind::Rotation => {
                quote!(::statefold::__private::rotation_vector(&__named.#name)[#i])
            }
            Shape::Vector(_) => quote!(__named.#name[#i]),
            Shape::Matrix(_, columns) => quote!(__named.#name[#i / #columns][#i % #columns]),
            _ => quote!(__named.#name),
        })
    });
    let (names, size) =
        (variables().map(|variable| &variable.name), model.variables.kinds(role).len());
    quote! {
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]
        pub struct #name<T: ::statefold::Real> { #(#fields),* }
        impl<T: ::statefold::Real> ::core::default::Default for #name<T> {
            fn default() -> Self { Self { #(#names: #blanks),* } }
        }
        impl<T: ::statefold::Real> ::core::convert::From<#name<T>> for [T; #size] {
            #[inline]
            fn from(__named: #name<T>) -> Self { [#(#entries),*] }
        }
    }
}
