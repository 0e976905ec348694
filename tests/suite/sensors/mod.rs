//! Sensors by name and by time.

mod gates;
mod inputs;
mod logs;
mod starts;
mod timed;
