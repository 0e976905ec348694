//! Training for the filter's own error, by gradient descent through the filter.
//!
//! EM explains each state by the true one before it, which a filter never has. Here the estimate
//! itself is held against the truth. Only the moves and the offsets depend on the regime before,
//! so there are few numbers to learn, and a step of the result takes `K` exponentials.

mod descent;
mod finish;
mod first;
mod pack;
mod parameters;
mod pass;
mod start;
mod sums;

use alloc::{vec, vec::Vec};

pub(super) use finish::{Regime, model};

use super::data::{Data, Span};
use super::{Start, clusters};
use crate::Error;
use crate::model::Reporter;
use descent::Descent;
use parameters::Parameters;
use pass::{Course, Pass};
use start::Survey;

/// Progress is reported after each round.
const ROUNDS: usize = 10;
/// The rounds that every start gets.
const TRIAL_ROUNDS: usize = 2;
const STARTS: usize = 2;
pub(super) const ALL_ROUNDS: usize = ROUNDS + (STARTS - 1) * TRIAL_ROUNDS;
/// The most passes over the data in a round.
const EPOCHS: usize = 12;
const RATE: f64 = 0.04;

pub(super) struct Tuned {
    pub regimes: Vec<Regime>,
    /// The mean squared error in each round, negated.
    pub objectives: Vec<f64>,
    pub start: Start,
}

struct Run {
    start: Start,
    parameters: Parameters,
    descent: Descent,
    objectives: Vec<f64>,
    /// The held-out error now.
    error: f64,
}

impl Run {
    fn round(&mut self, pass: &mut Pass, course: &Course) {
        // A large model takes fewer steps, to be ready in time.
        let wanted = (20_000 / self.parameters.values.len()).clamp(50, 100);
        let (updates, mut sum) = (wanted.min(EPOCHS * course.windows), 0.0);
        let first = self.objectives.len() * updates;
        for update in first..first + updates {
            let window = course.window(update);
            let error = pass.filter(&self.parameters, window);
            sum += error;
            let left = 1.0 - update as f64 / (ROUNDS * updates) as f64;
            let slopes = pass.slopes(&self.parameters, window);
            self.descent.step(&mut self.parameters, &slopes, RATE * left * left);
            if !error.is_finite() {
                *pass = Pass::new(&self.parameters);
            }
        }
        self.objectives.push(-sum / updates as f64);
    }
}

/// The mean squared error over a whole course, and infinite if that is not a number.
fn error(parameters: &Parameters, course: &Course) -> f64 {
    let mut pass = Pass::new(parameters);
    let sum: f64 = (0..course.windows).map(|n| pass.filter(parameters, course.window(n))).sum();
    if sum.is_nan() { f64::INFINITY } else { sum / course.windows as f64 }
}

/// Of the starts and all that they become, returns what errs least on the `held_out` spans.
pub(super) fn tune(
    data: &Data,
    (kept, held_out): (&[Span], &[Span]),
    regimes: usize,
    seed: u64,
    progress: &mut Reporter<'_>,
) -> Result<Tuned, Error> {
    let survey = Survey::new(data, kept, regimes);
    let (course, check) = (Course::new(data, kept), Course::new(data, held_out));
    let centres = clusters::centres(data, data.states, regimes, seed);
    let label = |t: usize| clusters::nearest(&centres, data.row(t)).0;
    let starts: [_; STARTS] =
        [(Start::Chain, survey.chain()?), (Start::States, survey.clusters(&label)?)];

    let chain = starts[0].1.clone();
    let mut best = (error(&chain, &check), Start::Chain, chain);
    let mut go_on = |run: &mut Run, rounds: usize| {
        let mut pass = Pass::new(&run.parameters);
        for round in 0..rounds {
            run.round(&mut pass, &course);
            progress.advance();
            // Only data that is gone through many times can be learned by heart. Otherwise a run
            // that is half done could win by the luck of the held-out data alone.
            let may_win = course.windows < 32 || run.objectives.len() == ROUNDS;
            if may_win || round + 1 == rounds {
                run.error = error(&run.parameters, &check);
            }
            if may_win && run.error < best.0 {
                best = (run.error, run.start, run.parameters.clone());
            }
        }
    };
    let runs = starts.map(|(start, parameters)| {
        let descent = Descent::new(&parameters);
        let mut run = Run { start, parameters, descent, objectives: vec![], error: f64::INFINITY };
        go_on(&mut run, TRIAL_ROUNDS);
        run
    });
    // The chain starts slower, but ends better if it is anywhere near, and with truer variances.
    let [from_chain, from_clusters] = runs;
    let mut run =
        if from_clusters.error < 0.97 * from_chain.error { from_clusters } else { from_chain };
    go_on(&mut run, ROUNDS - TRIAL_ROUNDS);
    let (_, start, parameters) = best;
    Ok(Tuned { regimes: finish::regimes(&parameters, &course), objectives: run.objectives, start })
}
