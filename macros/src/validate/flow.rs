//! Continuous time: the rates in a `flow` to one step of the states that have them.

use std::collections::BTreeMap;

use syn::Result;

use super::Scope;
use super::nonlinear::{System, written_out};
use super::slot::Slot;
use crate::checked::{Law, Range};
use crate::graph::{Callee, Graph, Id, Level, Node, Routine, Tree};
use crate::linear::{self, components, reaches, set_submatrix, submatrix};
use crate::syntax::{Expr, ExprKind, Flow, Kind, Shape, Source, Stage};

const MAX_SUBSTEPS: usize = 64;

#[derive(Default)]
pub struct Rates {
    /// By state. A rotation's is its angular velocity, in its own frame.
    drift: BTreeMap<usize, Id>,
    /// The noise's covariance in a unit of time.
    intensity: BTreeMap<(usize, usize), Id>,
}

impl Scope {
    /// `d(x) = rate;` or `d(x) ~ Normal(rate, sd);`
    pub(super) fn set_rate(&mut self, target: &Expr, source: &Source) -> Result<()> {
        let states = match &target.kind {
            ExprKind::Call(call) if call.path.is_ident("d") && call.arguments.len() == 1 => {
                self.target(&call.arguments[0], true)?
            }
            _ => {
                return Err(target
                    .place
                    .error("inside `flow`, give a state's rate, as in `d(x) = v;`"));
            }
        };
        let slot = self.claim(&states.items, target.place)?;
        if slot.kinds.iter().any(|kind| matches!(kind, Kind::Whole(_))) {
            return Err(target.place.error("a whole number has no rate"));
        }
        let shape = if states.shape == Shape::Rotation { Shape::Vector(3) } else { states.shape };
        let (drift, intensity) = match source {
            Source::Value(expr) => {
                (self.number(expr, shape)?.broadcast(shape, expr.place)?.items, vec![])
            }
            Source::Draw(call) => {
                let plain = Slot::local(call.place, slot.names.clone());
                let refusal =
                    call.place.error("the noise in a rate must be `Normal` or `MvNormal`");
                self.normal_moments(call, shape, &plain, &mut None)?.ok_or(refusal)?
            }
        };
        let (rates, size) = (self.rates.get_or_insert_default(), drift.len());
        for (n, (&state, id)) in states.items.iter().zip(drift).enumerate() {
            if rates.drift.insert(state, id).is_some() {
                return Err(target.place.error(format!("`{}` is assigned twice", slot.names[n])));
            }
        }
        for (n, id) in intensity.into_iter().enumerate() {
            rates.intensity.insert((states.items[n / size], states.items[n % size]), id);
        }
        Ok(())
    }

    pub(super) fn flow(&mut self, flow: &Flow) -> Result<()> {
        if self.stage != Some(Stage::Step) || self.rates.is_some() {
            return Err(flow.place.error("`flow` belongs in `step`, and not in another `flow`"));
        }
        let duration = self.scalar(&flow.duration)?;
        let substeps = flow.substeps.as_ref().map(|expr| match self.count_of(expr)? {
            count @ 1..=MAX_SUBSTEPS => Ok(count),
            _ => Err(expr.place.error(format!("a flow takes from 1 to {MAX_SUBSTEPS} substeps"))),
        });
        let substeps = substeps.transpose()?;
        self.rates = Some(Rates::default());
        self.nested(&flow.body)?;
        let Rates { drift, intensity } = self.rates.take().unwrap_or_default();
        let (states, drift): (Vec<_>, Vec<_>) = drift.into_iter().unzip();
        let slot = self.claim(&states, flow.place)?;
        self.require(duration, Range::NONNEGATIVE, "duration", flow.duration.place, &slot)?;
        let zero = self.graph.literal(0.0);
        let pairs = states.iter().flat_map(|&i| states.iter().map(move |&j| (i, j)));
        let intensity: Vec<_> =
            pairs.map(|pair| intensity.get(&pair).map_or(zero, |&id| id)).collect();

        let moves = |node: &Node| matches!(node, Node::State(i) if states.contains(i));
        let holds = |graph: &Graph, law: &Law| {
            let coefficients = [&law.matrix[..], &intensity, &[duration]].concat();
            // The exact step of coefficients that differ from particle to particle is dear, so it
            // is taken only in place of substeps.
            graph.highest_level(&coefficients) < Level::Particle
                || substeps.is_some() && !graph.reads(&intensity, moves)
        };
        let linear = linear::affine(&mut self.graph, &drift, &states)
            .filter(|law| holds(&self.graph, law) && !slot.kinds.contains(&Kind::Rotation));
        let (mean, covariance) = match (linear, substeps) {
            (Some(law), _) => exact(&mut self.graph, &law, &states, &intensity, duration),
            (None, Some(substeps)) => {
                let (states, kinds, drift, intensity) = (&states, &slot.kinds, &drift, &intensity);
                let system = System { states, kinds, drift, intensity, duration, substeps };
                let is_marked =
                    |node: &Node| matches!(node, Node::State(i) if self.linear.contains(i));
                if self.graph.reads(drift, is_marked)
                    || states.iter().any(|i| self.linear.contains(i))
                {
                    written_out(&mut self.graph, &system)
                } else {
                    self.integrate(&system)
                }
            }
            (None, None) => {
                return Err(flow.place.error(
                    "these rates are not linear with steady coefficients, so say how many \
                     Runge-Kutta substeps to take, as in `flow(dt, 4)`",
                ));
            }
        };
        self.finish_flow(&slot, &states, &mean, &covariance);
        self.check_size(flow.place)
    }

    /// Draws the states that the noise reaches, and sets the others.
    fn finish_flow(&mut self, slot: &Slot, states: &[usize], mean: &[Id], covariance: &[Id]) {
        let size = states.len();
        let same_rotation = |i: usize, j: usize| {
            self.rotations
                .keys()
                .any(|start| [i, j].iter().all(|&n| (*start..start + 3).contains(&states[n])))
        };
        let linked = |i, j| !self.graph.is_zero(covariance[i * size + j]) || same_rotation(i, j);
        for group in components(size, linked) {
            let mut slot = slot.part(&group);
            let (mean, covariance): (Vec<_>, _) =
                (group.iter().map(|&n| mean[n]).collect(), submatrix(covariance, &group));
            let centres: Vec<_> = (0..group.len())
                .filter_map(|k| Some((k, *self.rotations.get(&states[group[k]])?)))
                .collect();
            // A density is taken about one centre.
            if centres.len() > 1 {
                slot.targets = None;
            }
            let values = if covariance.iter().all(|&id| self.graph.is_zero(id)) {
                mean
            } else {
                self.draw_normal(&mean, &covariance, &slot, centres.first().map(|centre| centre.1))
            };
            group.iter().zip(&values).for_each(|(&n, &id)| self.outputs[states[n]] = Some(id));
            for (k, centre) in centres {
                let rotation = self.turned(centre, &values[k..]);
                self.set_rotation(states[group[k]], rotation);
            }
        }
    }
}

/// The mean and the covariance of `dx = (A x + b) dt + noise` after `duration`.
fn exact(
    graph: &mut Graph,
    law: &Law,
    states: &[usize],
    intensity: &[Id],
    duration: Id,
) -> (Vec<Id>, Vec<Id>) {
    let (size, zero) = (states.len(), graph.literal(0.0));
    let mut parts = [(); 3].map(|()| vec![zero; size * size]);
    let linked = |i, j| [&law.matrix, intensity].iter().any(|m| !graph.is_zero(m[i * size + j]));
    for group in components(size, linked) {
        let (matrix, intensity) = (submatrix(&law.matrix, &group), submatrix(intensity, &group));
        let found = polynomial(graph, &matrix, &intensity, duration)
            .unwrap_or_else(|| transcendental(graph, &matrix, &intensity, duration));
        parts.iter_mut().zip(found).for_each(|(whole, part)| set_submatrix(whole, &group, &part));
    }
    let [transition, integral, covariance] = parts;
    let leaves: Vec<_> = states.iter().map(|&i| graph.insert(Node::State(i))).collect();
    let (carried, pushed) =
        (graph.product(&transition, &leaves, size), graph.product(&integral, &law.offset, size));
    (carried.into_iter().zip(pushed).map(|(a, b)| graph.add(a, b)).collect(), covariance)
}

/// `exp(A t)`, its integral, and the covariance, if the series ends, as for a chain of integrators.
fn polynomial(
    graph: &mut Graph,
    matrix: &[Id],
    intensity: &[Id],
    duration: Id,
) -> Option<[Vec<Id>; 3]> {
    let size = matrix.len().isqrt();
    if (0..size).any(|i| reaches(graph, matrix)[i * size + i]) {
        return None;
    }
    // `Aᵏ / k!`, and the powers of the duration.
    let mut terms = vec![
        (0..size * size)
            .map(|n| graph.literal(f64::from(n / size == n % size)))
            .collect::<Vec<_>>(),
    ];
    for k in 1..size {
        let power = graph.product(&terms[k - 1], matrix, size);
        terms.push(power.into_iter().map(|id| graph.scale(id, 1.0 / k as f64)).collect());
    }
    let mut times = vec![graph.literal(1.0)];
    (1..2 * size).for_each(|k| times.push(graph.multiply(times[k - 1], duration)));
    let mut parts = [(); 3].map(|()| vec![graph.literal(0.0); size * size]);
    let mut add = |graph: &mut Graph, part: usize, term: &[Id], power: usize, divisor: usize| {
        for (sum, &entry) in parts[part].iter_mut().zip(term) {
            let coefficient = graph.scale(entry, 1.0 / divisor as f64);
            *sum = graph.mul_add(coefficient, times[power], *sum);
        }
    };
    for (k, term) in terms.iter().enumerate() {
        add(graph, 0, term, k, 1);
        add(graph, 1, term, k + 1, k + 1);
        let left = graph.product(term, intensity, size);
        for (l, other) in terms.iter().enumerate() {
            let transposed: Vec<_> =
                (0..size * size).map(|n| other[n % size * size + n / size]).collect();
            let sandwich = graph.product(&left, &transposed, size);
            add(graph, 2, &sandwich, k + l + 1, k + l + 1);
        }
    }
    Some(parts)
}

/// The same three from the library, with the zeros that the structure guarantees.
fn transcendental(
    graph: &mut Graph,
    matrix: &[Id],
    intensity: &[Id],
    duration: Id,
) -> [Vec<Id>; 3] {
    let size = matrix.len().isqrt();
    let arguments =
        vec![Tree::matrix(matrix, size), Tree::matrix(intensity, size), Tree::Leaf(duration)];
    let layout = Tree::Array(vec![Tree::matrix(&vec![(); size * size], size); 3]);
    let found = graph.call(Callee::Routine(Routine::Discretise), arguments, layout).leaves();
    let (paths, zero) = (reaches(graph, matrix), graph.literal(0.0));
    let moves = |i: usize, j: usize| i == j || paths[i * size + j];
    let is_noisy = |i| (0..size).any(|k| moves(i, k) && !graph.is_zero(intensity[k * size + k]));
    let entry = |part: usize, n: usize| {
        let (i, j) = (n / size, n % size);
        let can_be_other = if part == 2 { is_noisy(i) && is_noisy(j) } else { moves(i, j) };
        if can_be_other { found[part * size * size + n] } else { zero }
    };
    [0, 1, 2].map(|part| (0..size * size).map(|n| entry(part, n)).collect())
}
