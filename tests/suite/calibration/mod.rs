//! Whether the stated uncertainty is true.

mod report;
