//! Whether the stated uncertainty is true.
