//! Gradients, fits and posteriors.
