//! Calls to tables, and to `extern` functions, which are generic over simba's `RealField`.

use proc_macro2::{Literal, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Result;
use syn::spanned::Spanned;

use super::value::Value;
use super::{Scope, arity_error};
use crate::graph::{Routine, Tree};
use crate::syntax::{Call, Extern, Shape};

impl Scope {
    /// `None` if the call is to neither.
    pub(super) fn foreign_call(&mut self, call: &Call) -> Option<Result<Value>> {
        if let Some(place) = self.tables.iter().position(|table| call.path.is_ident(&table.name)) {
            return Some(self.look_up(place, call));
        }
        let text = |path: &syn::Path| path.to_token_stream().to_string();
        let function = self.externs.iter().find(|known| text(&known.path) == text(&call.path))?;
        Some(self.call_extern(&function.clone(), call))
    }

    /// Entry by entry, like the built-in functions.
    fn look_up(&mut self, place: usize, call: &Call) -> Result<Value> {
        let table = self.tables[place].clone();
        check_arity(call, &table.name, table.axes.iter())?;
        let first = self.number(&call.arguments[0], Shape::Scalar)?;
        let last = self.number(&call.arguments[table.axes.len() - 1], Shape::Scalar)?;
        let field = Literal::usize_unsuffixed(place);
        let receiver = self.graph.snippet(quote!(self.tables.#field));
        let values = first.zip(&last, |x, y| {
            let point = Tree::vector(&[x, y][..table.axes.len()]);
            self.graph.call_scalar(Routine::Table, vec![receiver.clone(), point])
        });
        values.ok_or(call.place.error("a table's arguments must have one shape, or be scalars"))
    }

    fn call_extern(&mut self, function: &Extern, call: &Call) -> Result<Value> {
        let Extern { path, parameters, result } = function;
        check_arity(call, &path.to_token_stream(), parameters.iter().map(|(name, ..)| name))?;
        let (mut leaves, mut arguments) = (vec![], vec![]);
        for (&(_, shape, borrowed), expr) in parameters.iter().zip(&call.arguments) {
            let entries = nest(shape, leaves.len(), &|i| quote!(__x[#i]));
            let convert = converter(shape, "from");
            let borrow = borrowed.then(|| quote!(&));
            arguments.push(quote_spanned!(path.span()=> #borrow #convert(#entries)));
            leaves.extend(self.operand(expr, shape)?.expect(shape, expr.place)?.items);
        }
        let (count, results, convert) = (leaves.len(), result.len(), converter(*result, "into"));
        let name = |i| quote::format_ident!("__y{i}").into_token_stream();
        let (pattern, flat) = (nest(*result, 0, &name), (0..results).map(name));
        let called = quote_spanned!(path.span()=> #convert(#path(#(#arguments),*)));
        let adaptor = self.graph.snippet(quote!(&{
            struct __Function;
            impl ::statefold::__private::RealFieldFn<#count, #results> for __Function {
                #[inline]
                fn call<__F: ::statefold::nalgebra::RealField + ::core::marker::Copy>(
                    &self,
                    __x: [__F; #count],
                ) -> [__F; #results] {
                    let #pattern = #called;
                    [#(#flat),*]
                }
            }
            __Function
        }));
        let arguments = vec![adaptor, Tree::vector(&leaves)];
        Ok(Value {
            shape: *result,
            items: self.graph.call_array(Routine::Extern, arguments, results),
        })
    }
}

fn check_arity<'a>(
    call: &Call,
    name: &impl ToString,
    parameters: impl Iterator<Item = &'a syn::Ident>,
) -> Result<()> {
    let names: Vec<_> = parameters.map(ToString::to_string).collect();
    if names.len() == call.arguments.len() {
        return Ok(());
    }
    Err(arity_error(call, &name.to_string(), &names.iter().map(String::as_str).collect::<Vec<_>>()))
}

/// The entries from `start`, as arrays of this shape.
fn nest(shape: Shape, start: usize, entry: &dyn Fn(usize) -> TokenStream) -> TokenStream {
    let (count, inner) = match shape {
        Shape::Scalar => return entry(start),
        Shape::Matrix(rows, columns) => (rows, Shape::Vector(columns)),
        _ => (shape.len(), Shape::Scalar),
    };
    let items = (0..count).map(|i| nest(inner, start + i * inner.len(), entry));
    quote!([#(#items),*])
}

/// The function between those arrays and the user's type, in one `direction`.
fn converter(shape: Shape, direction: &str) -> TokenStream {
    let (family, sizes) = match shape {
        Shape::Scalar => return quote!(::core::convert::identity::<__F>),
        Shape::Vector(length) => ("AsVector", quote!(#length)),
        Shape::Matrix(rows, columns) => ("AsMatrix", quote!(#rows, #columns)),
        Shape::Rotation => ("AsRotation", quote!()),
    };
    let (family, method) =
        (quote::format_ident!("{family}"), quote::format_ident!("{direction}_entries"));
    quote!(::statefold::__private::#family::<__F, #sizes>::#method)
}
