//! Sensors by name and by time.

mod inputs;
