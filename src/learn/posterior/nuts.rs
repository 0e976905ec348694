//! The No-U-Turn sampler (Hoffman and Gelman, 2014), in its multinomial form (Betancourt, 2017).

use nalgebra::DVector;

use super::chain::{Chain, Draw, Target};
use crate::Number;

/// A trajectory doubles at most this many times.
const MAX_DEPTH: usize = 10;
/// An error in the energy above this is a divergence.
const DIVERGENT: f64 = 1000.0;

/// The momentum and the slopes are in the coordinates of the chain's root.
#[derive(Clone)]
struct Phase {
    draw: Draw,
    momentum: DVector<f64>,
    slopes: DVector<f64>,
}

/// A stretch of the trajectory, with its ends in the order in which it grew.
struct Tree {
    ends: [Phase; 2],
    chosen: Draw,
    log_weight: f64,
    momenta: DVector<f64>,
}

struct Builder<'a> {
    chain: &'a mut Chain,
    target: &'a Target<'a>,
    energy: f64,
    /// The steps so far, and the sum of their chances of acceptance.
    steps: f64,
    chances: f64,
    has_diverged: bool,
}

/// Moves the chain. Returns the mean chance of acceptance on the way, and whether it diverged.
pub(super) fn transition(chain: &mut Chain, target: &Target<'_>) -> (f64, bool) {
    let (momentum, point) = (chain.normals(), chain.latest.point.clone());
    let energy = 0.5 * momentum.norm_squared() - chain.latest.value;
    let mut builder =
        Builder { chain, target, energy, steps: 0.0, chances: 0.0, has_diverged: false };
    let Some(start) = builder.phase(point, momentum) else { return (0.0, true) };
    let (mut tree, mut direction) = (leaf(start, 0.0), 1.0);
    for depth in 0..MAX_DEPTH {
        if builder.chain.happens(-core::f64::consts::LN_2) {
            direction = -direction;
            tree.ends.reverse();
        }
        let Some(new) = builder.build(&tree.ends[1], direction, depth) else { break };
        // Favouring the new half moves the chain further.
        let takes_new = builder.chain.happens(new.log_weight - tree.log_weight);
        let has_turned;
        (tree, has_turned) = joined(tree, new, takes_new);
        if has_turned {
            break;
        }
    }
    builder.chain.latest = tree.chosen;
    (builder.chances / builder.steps, builder.has_diverged)
}

fn leaf(phase: Phase, log_weight: f64) -> Tree {
    let (chosen, momenta) = (phase.draw.clone(), phase.momentum.clone());
    Tree { ends: [phase.clone(), phase], chosen, log_weight, momenta }
}

/// Also returns whether the whole has turned back on itself, or either half with the other's nearest end.
fn joined(old: Tree, new: Tree, takes_new: bool) -> (Tree, bool) {
    let ([first, inner], [next, last]) = (old.ends, new.ends);
    let turns = |sum: &DVector<f64>, a: &Phase, b: &Phase| {
        !(sum.dot(&a.momentum) > 0.0 && sum.dot(&b.momentum) > 0.0)
    };
    let momenta = &old.momenta + &new.momenta;
    let has_turned = turns(&momenta, &first, &last)
        || turns(&(old.momenta + &next.momentum), &first, &next)
        || turns(&(new.momenta + &inner.momentum), &inner, &last);
    let log_weight = old.log_weight + (new.log_weight - old.log_weight).softplus();
    let chosen = if takes_new { new.chosen } else { old.chosen };
    (Tree { ends: [first, last], chosen, log_weight, momenta }, has_turned)
}

impl Builder<'_> {
    fn phase(&self, point: DVector<f64>, momentum: DVector<f64>) -> Option<Phase> {
        let (mut gradient, seed) = (DVector::zeros(point.len()), self.chain.latest.seed);
        let value = (self.target)(point.as_slice(), seed, Some(gradient.as_mut_slice())).ok()?;
        Some(Phase {
            draw: Draw { point, seed, value },
            momentum,
            slopes: self.chain.root.tr_mul(&gradient),
        })
    }

    /// `2^depth` leapfrog steps on. `None` if they diverge or turn back.
    fn build(&mut self, from: &Phase, direction: f64, depth: usize) -> Option<Tree> {
        if depth > 0 {
            let old = self.build(from, direction, depth - 1)?;
            let new = self.build(&old.ends[1], direction, depth - 1)?;
            let takes_new = self.chain.happens(-(old.log_weight - new.log_weight).softplus());
            let (tree, has_turned) = joined(old, new, takes_new);
            return (!has_turned).then_some(tree);
        }
        let step = direction * self.chain.scale;
        let momentum = &from.momentum + &from.slopes * (0.5 * step);
        self.steps += 1.0;
        // A model that is refused has no density, which ends the trajectory as a wall would.
        let mut phase =
            self.phase(&from.draw.point + &self.chain.root * &momentum * step, momentum)?;
        phase.momentum += &phase.slopes * (0.5 * step);
        let error = 0.5 * phase.momentum.norm_squared() - phase.draw.value - self.energy;
        if !(error < DIVERGENT) {
            self.has_diverged = true;
            return None;
        }
        self.chances += Number::exp((-error).min(0.0));
        Some(leaf(phase, -error))
    }
}
