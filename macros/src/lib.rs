//! The `model!` macro of statefold. Use it through that crate, which documents it.
//!
//! `parse` reads the tokens into `syntax`. `validate` resolves names and shapes, and lowers the
//! declaration to a `graph` of scalar operations; `linear` looks for matrices in it, `kalman`
//! differentiates it by the states and `score` by the parameters, and `facts` reads off what the
//! run time would have to guess. `expand` writes the struct and the traits that the model has earned.

mod checked;
mod expand;
mod facts;
mod graph;
mod identity;
mod kalman;
mod linear;
mod parse;
mod score;
mod syntax;
#[cfg(test)]
mod tests;
mod validate;

use proc_macro::TokenStream;

#[expect(missing_docs, reason = "documented where statefold re-exports it")]
#[proc_macro]
pub fn model(input: TokenStream) -> TokenStream {
    syn::parse(input)
        .and_then(validate::model)
        .map_or_else(syn::Error::into_compile_error, expand::model)
        .into()
}
