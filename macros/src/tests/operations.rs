//! What a few models cost and what they hash to, pinned so that a change shows in review.

use super::compile;
use crate::graph::{Graph, Id, Level, Node};
use crate::{kalman, score};

const VOLATILITY: &str = "struct Volatility {
    param mu; param phi in (-1, 1), sigma > 0;
    state h; obs y;
    init { h ~ Normal(mu, sigma / sqrt(1 - phi^2)); }
    step { next(h) ~ Normal(mu + phi * (h - mu), sigma); }
    observe { y ~ Normal(0, exp(h / 2)); }
}";

const ROBOT: &str = "struct Robot {
    param dt > 0, noise > 0;
    state x, y, speed; state heading: Angle; obs range; obs bearing: Angle; input turn;
    init { [x, y, heading, speed] ~ Normal(1, 1); }
    step {
        next(x) = x + dt * max(speed, 0) * cos(heading);
        next(y) = y + dt * max(speed, 0) * sin(heading);
        next(heading) ~ Normal(heading + dt * turn, noise);
        next(speed) ~ Normal(speed, noise);
    }
    observe { range ~ Normal(hypot(x, y), 1); bearing ~ Normal(atan2(y, x), 0.1); }
}";

const ATTITUDE: &str = "struct Attitude {
    param dt > 0;
    state q: Rotation; state bias[3]; obs up[3]; input rate[3];
    init { q ~ Normal(Rotation::identity(), 0.3); bias ~ Normal(0, 0.01); }
    step {
        next(q) ~ Normal(q * Rotation::from_scaled_axis((rate - bias) * dt), 0.01);
        next(bias) ~ Normal(bias, 0.001);
    }
    observe { up ~ Normal(q.inverse() * [0, 0, 1], 0.1); }
}";

/// The operations that are done for each particle or estimate. A call counts as one.
fn operations(graph: &Graph, roots: &[Id]) -> usize {
    let counts = |&id: &Id| {
        let node = graph.node(id);
        let is_free = node.operands().is_empty() || matches!(node, Node::Field(..));
        graph.level(id) == Level::Particle && !is_free
    };
    graph.reachable(roots).into_iter().filter(counts).count()
}

/// Those of the transition's local law, of the observation's, and of the filter's own arithmetic.
fn kalman_operations(text: &str) -> [usize; 3] {
    let mut model = compile(text);
    let derived = kalman::derive(&mut model);
    let [transition, observation] = [1, 2].map(|k| {
        let law = derived.laws[k].as_ref().unwrap();
        operations(&model.graph, &[law.mean.clone(), law.spread()].concat())
    });
    [transition, observation, derived.unrolled.unwrap().operations()]
}

#[test]
fn kalman_steps_take_the_pinned_operations() {
    assert_eq!(
        [VOLATILITY, ROBOT, ATTITUDE].map(kalman_operations),
        [[3, 3, 8], [19, 19, 289], [137, 24, 1002]]
    );
}

#[test]
fn pullbacks_take_the_pinned_operations() {
    let model = compile(VOLATILITY);
    let mut graph = model.graph.clone();
    let parts = score::derive(&mut graph, &model);
    let counts = [1, 4, 5].map(|part| {
        let slopes: Vec<_> =
            parts[part].as_ref().unwrap().terms.iter().map(|term| term.0).collect();
        operations(&graph, &slopes)
    });
    assert_eq!(counts, [5, 14, 0]);
}

#[test]
fn hashes_are_those_that_stored_checkpoints_hold() {
    assert_eq!(
        [VOLATILITY, ROBOT, ATTITUDE].map(|text| compile(text).hash),
        [9451040281266362242, 10907138177685739454, 12002814943063149785]
    );
}
