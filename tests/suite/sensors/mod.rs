//! Sensors by name and by time.
