//! The compiler's own tests, which run graphs on numbers and so need no generated code.

mod derivatives;
mod evaluate;
mod facts;
mod operations;

use crate::checked::Model;

fn try_compile(text: &str) -> syn::Result<Model> {
    syn::parse_str(text).and_then(crate::validate::model)
}

fn compile(text: &str) -> Model {
    try_compile(text).unwrap_or_else(|error| panic!("{error}, in {text}"))
}
