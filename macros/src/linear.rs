//! Finding the matrices of a block that is linear-Gaussian in some of its states.

use std::collections::{BTreeMap, HashMap};

use crate::checked::{Block, Family, Law};
use crate::graph::{Graph, Id, Node};
use crate::syntax::Stage;

/// Why a block has no such law.
pub enum Obstacle {
    /// A draw that is not normal, or whose spread depends on the states or on other draws.
    Draw(usize),
    /// A node that is not linear in them, and then the nodes that it is part of.
    Term(Vec<Id>),
}

/// What a law may take for granted.
#[derive(Clone, Copy, PartialEq)]
pub enum Allow {
    Nothing,
    /// It may depend on the previous observation.
    Observation,
    /// That, and noise of any law counts by its moments.
    AnyNoise,
}

/// The matrix and the offset of `outputs` that read no draw, if they are affine in the `states`.
pub fn affine(graph: &mut Graph, outputs: &[Id], states: &[usize]) -> Option<Law> {
    let (stored, rotations, pinned) = Default::default();
    let block =
        Block { stage: Stage::Init, draws: vec![], outputs: vec![], stored, rotations, pinned };
    law(graph, &block, outputs, states, Allow::Observation).ok()
}

/// The law of some `outputs`, in the linear `states`. Its entries may depend on the other states,
/// and on the regimes that the block draws.
pub fn law(
    graph: &mut Graph,
    block: &Block,
    outputs: &[Id],
    states: &[usize],
    allow: Allow,
) -> Result<Law, Obstacle> {
    let is_regime = |draw: usize| matches!(block.draws[draw].family, Family::Regime(_));
    let varying = graph.dependents(|node| match *node {
        Node::State(i) => states.contains(&i),
        Node::PreviousObservation(_) => allow == Allow::Nothing,
        Node::Drawn { stage, draw, .. } => {
            stage == block.stage && draw < block.draws.len() && !is_regime(draw)
        }
        _ => false,
    });
    // A draw that no output reads is no obstacle.
    let mut read = graph.reachable(outputs);
    for (n, draw) in block.draws.iter().enumerate().rev() {
        if is_regime(n) || !draw.values.iter().any(|id| read.contains(id)) {
            continue;
        }
        let steady = !draw.moments.covariance.iter().any(|id| varying[id.0]);
        if !steady || (draw.family == Family::Other && allow != Allow::AnyNoise) {
            return Err(Obstacle::Draw(n));
        }
        read.extend(graph.reachable(&draw.moments.mean));
    }
    let noises: Vec<_> = block.draws.iter().map(|draw| &draw.moments).collect();
    let means = noises.iter().map(|noise| &noise.mean[..]).collect();
    let mut analysis = Analysis { graph, means, varying, known: HashMap::new() };
    let forms: Vec<_> = outputs
        .iter()
        .map(|&id| analysis.form(id))
        .collect::<Result<_, _>>()
        .map_err(Obstacle::Term)?;

    let zero = graph.literal(0.0);
    let coefficient = |form: &Form, term| form.get(&term).copied().unwrap_or(zero);
    let mut covariance = vec![];
    for (i, j) in (0..forms.len()).flat_map(|i| (0..forms.len()).map(move |j| (i.max(j), i.min(j))))
    {
        let mut terms = vec![];
        let shocks = |k: usize| forms[k].range(Term::Noise(0, 0)..);
        for (left, right) in shocks(i).flat_map(|left| shocks(j).map(move |right| (left, right))) {
            if let (&Term::Noise(draw, a), &Term::Noise(other, b)) = (left.0, right.0)
                && draw == other
            {
                let noise = noises[draw];
                terms.push((
                    graph.multiply(*left.1, *right.1),
                    noise.covariance[a * noise.mean.len() + b],
                ));
            }
        }
        covariance.push(graph.dot(terms));
    }
    Ok(Law {
        matrix: forms
            .iter()
            .flat_map(|form| states.iter().map(move |&j| coefficient(form, Term::State(j))))
            .collect(),
        offset: forms.iter().map(|form| coefficient(form, Term::One)).collect(),
        covariance,
    })
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Term {
    One,
    State(usize),
    /// A draw's component, less its mean.
    Noise(usize, usize),
}

/// A sum of terms, with coefficients that none of them affects.
type Form = BTreeMap<Term, Id>;

struct Analysis<'a> {
    graph: &'a mut Graph,
    means: Vec<&'a [Id]>,
    varying: Vec<bool>,
    known: HashMap<Id, Form>,
}

impl Analysis<'_> {
    fn form(&mut self, id: Id) -> Result<Form, Vec<Id>> {
        if let Some(form) = self.known.get(&id) {
            return Ok(form.clone());
        }
        let form = self.derive(id).map_err(|trail| [trail, vec![id]].concat())?;
        self.known.insert(id, form.clone());
        Ok(form)
    }

    fn derive(&mut self, id: Id) -> Result<Form, Vec<Id>> {
        let fixed = |id: Id| !self.varying[id.0];
        match *self.graph.node(id) {
            _ if fixed(id) => Ok(Form::from([(Term::One, id)])),
            Node::State(i) => Ok(Form::from([(Term::State(i), self.graph.literal(1.0))])),
            Node::Drawn { draw, component, .. } => {
                let mut form = self.form(self.means[draw][component])?;
                form.insert(Term::Noise(draw, component), self.graph.literal(1.0));
                Ok(form)
            }
            Node::Negate(a) => self.combine(a, a, |graph, a, _| graph.negate(a)),
            Node::Add(a, b) => self.combine(a, b, Graph::add),
            Node::Subtract(a, b) => self.combine(a, b, Graph::subtract),
            Node::Multiply(a, factor) | Node::Multiply(factor, a) if fixed(factor) => {
                self.combine(a, a, |graph, a, _| graph.multiply(a, factor))
            }
            Node::Divide(a, divisor) if fixed(divisor) => {
                self.combine(a, a, |graph, a, _| graph.divide(a, divisor))
            }
            Node::Select(condition, a, b) if fixed(condition) => {
                self.combine(a, b, |graph, a, b| graph.select(condition, a, b))
            }
            _ => Err(vec![]),
        }
    }

    /// Combines the forms of `a` and `b`, term by term.
    fn combine(
        &mut self,
        a: Id,
        b: Id,
        mut combine: impl FnMut(&mut Graph, Id, Id) -> Id,
    ) -> Result<Form, Vec<Id>> {
        let (a, b, zero) = (self.form(a)?, self.form(b)?, self.graph.literal(0.0));
        let coefficient = |form: &Form, term| form.get(term).copied().unwrap_or(zero);
        let terms = a.keys().chain(b.keys());
        Ok(terms
            .map(|term| (*term, combine(self.graph, coefficient(&a, term), coefficient(&b, term))))
            .collect())
    }
}

/// The groups of `0..size` that chains of `linked` pairs join, in order.
pub fn components(size: usize, linked: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
    let (mut groups, mut taken) = (vec![], vec![false; size]);
    for first in 0..size {
        if std::mem::replace(&mut taken[first], true) {
            continue;
        }
        let (mut group, mut next) = (vec![first], 0);
        while let Some(&i) = group.get(next) {
            next += 1;
            for j in 0..size {
                if !taken[j] && (linked(i, j) || linked(j, i)) {
                    taken[j] = true;
                    group.push(j);
                }
            }
        }
        group.sort_unstable();
        groups.push(group);
    }
    groups
}

/// The rows and columns of a square `matrix` that are in `group`.
pub fn submatrix(matrix: &[Id], group: &[usize]) -> Vec<Id> {
    let size = matrix.len().isqrt();
    group.iter().flat_map(|i| group.iter().map(move |j| matrix[i * size + j])).collect()
}

/// Puts such a part back.
pub fn set_submatrix(matrix: &mut [Id], group: &[usize], part: &[Id]) {
    let size = matrix.len().isqrt();
    for (n, &entry) in part.iter().enumerate() {
        matrix[group[n / group.len()] * size + group[n % group.len()]] = entry;
    }
}

/// Whether a chain of one or more entries that are not zero leads from each row to each column.
pub fn reaches(graph: &Graph, matrix: &[Id]) -> Vec<bool> {
    let size = matrix.len().isqrt();
    let mut paths: Vec<_> = matrix.iter().map(|&id| !graph.is_zero(id)).collect();
    for (k, n) in (0..size).flat_map(|k| (0..size * size).map(move |n| (k, n))) {
        paths[n] |= paths[n / size * size + k] && paths[k * size + n % size];
    }
    paths
}
