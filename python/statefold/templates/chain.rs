//! Prints a grid as a constant, which needs no allocator.

mod model;

use statefold::prelude::*;

fn source() -> Result<String, statefold::Error> {
    let model = model::@type@::default();
    Ok(@filter@.grid().to_rust_source())
}

fn main() {
    match source() {
        Ok(source) => print!("{source}"),
        Err(error) => {
            eprint!("{error}");
            std::process::exit(1)
        }
    }
}
