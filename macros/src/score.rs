//! Pullbacks: how a weighted sum of a block's moments, or its log-density, moves with the parameters.
//!
//! Each has two stages. The first runs at every step, and stops at the terms that depend on the
//! parameters alone. The second carries the sums for those terms to the parameters, once a series.

use crate::checked::{Block, Family, Model};
use crate::graph::{
    Callee, Function, Graph, Id, Level, Node, Routine, Slopes, Substitution, Tangent, Tree,
};
use crate::linear::{self, Allow};
use crate::syntax::{Kind, Role, Stage};

/// Every build checks a pullback's code, used or not, so one with more slopes than this is left out.
const MAX_SLOPES: usize = 6000;
/// No grid holds more continuous states than this, and only grids use the densities.
const MAX_GRID_STATES: usize = 4;

/// A node that is differentiated. The engine gives its weight in one of four lists.
struct Root {
    id: Id,
    list: usize,
    place: usize,
    /// How many times it stands in the sum: twice, off a covariance's diagonal.
    count: f64,
}

pub struct Pullback {
    /// The nodes that stand for the engine's weights, each with its list and its place there.
    pub weights: Vec<(Id, usize, usize)>,
    /// The slope along each term, and the node that stands for its sum over the steps.
    pub terms: Vec<(Id, Id)>,
    /// The slope along each state, through the Jacobian and the noise alone.
    pub states: Vec<Id>,
    /// The slope along each entry of the parameters.
    pub parameters: Vec<Id>,
}

/// In the order of `statefold::__private::slopes`: the three blocks' laws, their densities, and the
/// probabilities of the first regime and of a later one. `None` where there is none to be had.
pub fn derive(graph: &mut Graph, model: &Model) -> Vec<Option<Pullback>> {
    let blocks = [&model.init, &model.step, &model.observe];
    let wholes: Vec<_> = model.variables.wholes().into_iter().map(|(state, _)| state).collect();
    let single = |id| vec![Root { id, list: 0, place: 0, count: 1.0 }];
    let fits_a_grid = model.states - wholes.len() <= MAX_GRID_STATES
        && model.step.has_density()
        && model.observe.has_density();
    let mut parts: Vec<_> = blocks.iter().map(|block| law(graph, model, block)).collect();
    for block in blocks {
        parts.push(fits_a_grid.then(|| block.log_density(graph)).flatten().map(single));
    }
    for block in &blocks[..2] {
        parts.push((!wholes.is_empty()).then(|| {
            let probability = block.regime_probability(graph, &wholes);
            single(at_point(graph, block).apply(graph, &[probability])[0])
        }));
    }
    let is_open = |node: &Node| matches!(node, Node::Drawn { .. });
    let pullback = |roots: Option<Vec<Root>>| {
        let roots = roots.filter(|_| !model.variables.has_output(Kind::Rotation))?;
        let ids: Vec<_> = roots.iter().map(|root| root.id).collect();
        (!graph.reads(&ids, is_open)).then(|| pull_back(graph, model, &roots))?
    };
    parts.into_iter().map(pullback).collect()
}

/// Puts the `Point`'s regimes for those that the block draws.
fn at_point(graph: &mut Graph, block: &Block) -> Substitution {
    block.regimes().map(|(id, state)| (id, graph.insert(Node::Point(state)))).collect()
}

/// The entries of the block's mean, of its Jacobian and of its noise's covariance. They
/// are those of `kalman::Local`, but without a factor, which has no slope where it loses rank.
fn law(graph: &mut Graph, model: &Model, block: &Block) -> Option<Vec<Root>> {
    linear::law(graph, block, &block.outputs, &[], Allow::AnyNoise).ok()?;
    let (states, rows, one) = (model.states, block.outputs.len(), graph.literal(1.0));
    let (mut slopes, mut at_mean) = (Slopes::default(), at_point(graph, block));
    for (i, kind) in model.variables.kinds(Role::State).into_iter().enumerate() {
        if !matches!(kind, Kind::Whole(_)) {
            slopes.seed(graph.insert(Node::State(i)), Tangent::from([(i, one)]));
        }
    }
    // Each component of each draw is one more direction, after those of the states.
    let (mut noises, mut next) = (vec![], states);
    for draw in block.draws.iter().filter(|draw| !matches!(draw.family, Family::Regime(_))) {
        let diffuse = draw.targets.as_ref().filter(|_| draw.family == Family::Diffuse);
        for (i, (&value, &mean)) in draw.values.iter().zip(&draw.moments.mean).enumerate() {
            let mut tangent = slopes.of(graph, mean);
            tangent.insert(diffuse.map_or(next + i, |targets| targets[0]), one);
            slopes.seed(value, tangent);
            let mean = at_mean.apply(graph, &[mean])[0];
            at_mean.replace(value, mean);
        }
        noises.push((next..next + draw.values.len(), &draw.moments.covariance));
        next += draw.values.len();
    }
    let tangents: Vec<_> = block.outputs.iter().map(|&id| slopes.of(graph, id)).collect();
    let mut roots = vec![];
    for (i, tangent) in tangents.iter().enumerate() {
        roots.push(Root { id: block.outputs[i], list: 0, place: i, count: 1.0 });
        for (&k, &id) in tangent.range(..states) {
            roots.push(Root { id, list: 1, place: k * rows + i, count: 1.0 });
        }
        for (j, other) in tangents[..=i].iter().enumerate() {
            let mut terms = vec![];
            for (range, covariance) in &noises {
                for (a, &left) in tangent.range(range.clone()) {
                    for (b, &right) in other.range(range.clone()) {
                        let entry = covariance[(a - range.start) * range.len() + b - range.start];
                        terms.push((graph.multiply(left, right), entry));
                    }
                }
            }
            let (list, place, count) = if i == j { (2, i, 1.0) } else { (3, i * rows + j, 2.0) };
            roots.push(Root { id: graph.dot(terms), list, place, count });
        }
    }
    roots.retain(|root| graph.level(root.id) > Level::Literal);
    let ids = at_mean.apply(graph, &roots.iter().map(|root| root.id).collect::<Vec<_>>());
    let ids = without_squared_roots(graph, &ids);
    Some(roots.into_iter().zip(ids).map(|(root, id)| Root { id, ..root }).collect())
}

/// `sqrt(v)²` becomes `v`, which has a slope at zero too.
fn without_squared_roots(graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
    fn square(graph: &mut Graph, id: Id) -> Option<Id> {
        let both = |graph: &mut Graph, a, b| {
            let squares = [a, b].map(|id| square(graph, id));
            let mut or_plain = |n: usize, id| squares[n].unwrap_or_else(|| graph.multiply(id, id));
            squares.iter().any(Option::is_some).then(|| (or_plain(0, a), or_plain(1, b)))
        };
        match graph.node(id).clone() {
            Node::Apply(Function::Sqrt, x) => Some(x[0]),
            Node::Apply(Function::Nonnegative | Function::Positive, x) => square(graph, x[0]),
            Node::Multiply(a, b) if a != b => both(graph, a, b).map(|(a, b)| graph.multiply(a, b)),
            Node::Divide(a, b) => both(graph, a, b).map(|(a, b)| graph.divide(a, b)),
            Node::Select(test, a, b) => both(graph, a, b).map(|(a, b)| graph.select(test, a, b)),
            _ => None,
        }
    }
    let mut simpler = Substitution::default();
    for id in graph.reachable(roots) {
        let base = match *graph.node(id) {
            Node::Multiply(a, b) if a == b => a,
            Node::Power(a, 2) => a,
            _ => continue,
        };
        let base = simpler.apply(graph, &[base])[0];
        if let Some(square) = square(graph, base) {
            simpler.replace(id, square);
        }
    }
    simpler.apply(graph, roots)
}

/// The nodes up to `level`, literals aside, that are among the `roots` or are read from above it.
pub fn frontier(graph: &Graph, roots: &[Id], level: Level) -> Vec<Id> {
    let above = |id| if graph.level(id) > level { graph.node(id).operands() } else { vec![] };
    let mut found = graph.walk(roots, above);
    found.retain(|&id| (Level::Model..=level).contains(&graph.level(id)));
    found
}

/// `None` if it is too large, needs second slopes of an opaque call, or passes a parameter to code
/// that may take only `f64`.
fn pull_back(graph: &mut Graph, model: &Model, roots: &[Root]) -> Option<Pullback> {
    let ids: Vec<_> = roots.iter().map(|root| root.id).collect();
    let parameters: Vec<_> =
        (0..model.parameter_count()).map(|k| graph.insert(Node::Parameter(k))).collect();
    let states: Vec<_> = (0..model.states).map(|i| graph.insert(Node::State(i))).collect();
    let learned = graph.dependents(|node| matches!(node, Node::Parameter(_)));
    let is_opaque = |id: Id| match graph.node(id) {
        Node::Slopes(..) => learned[id.0] || graph.level(id) == Level::Particle,
        Node::Call(Tree::Call(Callee::User(_), _), _) => {
            learned[id.0] && graph.level(id) < Level::Particle
        }
        _ => false,
    };
    if graph.reachable(&ids).into_iter().any(is_opaque)
        || graph.gradient_size(&ids, &parameters) > MAX_SLOPES
    {
        return None;
    }
    let mut terms = frontier(graph, &ids, Level::Model);
    terms.retain(|id| learned[id.0]);

    let stand_in = |graph: &mut Graph, list: usize, component| {
        graph.insert(Node::Drawn { stage: Stage::Observe, draw: usize::MAX - list, component })
    };
    let (mut weights, mut weighted, mut spread) = (vec![], vec![], vec![]);
    for &Root { id, list, place, count } in roots {
        let weight = stand_in(graph, list, place);
        weights.push((weight, list, place));
        weighted.push((id, graph.scale(weight, count)));
        spread.extend(weighted.last().filter(|_| list > 0));
    }
    let slopes = graph.gradient(&weighted, &terms);
    let sums: Vec<_> = (0..terms.len()).map(|n| (terms[n], stand_in(graph, 4, n))).collect();
    Some(Pullback {
        weights,
        terms: slopes.into_iter().zip(&sums).map(|(slope, &(_, sum))| (slope, sum)).collect(),
        states: graph.gradient(&spread, &states),
        parameters: graph.gradient(&sums, &parameters),
    })
}

/// Whether each entry of the parameters sets the pace of an oscillation: it goes into a sine or a
/// cosine, or couples the states of a linear flow both ways. The likelihood has many maxima along it.
pub fn frequencies(model: &Model) -> Vec<bool> {
    let (graph, mut angles) = (&model.graph, vec![]);
    for id in graph.reachable(&[model.step.roots(), model.observe.roots()].concat()) {
        match graph.node(id) {
            Node::Apply(Function::Sin | Function::Cos, x) => angles.extend(x),
            Node::Call(Tree::Call(Callee::Routine(Routine::Discretise), arguments), _) => {
                let matrix = arguments[0].leaves();
                let size = matrix.len().isqrt();
                let is_coupled = |&n: &usize| {
                    n / size != n % size && !graph.is_zero(matrix[n % size * size + n / size])
                };
                angles.extend((0..matrix.len()).filter(is_coupled).map(|n| matrix[n]));
            }
            _ => {}
        }
    }
    let read = graph.reachable(&angles);
    let is_read = |k| read.iter().any(|&id| *graph.node(id) == Node::Parameter(k));
    (0..model.parameter_count()).map(is_read).collect()
}
