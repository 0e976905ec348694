//! A declaration that has passed validation.

use std::collections::BTreeMap;
use std::ops::Bound;

use syn::{Attribute, Ident, Path, Visibility};

use crate::graph::{Comparison, Graph, Id, Node, Quaternion, Substitution, Tree};
use crate::syntax::{Kind, Place, Role, Shape, Stage, Table};

pub struct Model {
    pub attributes: Vec<Attribute>,
    pub visibility: Visibility,
    pub name: Ident,
    pub hash: u64,
    pub parameters: Vec<Parameter>,
    pub tables: Vec<Table>,
    pub variables: Variables,
    pub states: usize,
    pub observations: usize,
    pub inputs: usize,
    pub graph: Graph,
    pub init: Block,
    pub step: Block,
    pub observe: Block,
    pub checks: Vec<Check>,
    /// The covariances as they are written, row by row.
    pub covariances: Vec<Vec<Id>>,
    pub mixed: Option<Mixed>,
    /// Those of the nonlinear flows.
    pub fields: Vec<Field>,
    /// Whether some reading is `Censored`.
    pub censors: bool,
}

/// A flow's rates and noise. Their `State`s are the integrator's rows, and then the values that hold.
pub struct Field {
    pub rates: Vec<Id>,
    /// Row by row, as are the `columns`, one for each source of noise.
    pub jacobian: Vec<Id>,
    pub columns: Vec<Id>,
    pub variances: Vec<Id>,
    /// The first row of each quaternion.
    pub rotations: Vec<usize>,
    pub held: usize,
    pub substeps: usize,
}

impl Model {
    /// Whether some reading depends on a state that is a rotation.
    pub fn reads_rotation(&self) -> bool {
        let kinds = self.variables.kinds(Role::State);
        let is_rotation =
            |node: &Node| matches!(*node, Node::State(i) if kinds[i] == Kind::Rotation);
        self.graph.reads(&self.observe.roots(), is_rotation)
    }

    /// The count of the parameters' entries.
    pub fn parameter_count(&self) -> usize {
        self.parameters.iter().map(|parameter| parameter.shape.len()).sum()
    }
}

#[derive(Clone)]
pub struct Variable {
    pub attributes: Vec<Attribute>,
    pub name: Ident,
    pub role: Role,
    pub shape: Shape,
    pub kind: Kind,
    pub range: Range,
    /// Where its entries start among those of its role.
    pub start: usize,
}

impl Variable {
    pub fn entries(&self) -> std::ops::Range<usize> {
        self.start..self.start + self.shape.len()
    }

    /// The entries of each row of a matrix, or else all of them as one.
    pub fn rows(&self) -> Vec<std::ops::Range<usize>> {
        let width =
            if let Shape::Matrix(_, columns) = self.shape { columns } else { self.shape.len() };
        self.entries().step_by(width).map(|start| start..start + width).collect()
    }
}

#[derive(Default)]
pub struct Variables(pub Vec<Variable>);

impl Variables {
    pub fn of(&self, role: Role) -> impl Iterator<Item = &Variable> {
        self.0.iter().filter(move |variable| variable.role == role)
    }

    /// The kind of each entry.
    pub fn kinds(&self, role: Role) -> Vec<Kind> {
        self.of(role).flat_map(|variable| variable.entries().map(|_| variable.kind)).collect()
    }

    pub fn has(&self, role: Role, kind: Kind) -> bool {
        self.of(role).any(|variable| variable.kind == kind)
    }

    /// Whether a state or an observation is of this kind.
    pub fn has_output(&self, kind: Kind) -> bool {
        self.has(Role::State, kind) || self.has(Role::Observation, kind)
    }

    /// Whether every state is a real number, and no observation is an angle or a rotation.
    pub fn is_flat(&self) -> bool {
        self.of(Role::State).all(|variable| variable.kind == Kind::Real)
            && !self.has_output(Kind::Angle)
            && !self.has_output(Kind::Rotation)
    }

    /// The entries of the state that have bounds, each with its least and its greatest value.
    pub fn bounds(&self) -> Vec<(usize, [f64; 2])> {
        let bounded = self.of(Role::State).filter(|variable| variable.range != Range::FINITE);
        bounded.flat_map(|own| own.entries().map(|entry| (entry, own.range.extremes()))).collect()
    }

    /// The whole-number states, each with its count of values.
    pub fn wholes(&self) -> Vec<(usize, usize)> {
        let count = |(i, kind)| if let Kind::Whole(count) = kind { Some((i, count)) } else { None };
        self.kinds(Role::State).into_iter().enumerate().filter_map(count).collect()
    }
}

/// The laws of the three blocks, if some states are `linear`.
pub struct Mixed {
    /// The nonlinear states, and then the linear ones.
    pub order: Vec<usize>,
    pub nonlinear: usize,
    pub laws: [Law; 3],
}

pub struct Parameter {
    pub attributes: Vec<Attribute>,
    pub name: Ident,
    pub shape: Shape,
    /// Where its entries start among all the parameters' entries.
    pub start: usize,
    pub range: Range,
    pub default: Option<Vec<f64>>,
    /// One for each entry, or none.
    pub priors: Vec<Prior>,
}

pub struct Prior {
    pub constructor: Path,
    pub arguments: Vec<f64>,
}

pub struct Block {
    pub stage: Stage,
    pub draws: Vec<Draw>,
    /// The value of each state, or in `observe` of each observation. Angles are not yet wrapped.
    pub outputs: Vec<Id>,
    /// The same, with angles in (-π, π], and bounded states within their bounds.
    pub stored: Vec<Id>,
    /// The outputs that are rotations, by their first entry.
    pub rotations: BTreeMap<usize, Quaternion>,
    /// For each whole state that is set with `=`, whether the `Point` has that value.
    pub pinned: Vec<Id>,
}

impl Block {
    /// The nodes from which all that the block computes can be reached.
    pub fn roots(&self) -> Vec<Id> {
        self.draws.iter().flat_map(|draw| draw.law.leaves()).chain(self.outputs.clone()).collect()
    }

    /// Whether every output is drawn from a law with a density, and nothing else is.
    pub fn has_density(&self) -> bool {
        let count = |draw: &Draw| draw.density.as_ref().and(draw.targets.as_ref()).map(Vec::len);
        let drawn: Option<usize> = self.draws.iter().map(count).sum();
        drawn == Some(self.outputs.len() - self.pinned.len())
    }

    /// The log-density of the `Point`, or of the observation's entries that are there, as one node.
    pub fn log_density(&self, graph: &mut Graph) -> Option<Id> {
        if !self.has_density() {
            return None;
        }
        let [zero, never] = [0.0, f64::NEG_INFINITY].map(|value| graph.literal(value));
        let (mut terms, mut at_point) = (vec![], Substitution::default());
        for draw in &self.draws {
            let term = graph.sum(draw.density.clone()?);
            if self.stage == Stage::Observe {
                let counts = draw.is_observed(graph);
                terms.push(graph.select(counts, term, zero));
                continue;
            }
            for (&value, &point) in draw.values.iter().zip(&draw.points) {
                let point = at_point.apply(graph, &[point])[0];
                at_point.replace(value, point);
            }
            terms.push(term);
        }
        terms.extend(self.pinned.iter().map(|&agrees| graph.select(agrees, zero, never)));
        let total = graph.sum(terms);
        Some(at_point.apply(graph, &[total])[0])
    }

    pub fn is_diffuse(&self) -> bool {
        self.draws.iter().any(|draw| draw.family == Family::Diffuse)
    }

    /// The probability that these whole `states` take the values of the `Point`.
    pub fn regime_probability(&self, graph: &mut Graph, states: &[usize]) -> Id {
        let [zero, one] = [0.0, 1.0].map(|value| graph.literal(value));
        states.iter().fold(one, |product, &state| {
            let drawn = self.draws.iter().find_map(|draw| match draw.family {
                Family::Regime(probability) if draw.targets == Some(vec![state]) => {
                    Some(probability)
                }
                _ => None,
            });
            let factor = drawn.unwrap_or_else(|| {
                let point = graph.insert(Node::Point(state));
                let agrees = graph.compare(Comparison::Equal, self.outputs[state], point);
                graph.select(agrees, one, zero)
            });
            graph.multiply(product, factor)
        })
    }

    /// The draws of whole states, as their node and that state.
    pub fn regimes(&self) -> impl Iterator<Item = (Id, usize)> {
        let regimes = self.draws.iter().filter(|draw| matches!(draw.family, Family::Regime(_)));
        regimes.filter_map(|draw| Some((draw.values[0], draw.targets.as_ref()?[0])))
    }
}

/// One scalar, or one vector with correlated entries.
pub struct Draw {
    /// Builds the distribution.
    pub law: Tree,
    pub place: Place,
    pub is_vector: bool,
    /// The `Drawn` nodes.
    pub values: Vec<Id>,
    /// What those must have been, for the block to give its `Point` or its observation.
    pub points: Vec<Id>,
    /// The outputs that they make; `None` for a `let`.
    pub targets: Option<Vec<usize>>,
    /// The entries of an observed rotation, without any one of which the draw is missing.
    pub needs: Vec<usize>,
    /// The terms of the log-density.
    pub density: Option<Vec<Id>>,
    pub family: Family,
    pub moments: Moments,
}

impl Draw {
    /// The condition that any of its readings is there, or all that it `needs`.
    fn is_observed(&self, graph: &mut Graph) -> Id {
        let needs_all = !self.needs.is_empty();
        let readings = self.targets.as_ref().filter(|_| !needs_all).unwrap_or(&self.needs);
        let test = |&i: &usize| {
            let reading = graph.insert(Node::Observation(i));
            let is_there = graph.compare(Comparison::Equal, reading, reading);
            if needs_all { is_there } else { graph.not(is_there) }
        };
        let tests: Vec<_> = readings.iter().map(test).collect();
        let all = tests[1..].iter().fold(tests[0], |all, &test| graph.insert(Node::And(all, test)));
        if needs_all { all } else { graph.not(all) }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Normal,
    /// Of a whole state, with the probability of its `Point`. Gaussian laws are given its value.
    Regime(Id),
    Diffuse,
    Other,
}

#[derive(Clone)]
pub struct Moments {
    pub mean: Vec<Id>,
    /// Row by row.
    pub covariance: Vec<Id>,
    /// The covariance as `lower diag(pivots) lowerᵀ`, row by row.
    pub lower: Vec<Id>,
    pub pivots: Vec<Id>,
}

/// A condition on values that no state affects, tested when the model is built or once a step.
#[derive(PartialEq)]
pub struct Check {
    pub stage: Option<Stage>,
    pub quantity: String,
    pub requirement: Requirement,
}

#[derive(PartialEq)]
pub enum Requirement {
    /// One of this many whole numbers from 0, or missing.
    Whole(Id, usize),
    /// Any whole number from 0.
    Count(Id),
    Within(Id, Range),
    Covariance(Tree),
    /// A long-run variance, which is infinite if there is none.
    Settles(Id),
}

/// An interval of finite values.
#[derive(Clone, Copy, PartialEq)]
pub struct Range(pub Bound<f64>, pub Bound<f64>);

impl Range {
    pub const FINITE: Self = Self(Bound::Unbounded, Bound::Unbounded);
    pub const NONNEGATIVE: Self = Self(Bound::Included(0.0), Bound::Unbounded);
    pub const POSITIVE: Self = Self(Bound::Excluded(0.0), Bound::Unbounded);
    pub const PROBABILITY: Self = Self(Bound::Included(0.0), Bound::Included(1.0));

    /// The least and the greatest value. Those of an open end are inside it in `f32` too.
    pub fn extremes(self) -> [f64; 2] {
        [(self.0, 1.0), (self.1, -1.0)].map(|(end, inward)| match end {
            Bound::Included(value) => value,
            Bound::Excluded(value) => {
                value
                    + inward * (value.abs() * f64::from(f32::EPSILON)).max(f32::MIN_POSITIVE.into())
            }
            Bound::Unbounded => -inward * f64::INFINITY,
        })
    }

    pub fn contains(self, value: f64) -> bool {
        value.is_finite() && std::ops::RangeBounds::contains(&(self.0, self.1), &value)
    }
}

/// Completes "must be ...".
impl std::fmt::Display for Range {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let phrase = |end, included: &str, excluded: &str| match end {
            Bound::Included(value) => Some(format!("{included} {value}")),
            Bound::Excluded(value) => Some(format!("{excluded} {value}")),
            Bound::Unbounded => None,
        };
        match (phrase(self.0, "at least", "above"), phrase(self.1, "at most", "below")) {
            (Some(lower), Some(upper)) => write!(f, "{lower} and {upper}"),
            (Some(end), None) | (None, Some(end)) => write!(f, "finite and {end}"),
            (None, None) => f.write_str("finite"),
        }
    }
}

/// `outputs ~ N(matrix states + offset, covariance)`, with the matrices row by row.
pub struct Law {
    pub matrix: Vec<Id>,
    pub offset: Vec<Id>,
    pub covariance: Vec<Id>,
}
