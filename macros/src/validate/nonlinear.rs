//! A flow whose rates are not linear, as a call to the library's integrator.

use std::collections::BTreeMap;

use quote::quote;

use super::Scope;
use crate::checked::Field;
use crate::graph::{
    Callee, Comparison, Graph, Id, Level, Node, Routine, Slopes, Substitution, Tangent, Tree,
};
use crate::syntax::{Kind, Role};

/// The rates of some states. A rotation's is its angular velocity, in its own frame.
pub struct System<'a> {
    pub states: &'a [usize],
    pub kinds: &'a [Kind],
    pub drift: &'a [Id],
    pub intensity: &'a [Id],
    pub duration: Id,
    pub substeps: usize,
}

/// The integrator's rows. A rotation has four there, its quaternion's entries.
struct Rows {
    start: Vec<Id>,
    /// For each state, how each row moves with it: with its rate, and with its noise.
    lift: Vec<Id>,
    /// For each rotation, its first place among the states and among the rows.
    rotations: Vec<(usize, usize)>,
    /// The same for each other state.
    plain: Vec<(usize, usize)>,
}

impl Rows {
    fn new(graph: &mut Graph, system: &System) -> Self {
        let size = system.states.len();
        let leaves: Vec<_> = system.states.iter().map(|&i| graph.insert(Node::State(i))).collect();
        let mut rows = Self { start: vec![], lift: vec![], rotations: vec![], plain: vec![] };
        let (zero, mut n) = (graph.literal(0.0), 0);
        while n < size {
            let (values, block) = if system.kinds[n] == Kind::Rotation {
                rows.rotations.push((n, rows.start.len()));
                let rotation = graph.exponential([leaves[n], leaves[n + 1], leaves[n + 2]]);
                (rotation.to_vec(), body_axes(graph, &rotation, 0.5))
            } else {
                rows.plain.push((n, rows.start.len()));
                (vec![leaves[n]], vec![graph.literal(1.0)])
            };
            let width = block.len() / values.len();
            for entries in block.chunks(width) {
                rows.lift.extend([&vec![zero; n], entries, &vec![zero; size - n - width]].concat());
            }
            rows.start.extend(values);
            n += width;
        }
        rows
    }
}

/// The 4 x 3 matrix that multiplies a quaternion by a vector from the right, times `factor`.
fn body_axes(graph: &mut Graph, rotation: &[Id], factor: f64) -> Vec<Id> {
    let [w, x, y, z] = [0, 1, 2, 3].map(|k| graph.scale(rotation[k], factor));
    let [a, b, c] = [x, y, z].map(|id| graph.negate(id));
    vec![a, b, c, w, c, y, z, w, a, b, x, w]
}

fn transposed(matrix: &[Id], rows: usize) -> Vec<Id> {
    let columns = matrix.len() / rows;
    (0..matrix.len()).map(|n| matrix[n % rows * columns + n / rows]).collect()
}

impl Scope {
    /// The mean and the covariance after the step. A rotation's mean is left in `self.rotations`.
    pub(super) fn integrate(&mut self, system: &System) -> (Vec<Id>, Vec<Id>) {
        let (size, zero) = (system.states.len(), self.graph.literal(0.0));
        let rows = Rows::new(&mut self.graph, system);
        let moving = rows.start.len();
        let rates = self.graph.product(&rows.lift, system.drift, size);
        let factor = self.vector_moments(vec![zero; size], system.intensity.into());
        let columns = self.graph.product(&rows.lift, &factor.lower, size);
        let noisy: Vec<_> =
            (0..size).filter(|&k| !self.graph.is_zero(system.intensity[k * size + k])).collect();
        let columns: Vec<_> =
            columns.chunks(size).flat_map(|row| noisy.iter().map(|&k| row[k])).collect();
        let variances: Vec<_> = noisy.iter().map(|&k| factor.pivots[k]).collect();

        let (mut field, [start, held]) =
            self.lifted(&rows.start, [rates, columns, variances], system.substeps);
        field.rotations = rows.rotations.iter().map(|&(_, row)| row).collect();
        let (count, paths) = (start.len(), crate::linear::reaches(&self.graph, &field.jacobian));
        let moves: Vec<_> = (0..count * count).map(|n| paths[n] || n % (count + 1) == 0).collect();
        let is_noisy =
            |k: usize| field.columns[k * noisy.len()..][..noisy.len()].iter().any(|&id| id != zero);
        let reached: Vec<Vec<_>> = (0..moving)
            .map(|i| (0..count).map(|k| moves[i * count + k] && is_noisy(k)).collect())
            .collect();

        let nth = self.fields.len();
        let flow = self.graph.snippet(quote!((self, ::statefold::__private::Nth::<#nth>)));
        let arguments =
            vec![flow, Tree::vector(&start), Tree::vector(&held), Tree::Leaf(system.duration)];
        let square = Tree::matrix(&vec![(); count * count], count);
        let layout = Tree::Tuple(vec![Tree::vector(&vec![(); count]), square.clone(), square]);
        self.fields.push(field);
        self.graph.flows.push(moves);
        let found =
            self.graph.call(Callee::Routine(Routine::Flow(nth)), arguments, layout).leaves();

        // Noise links two rows only if one source, or two that are correlated, reaches both.
        let columns = &self.fields[nth].columns;
        let hit = |i: usize, source: usize| {
            (0..count).any(|k| reached[i][k] && columns[k * noisy.len() + source] != zero)
        };
        let entry = |n: usize| {
            let (i, j) = ((n / moving).max(n % moving), (n / moving).min(n % moving));
            let is_linked = (0..noisy.len()).any(|source| hit(i, source) && hit(j, source));
            if is_linked { found[count * (1 + count + i) + j] } else { zero }
        };
        let covariance: Vec<_> = (0..moving * moving).map(entry).collect();
        self.lowered(system, &rows, &found[..moving], &covariance)
    }

    /// The `parts` as functions of the integrator's arguments, and those: its rows, and the values
    /// that hold during the step. One that depends on a state is a row too, so that it gets slopes.
    fn lifted(
        &mut self,
        start: &[Id],
        parts: [Vec<Id>; 3],
        substeps: usize,
    ) -> (Field, [Vec<Id>; 2]) {
        let (graph, kinds) = (&mut self.graph, self.variables.kinds(Role::State));
        let (roots, mut moves) = (parts.concat(), BTreeMap::new());
        for id in graph.reachable(&roots) {
            let is_moved = graph.node(id).operands().iter().any(|operand| moves[operand]);
            moves.insert(id, is_moved || start.contains(&id));
        }
        let is_open = |id: Id| moves[&id] && !start.contains(&id);
        let mut held =
            graph.walk(&roots, |id| if is_open(id) { graph.node(id).operands() } else { vec![] });
        held.retain(|&id| !moves[&id] && graph.level(id) > Level::Literal);
        let is_real =
            |node: &Node| matches!(*node, Node::State(i) if !matches!(kinds[i], Kind::Whole(_)));
        let (still, held): (Vec<_>, Vec<_>) =
            held.into_iter().partition(|&id| !graph.is_mask(id) && graph.reads(&[id], is_real));

        let [zero, half, one] = [0.0, 0.5, 1.0].map(|value| graph.literal(value));
        let (count, mut there, mut slopes) =
            (start.len() + still.len(), Substitution::default(), Slopes::default());
        let mut arguments = [start, &still, &held].concat();
        for (k, argument) in arguments.iter_mut().enumerate() {
            let leaf = graph.insert(Node::State(k));
            if graph.is_mask(*argument) {
                there.replace(*argument, graph.compare(Comparison::Less, half, leaf));
                *argument = graph.select(*argument, one, zero);
            } else {
                there.replace(*argument, leaf);
            }
            if k < count {
                slopes.seed(leaf, Tangent::from([(k, one)]));
            }
        }
        let [mut rates, mut columns, variances] = parts.map(|part| there.apply(graph, &part));
        rates.resize(count, zero);
        columns.resize(count * variances.len(), zero);
        let mut jacobian = vec![];
        for &rate in &rates {
            let tangent = slopes.of(graph, rate);
            jacobian.extend((0..count).map(|k| tangent.get(&k).map_or(zero, |&id| id)));
        }
        let held = arguments.split_off(count);
        (
            Field {
                rates,
                jacobian,
                columns,
                variances,
                rotations: vec![],
                held: held.len(),
                substeps,
            },
            [arguments, held],
        )
    }

    /// From the integrator's rows back to the states.
    fn lowered(
        &mut self,
        system: &System,
        rows: &Rows,
        end: &[Id],
        covariance: &[Id],
    ) -> (Vec<Id>, Vec<Id>) {
        let (graph, size) = (&mut self.graph, system.states.len());
        let zero = graph.literal(0.0);
        let (mut mean, mut slopes) = (vec![zero; size], vec![zero; end.len() * size]);
        for &(n, row) in &rows.plain {
            (mean[n], slopes[row * size + n]) = (end[row], graph.literal(1.0));
        }
        for &(n, row) in &rows.rotations {
            let square = graph.squared_norm(&end[row..row + 4]);
            let exponent = graph.literal(0.5);
            let length = graph.power(square, exponent);
            let inverse = graph.recip(length);
            let rotation = [0, 1, 2, 3].map(|k| graph.multiply(end[row + k], inverse));
            self.rotations.insert(system.states[n], rotation);
            for (k, entries) in body_axes(graph, &rotation, 2.0).chunks(3).enumerate() {
                slopes[(row + k) * size + n..][..3].copy_from_slice(entries);
            }
        }
        let half = graph.product(covariance, &slopes, end.len());
        let whole = graph.product(&transposed(&slopes, end.len()), &half, end.len());
        let lower = |n: usize| whole[(n / size).max(n % size) * size + (n / size).min(n % size)];
        (mean, (0..size * size).map(lower).collect())
    }
}

/// The classical Runge-Kutta method, written out, with the noise added at the end. Unlike a call,
/// that can be seen to be linear in the states that are declared so.
pub fn written_out(graph: &mut Graph, system: &System) -> (Vec<Id>, Vec<Id>) {
    let leaves: Vec<_> = system.states.iter().map(|&i| graph.insert(Node::State(i))).collect();
    let (mut point, width) =
        (leaves.clone(), graph.scale(system.duration, 1.0 / system.substeps as f64));
    let moved = |graph: &mut Graph, from: &[Id], rates: &[Id], by: Id| -> Vec<Id> {
        from.iter().zip(rates).map(|(&x, &rate)| graph.mul_add(rate, by, x)).collect()
    };
    for _ in 0..system.substeps {
        let mut total = vec![graph.literal(0.0); leaves.len()];
        let mut rates = total.clone();
        for (reach, weight) in [(0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)] {
            let (reach, weight) = (graph.scale(width, reach), graph.literal(weight));
            let stage = moved(graph, &point, &rates, reach);
            rates = leaves
                .iter()
                .copied()
                .zip(stage)
                .collect::<Substitution>()
                .apply(graph, system.drift);
            total = moved(graph, &total, &rates, weight);
        }
        let sixth = graph.scale(width, 1.0 / 6.0);
        point = moved(graph, &point, &total, sixth);
    }
    (point, system.intensity.iter().map(|&id| graph.multiply(id, system.duration)).collect())
}
