//! The struct itself: its constructor, its getters and its list of parameters.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::{Body, float, type_of};
use super::{bounds, checks, implement, lifetime};
use crate::checked::{Model, Parameter};
use crate::graph::{Id, Level, Tree};
use crate::syntax::{Kind, Role, Shape};

pub fn define(model: &Model, constants: &[Id]) -> TokenStream {
    let Model { attributes, visibility, name, parameters, .. } = model;
    let (count, constant_count) = (model.parameter_count(), constants.len());
    let (names, types): (Vec<_>, Vec<_>) =
        parameters.iter().map(|p| (&p.name, rust_type(p))).unzip();
    let entries = parameters.iter().map(|Parameter { name, shape, .. }| match *shape {
        Shape::Scalar => quote!(&[#name]),
        Shape::Vector(_) | Shape::Rotation => quote!(&#name),
        Shape::Matrix(..) => quote!(#name.as_flattened()),
    });
    let getters = parameters.iter().map(getter);

    let mut no_slots = vec![];
    let mut body = Body::new(&model.graph, Level::Model, quote!(f64), &mut no_slots);
    let checks = checks(model, Level::Model, &mut body);

    let (traits, wide) = (traits(model, count), super::wide(model));
    let values = body.slot_values(constants, &quote!(<#wide as ::statefold::Number>::of));
    let statements = body.statements;
    let (lifetime, places) = (lifetime(model), (0..model.tables.len()).map(syn::Index::from));
    let copy = model.tables.is_empty().then(|| quote!(::core::marker::Copy));
    let (tables, axes): (Vec<_>, Vec<_>) =
        model.tables.iter().map(|t| (&t.name, t.axes.len())).unzip();
    let table_types: Vec<_> =
        axes.iter().map(|axes| quote!(::statefold::table::Table<'a, #axes>)).collect();
    let table_docs = model.tables.iter().map(|table| {
        let (attributes, summary) = (&table.attributes, format!("The table `{}`.", table.name));
        quote!(#(#attributes)* #[doc = ""] #[doc = #summary])
    });
    quote! {
        #(#attributes)*
        #[derive(::core::clone::Clone, #copy)]
        #visibility struct #name<#lifetime T: ::statefold::Real = f64> {
            parameters: [f64; #count],
            constants: [#wide; #constant_count],
            tables: (#(#table_types,)*),
            precision: ::core::marker::PhantomData<T>,
        }

        #[allow(non_snake_case, dead_code, clippy::all, clippy::pedantic)]
        impl<#lifetime> #name<#lifetime> {
            /// The model with these parameters, in `f64`.
            ///
            /// # Errors
            ///
            /// If one is out of bounds, or they give a distribution an invalid argument.
            pub fn new(#(#names: #types,)* #(#tables: #table_types,)*) -> ::core::result::Result<Self, ::statefold::Error> {
                let (__model, __verdict) = Self::__prepare(::statefold::__private::joined(&[#(#entries),*]), (#(#tables,)*));
                __verdict.map(|()| __model)
            }
        }

        #[allow(non_snake_case, dead_code, clippy::all, clippy::pedantic)]
        impl<#lifetime T: ::statefold::Real> #name<#lifetime T> {
            /// The same model for engines that run in the precision `U`, as in `cast::<f32>()`.
            pub fn cast<U: ::statefold::Real>(&self) -> #name<#lifetime U> {
                #name::<U>::__prepare(self.parameters, ::core::clone::Clone::clone(&self.tables)).0
            }

            #(#getters)*
            #(#table_docs pub fn #tables(&self) -> &#table_types { &self.tables.#places })*

            fn __prepare(__parameters: [f64; #count], __tables: (#(#table_types,)*)) -> (Self, ::core::result::Result<(), ::statefold::Error>) {
                #statements
                let __model = Self { parameters: __parameters, constants: #values, tables: __tables, precision: ::core::marker::PhantomData };
                (__model, ::core::result::Result::Ok(()) #(.and(#checks))*)
            }
        }

        #traits
    }
}

/// The places of a parameter's entries, in its shape.
fn layout(&Parameter { shape, start, .. }: &Parameter) -> Tree<usize> {
    let places: Vec<_> = (start..start + shape.len()).collect();
    match shape {
        Shape::Scalar => Tree::Leaf(start),
        Shape::Vector(_) | Shape::Rotation => Tree::vector(&places),
        Shape::Matrix(_, columns) => Tree::matrix(&places, columns),
    }
}

fn rust_type(parameter: &Parameter) -> TokenStream {
    type_of(&layout(parameter).map(&mut |_| ()), &quote!(f64))
}

fn getter(parameter: &Parameter) -> TokenStream {
    let Parameter { attributes, name, range, .. } = parameter;
    let (result, summary) =
        (rust_type(parameter), format!("The parameter `{name}`, which is {range}."));
    let (start, each) = (parameter.start, quote!(::core::array::from_fn));
    let value = match parameter.shape {
        Shape::Scalar => quote!(self.parameters[#start]),
        Shape::Vector(_) | Shape::Rotation => quote!(#each(|__i| self.parameters[#start + __i])),
        Shape::Matrix(_, columns) => {
            quote!(#each(|__i| #each(|__j| self.parameters[#start + __i * #columns + __j])))
        }
    };
    quote! {
        #(#attributes)*
        ///
        #[doc = #summary]
        pub fn #name(&self) -> #result { #value }
    }
}

fn traits(model: &Model, count: usize) -> TokenStream {
    let (name, title) = (&model.name, model.name.to_string());
    let descriptions = model.parameters.iter().flat_map(|parameter| {
        (0..parameter.shape.len()).map(move |i| {
            let (name, bounds) = (format!("{}{}", parameter.name, parameter.shape.subscript(i)), bounds(parameter.range));
            let default = match parameter.default.as_ref().map(|values| float(values[i])) {
                Some(value) => quote!(Some(#value)),
                None => quote!(None),
            };
            quote!(::statefold::model::Parameter::new(#name, #bounds, ::core::option::Option::#default))
        })
    });
    let (priors, scores) = (super::learning::priors(model), super::scores::methods(model));
    let mirrored = crate::facts::mirrored_parameters(model)
        .into_iter()
        .map(|verdict| verdict.map_or(quote!(None), |is| quote!(Some(#is))));
    let simplices = model.variables.of(Role::Parameter).filter(|p| p.kind == Kind::Probabilities);
    let (starts, ends): (Vec<_>, Vec<_>) =
        simplices.flat_map(|p| p.rows()).map(|row| (row.start, row.end)).unzip();
    let result = quote!(::core::result::Result<Self, ::statefold::Error>);
    let build = |tables| {
        quote!({
            let (__model, __verdict) = Self::__prepare(__values, #tables);
            __verdict.map(|()| __model)
        })
    };
    let rebuilt = build(quote!(::core::clone::Clone::clone(&self.tables)));
    let built = match model.tables[..] {
        [] => build(quote!(())),
        _ => quote!({ ::core::result::Result::Err(::statefold::__private::NEEDS_TABLES) }),
    };
    let parametric = quote! {
        #priors
        #scores
        const __MIRRORED: &'static [::core::option::Option<bool>] = &[#(::core::option::Option::#mirrored),*];
        const SIMPLICES: &'static [::core::ops::Range<usize>] = &[#(#starts..#ends),*];
        type Parameters = [f64; #count];
        const PARAMETERS: &'static [::statefold::model::Parameter] = &[#(#descriptions),*];

        fn parameters(&self) -> [f64; #count] {
            self.parameters
        }

        fn from_parameters(__values: [f64; #count]) -> #result #built

        fn with_parameter_values(&self, __values: [f64; #count]) -> #result #rebuilt
    };
    let (fields, labels): (Vec<_>, Vec<_>) =
        model.parameters.iter().map(|p| (&p.name, p.name.to_string())).unzip();
    let debug = quote! {
        fn fmt(&self, __formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
            __formatter.debug_struct(#title) #(.field(#labels, &Self::#fields(self)))* .finish()
        }
    };
    let equality = quote!(
        fn eq(&self, __other: &Self) -> bool {
            self.parameters == __other.parameters && self.tables == __other.tables
        }
    );

    let mut traits = implement(model, quote!(::statefold::model::Parametric), parametric);
    traits.extend(implement(model, quote!(::core::fmt::Debug), debug));
    traits.extend(implement(model, quote!(::core::cmp::PartialEq), equality));
    if let Some(defaults) = model
        .parameters
        .iter()
        .map(|p| p.default.clone())
        .collect::<Option<Vec<_>>>()
        .filter(|_| model.tables.is_empty())
    {
        let defaults = defaults.into_iter().flatten().map(float);
        traits.extend(quote! {
            #[automatically_derived]
            impl ::core::default::Default for #name {
                fn default() -> Self { Self::__prepare([#(#defaults),*], ()).0 }
            }
        });
    }
    traits
}
