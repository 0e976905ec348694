//! A filter's gates together, and what they make of a step.

use super::gate::Standing;
use super::statistics::chi_square_limit;
use super::{Gate, Innovation, Verdict};
use crate::Real;
use crate::model::Space;

#[derive(Clone, Debug)]
pub(super) struct Rules<const P: usize, const G: usize> {
    pub gates: [Gate; G],
    /// Each gate's largest ordinary square, for one component read, for two, and so on.
    limits: [[f64; P]; G],
    /// The input that is the elapsed time.
    pub clock: Option<usize>,
}

/// What the gates make of a step, before it is taken.
pub(super) struct Ruling<const G: usize> {
    pub verdicts: [Verdict; G],
    pub standings: [Standing; G],
    pub uncounted: f64,
}

impl<const G: usize> Ruling<G> {
    #[inline]
    pub fn new(standings: [Standing; G]) -> Self {
        Self { verdicts: [Verdict::Missing; G], standings, uncounted: 0.0 }
    }
}

/// What may be done with a surprising reading, besides leaving it out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Leeway {
    Full,
    /// The forecast describes a transform of the reading, so there is no edge to pull it in to.
    NoSoftening,
    /// The filter has found it impossible.
    None,
}

impl<const P: usize, const G: usize> Rules<P, G> {
    /// The gates must have been resolved.
    pub fn new(gates: [Gate; G], clock: Option<usize>) -> Self {
        let mut rules = Self { gates: gates.clone(), limits: [[f64::INFINITY; P]; G], clock };
        let closing = gates.into_iter().enumerate().filter(|(_, gate)| gate.probability > 0.0);
        closing.for_each(|(g, gate)| rules.set(g, gate));
        rules
    }

    pub fn set(&mut self, g: usize, gate: Gate) {
        for k in 0..gate.components.len() {
            self.limits[g][k] = chi_square_limit(gate.probability, k + 1);
        }
        self.gates[g] = gate;
    }

    pub fn elapsed<T: Real>(&self, input: &[T]) -> f64 {
        self.clock.map_or(0.0, |clock| input[clock].to_f64().max(0.0))
    }

    /// Fills in a new `ruling`.
    #[inline]
    pub fn judge<T: Real>(
        &self,
        ruling: &mut Ruling<G>,
        (innovation, input): (&Innovation<T, P>, &[T]),
        leeway: Leeway,
    ) {
        let elapsed = self.elapsed(input);
        for (g, gate) in self.gates.iter().enumerate() {
            ruling.standings[g].wait(elapsed);
            if gate.components.clone().all(|p| innovation.residual[p].is_nan()) {
                continue;
            }
            let distance = innovation.distance_within(&gate.components);
            let limit = self.limits[g][distance.count.max(1) - 1];
            let squares = (distance.square, limit);
            let verdict =
                match gate.judge(&mut ruling.standings[g], squares, leeway == Leeway::Full) {
                    Verdict::Admitted if leeway == Leeway::None => Verdict::Rejected,
                    verdict => verdict,
                };
            ruling.verdicts[g] = verdict;
            ruling.uncounted += gate.uncounted(verdict, &distance, limit);
        }
    }

    /// The reading as the `verdicts` let it pass.
    #[inline]
    pub fn passed<Y: Space, T: Real>(
        &self,
        mut reading: [T; P],
        innovation: &Innovation<T, P>,
        verdicts: &[Verdict; G],
    ) -> [T; P] {
        for (gate, verdict) in self.gates.iter().zip(verdicts) {
            let own = gate.components.clone();
            match *verdict {
                Verdict::Rejected | Verdict::Excluded => reading[own].fill(T::of(f64::NAN)),
                Verdict::Softened(weight) => {
                    let offset =
                        innovation.residual.data.0[0].map(|gap| T::of(gap.to_f64() * weight));
                    let pulled = Y::plus::<T, P>(&innovation.expected.into(), &offset);
                    reading[own.clone()].copy_from_slice(&pulled[own]);
                }
                _ => {}
            }
        }
        reading
    }
}
