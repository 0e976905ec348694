//! Whether the stated uncertainty is true.

mod bounds;
mod flows;
mod report;
