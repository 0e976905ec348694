//! The public interface, tested in one binary so that it links once.

mod allocation;
mod analog;
mod bank;
mod chain;
#[cfg(feature = "cli")]
mod command;
mod conformance;
mod conventions;
mod discretisers;
mod distributions;
#[path = "../../examples/support/ecb.rs"]
mod ecb;
mod fitting;
mod grid;
mod joint;
mod kalman;
mod language;
mod learning;
mod mixed;
mod models;
mod nonlinear;
mod particle;
mod paths;
mod support;
mod switching;
mod systems;
mod training;
mod volatility;
