//! The fitted filter of `@model@`. It needs no allocator.

#![no_std]

mod filter;
pub mod model;
pub mod replay;

pub use filter::*;
pub use statefold;
