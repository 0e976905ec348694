//! Whether the stated uncertainty is true.

mod bounds;
mod explained;
mod flows;
mod hindsight;
mod report;
mod starts;
