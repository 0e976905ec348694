//! The laws on the right-hand side of `~`.
//!
//! A distribution is built from parts that are graph nodes, such as a scale's logarithm and
//! inverse, so that each is simplified and computed as seldom as its operands allow.

use std::ops::Bound;

use quote::quote;
use syn::{Error, Result};

use super::slot::Slot;
use super::{Scope, arity_error};
use crate::checked::{Check, Range, Requirement};
use crate::graph::{
    Callee, Comparison, Function, Graph, Id, Image, Level, Node, Quaternion, Routine, Tree,
};
use crate::syntax::{Call, Expr, ExprKind, Kind, Place, Shape, Stage};

type Signature = (&'static str, &'static [(&'static str, Range)]);

const DF: (&str, Range) = ("df", Range::POSITIVE);
const LOCATION: (&str, Range) = ("location", Range::FINITE);
const SCALE: (&str, Range) = ("scale", Range::NONNEGATIVE);

const SKEW: Range = Range(Bound::Excluded(-1.0), Bound::Excluded(1.0));

const BUILT_IN: [Signature; 18] = [
    ("Normal", &[("mean", Range::FINITE), ("sd", Range::NONNEGATIVE)]),
    ("MvNormal", &[("mean", Range::FINITE), ("covariance", Range::FINITE)]),
    ("StudentT", &[DF, LOCATION, SCALE]),
    ("Laplace", &[LOCATION, SCALE]),
    ("LogNormal", &[("mean", Range::FINITE), ("sd", Range::NONNEGATIVE)]),
    ("Uniform", &[("low", Range::FINITE), ("high", Range::FINITE)]),
    ("Gamma", &[("shape", Range::POSITIVE), ("scale", Range::POSITIVE)]),
    ("Poisson", &[("rate", Range::NONNEGATIVE)]),
    ("Bernoulli", &[("p", Range::PROBABILITY)]),
    ("SkewT", &[DF, ("skew", SKEW), LOCATION, SCALE]),
    ("Exponential", &[("rate", Range::POSITIVE)]),
    ("Beta", &[("a", Range::POSITIVE), ("b", Range::POSITIVE)]),
    ("Binomial", &[("trials", Range::NONNEGATIVE), ("p", Range::PROBABILITY)]),
    ("NegativeBinomial", &[("mean", Range::NONNEGATIVE), ("dispersion", Range::POSITIVE)]),
    ("Categorical", &[("weights", Range::NONNEGATIVE)]),
    ("Mixture", &[("weights", Range::NONNEGATIVE)]),
    (
        "Censored",
        &[("distribution", Range::FINITE), ("low", Range::FINITE), ("high", Range::FINITE)],
    ),
    ("Rounded", &[("distribution", Range::FINITE), ("tick", Range::POSITIVE)]),
];

/// Whether a call of this name is refused in an expression. The later names are not, since
/// programs may have functions of their own by those.
pub fn is_reserved(name: &str) -> bool {
    BUILT_IN[..9].iter().any(|(known, _)| *known == name)
}

pub fn suits_a_prior(name: &str) -> bool {
    let continuous = ["Normal", "StudentT", "Laplace", "LogNormal", "Uniform", "Gamma", "SkewT"];
    continuous.contains(&name) || matches!(name, "Exponential" | "Beta")
}

/// The distribution that an argument of another one is, unless it is a plain value.
pub fn component(expr: &Expr) -> Option<&Call> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    let owner = call.path.segments.iter().rev().nth(1).map(|segment| segment.ident.to_string());
    let is_law = match owner {
        Some(owner) => owner.starts_with(char::is_uppercase) && owner != "Rotation",
        None => BUILT_IN.iter().any(|(known, _)| call.path.is_ident(known)),
    };
    is_law.then_some(call)
}

/// The law of one number.
#[derive(Clone)]
pub struct ScalarLaw {
    /// Empty unless it is built in.
    pub name: &'static str,
    pub arguments: Vec<Id>,
    pub tree: Tree,
    pub mean: Id,
    pub variance: Id,
    pub has_density: bool,
    /// Its values are whole numbers from 0, and there are this many.
    pub count: Option<usize>,
}

impl Scope {
    /// The law of each entry. For a rotation these are the laws of its error about the `centre`.
    pub(super) fn scalar_laws(
        &mut self,
        call: &Call,
        shape: Shape,
        slot: &Slot,
        centre: &mut Option<Quaternion>,
    ) -> Result<Vec<ScalarLaw>> {
        let signature = call.path.get_ident().map(|name| signature(name, call)).transpose()?;
        match signature.map(|(name, _)| name) {
            Some("Categorical") => {
                let weights = self.weights(&call.arguments[0], None, slot)?;
                return Ok(vec![self.categorical(weights); shape.len()]);
            }
            Some("Mixture") => return self.mixtures(call, shape, slot, centre),
            Some("Censored") => return self.censored(call, shape, slot),
            Some("Rounded") => return self.rounded(call, shape, slot),
            Some("MvNormal") => {
                return Err(call
                    .place
                    .error("`MvNormal` can be mixed only with itself and `Normal`"));
            }
            _ => {}
        }
        let mut arguments = vec![];
        for (position, expr) in call.arguments.iter().enumerate() {
            let is_centre = signature.is_some_and(|(_, parameters)| {
                matches!(parameters[position].0, "mean" | "location")
            });
            arguments.push(if is_centre {
                self.centre(expr, shape, slot, centre)?
            } else {
                self.number(expr, Shape::Scalar)?.broadcast(shape, expr.place)?.items
            });
        }
        let law = |i: usize| {
            let arguments: Vec<_> = arguments.iter().map(|argument| argument[i]).collect();
            match signature {
                Some(signature) => self.checked_law(signature, &arguments, call, &slot.part(&[i])),
                None => self.users_law(call, arguments, &slot.part(&[i])),
            }
        };
        (0..shape.len()).map(law).collect()
    }

    /// A mean or a location. That of a rotation is set aside, and zeros stand for it.
    pub(super) fn centre(
        &mut self,
        expr: &Expr,
        shape: Shape,
        slot: &Slot,
        centre: &mut Option<Quaternion>,
    ) -> Result<Vec<Id>> {
        if !slot.is_rotation() {
            return Ok(self.number(expr, shape)?.broadcast(shape, expr.place)?.items);
        }
        let rotation = self.rotation(expr)?;
        if *centre.get_or_insert(rotation) != rotation {
            return Err(expr
                .place
                .error("on a rotation, a mixture's components must have one centre"));
        }
        Ok(vec![self.graph.literal(0.0); 3])
    }

    fn users_law(&mut self, call: &Call, mut arguments: Vec<Id>, slot: &Slot) -> Result<ScalarLaw> {
        let path = &call.path;
        if path.segments[0].ident != "rand_distr" {
            let tree = Tree::Call(Callee::User(self.graph.path(path)), leaves(&arguments));
            return Ok(self.opaque_law(tree, true));
        }
        let is = |law: &str| path.segments.iter().any(|segment| segment.ident == law);
        let (mut names, mut passed) = (vec![], vec![]);
        for (i, (id, expr)) in arguments.iter_mut().zip(&call.arguments).enumerate() {
            let name = quote::format_ident!("__a{i}");
            if is("Hypergeometric") || (is("Binomial") && i == 0) {
                *id = self.counted(*id, expr.place, slot)?;
                passed.push(quote!(#name as u64));
            } else {
                passed.push(quote!(#name));
            }
            names.push(name);
        }
        let count = names.len();
        let build = self.graph.snippet(quote!(|[#(#names),*]: [f64; #count]| #path(#(#passed),*)));
        Ok(self
            .opaque_law(Tree::Call(Callee::Sampled, vec![Tree::vector(&arguments), build]), false))
    }

    /// An argument that is cast to an integer, which would hide a fraction or a sign.
    fn counted(&mut self, id: Id, place: Place, slot: &Slot) -> Result<Id> {
        let guarded = self.graph.unary(Function::Count, id);
        match self.graph.value(id) {
            Some(value) if guarded != id => {
                let message = format!("the count must be a whole number from 0, but is {value}");
                return Err(place.error(message));
            }
            None if self.graph.level(id) < Level::Particle => self.check(Check {
                stage: self.stage,
                quantity: slot.describe("count", self.stage.unwrap_or(Stage::Init)),
                requirement: Requirement::Count(id),
            }),
            _ => {}
        }
        Ok(guarded)
    }

    /// A law whose moments only the library knows.
    fn opaque_law(&mut self, tree: Tree, has_density: bool) -> ScalarLaw {
        let moments = self.graph.call_array(Routine::Moments, vec![tree.clone()], 2);
        let (mean, variance) = (moments[0], moments[1]);
        ScalarLaw { name: "", arguments: vec![], tree, mean, variance, has_density, count: None }
    }

    fn checked_law(
        &mut self,
        (name, parameters): Signature,
        arguments: &[Id],
        call: &Call,
        slot: &Slot,
    ) -> Result<ScalarLaw> {
        let mut guarded = vec![];
        for ((&(parameter, range), &id), expr) in
            parameters.iter().zip(arguments).zip(&call.arguments)
        {
            self.require(id, range, parameter, expr.place, slot)?;
            guarded.push(guard(&mut self.graph, id, range));
        }
        if let ("Uniform", &[low, high]) = (name, arguments) {
            let width = self.graph.subtract(high, low);
            self.require(width, Range::NONNEGATIVE, "width", call.place, slot)?;
            guarded.push(guard(&mut self.graph, width, Range::NONNEGATIVE));
        }
        let count = match name {
            "Bernoulli" => Some(2),
            "Binomial" => self.whole_count(arguments[0], call.place).ok(),
            _ => None,
        };
        Ok(ScalarLaw { count, ..self.built_in_law(name, &guarded) })
    }

    pub(super) fn built_in_law(&mut self, name: &'static str, arguments: &[Id]) -> ScalarLaw {
        let (tree, last) =
            (scalar_law(&mut self.graph, name, arguments), arguments[arguments.len() - 1]);
        let (mean, variance) = match name {
            "Normal" => (arguments[0], self.graph.multiply(last, last)),
            "Poisson" => (last, last),
            "Uniform" => {
                let (half, square) = (self.graph.scale(last, 0.5), self.graph.multiply(last, last));
                (self.graph.add(arguments[0], half), self.graph.scale(square, 1.0 / 12.0))
            }
            // Taken about zero, so that the spread is seen to be free of the location.
            "StudentT" | "Laplace" | "SkewT" => {
                let mut centred = arguments.to_vec();
                let location =
                    std::mem::replace(&mut centred[arguments.len() - 2], self.graph.literal(0.0));
                let centred = scalar_law(&mut self.graph, name, &centred);
                let law = self.opaque_law(centred, true);
                (
                    if name == "SkewT" { self.graph.add(location, law.mean) } else { location },
                    law.variance,
                )
            }
            _ => {
                let law = self.opaque_law(tree.clone(), true);
                (law.mean, law.variance)
            }
        };
        ScalarLaw {
            name,
            arguments: arguments.into(),
            tree,
            mean,
            variance,
            has_density: true,
            count: None,
        }
    }

    /// Refuses a literal now, and has any other value that no real state affects checked at run
    /// time, in every regime.
    pub(super) fn require(
        &mut self,
        id: Id,
        range: Range,
        argument: &str,
        place: Place,
        slot: &Slot,
    ) -> Result<()> {
        for id in self.cases(id, false).unwrap_or(vec![id]) {
            match self.graph.value(id) {
                Some(value) if !range.contains(value) => {
                    return Err(
                        place.error(format!("the {argument} must be {range}, but is {value}"))
                    );
                }
                None if self.graph.level(id) < Level::Particle => self.check(Check {
                    stage: self.stage,
                    quantity: slot.describe(argument, self.stage.unwrap_or(Stage::Init)),
                    requirement: Requirement::Within(id, range),
                }),
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn weights(
        &mut self,
        expr: &Expr,
        count: Option<usize>,
        slot: &Slot,
    ) -> Result<Vec<Id>> {
        let declared = slot
            .kinds
            .iter()
            .find_map(|kind| if let Kind::Whole(n) = *kind { Some(n) } else { None });
        let weights = self.number(expr, count.or(declared).map_or(Shape::Scalar, Shape::Vector))?;
        let length = count.or(declared).unwrap_or(weights.items.len());
        let weights = weights.expect(Shape::Vector(length), expr.place)?.items;
        for &weight in &weights {
            self.require(weight, Range::NONNEGATIVE, "weight", expr.place, slot)?;
        }
        let sum = self.graph.sum(weights.clone());
        self.require(sum, Range::POSITIVE, "sum of the weights", expr.place, slot)?;
        Ok(weights)
    }

    /// The weights over their sum, or NaN if they are not valid.
    pub(super) fn shares(&mut self, weights: &[Id]) -> Vec<Id> {
        let weights: Vec<_> =
            weights.iter().map(|&id| guard(&mut self.graph, id, Range::NONNEGATIVE)).collect();
        let sum = self.graph.sum(weights.clone());
        weights.into_iter().map(|weight| self.graph.divide(weight, sum)).collect()
    }

    pub(super) fn categorical(&mut self, weights: Vec<Id>) -> ScalarLaw {
        let law =
            self.opaque_law(constructed("Categorical::new", vec![Tree::vector(&weights)]), true);
        ScalarLaw { name: "Categorical", count: Some(weights.len()), arguments: weights, ..law }
    }

    fn mixtures(
        &mut self,
        call: &Call,
        shape: Shape,
        slot: &Slot,
        centre: &mut Option<Quaternion>,
    ) -> Result<Vec<ScalarLaw>> {
        let weights = self.weights(&call.arguments[0], Some(call.arguments.len() - 1), slot)?;
        let (shares, zero, mut components) =
            (self.shares(&weights), self.graph.literal(0.0), vec![]);
        for expr in &call.arguments[1..] {
            components.push(match component(expr) {
                Some(call) => self.scalar_laws(call, shape, slot, centre)?,
                None => {
                    // A reading can be weighed against a point that no state moves.
                    let (values, observing) = (
                        self.centre(expr, shape, slot, centre)?,
                        self.stage == Some(Stage::Observe),
                    );
                    let law = |mean: Id| ScalarLaw {
                        name: "Constant",
                        arguments: vec![mean],
                        tree: constructed("Constant::new", leaves(&[mean])),
                        mean,
                        variance: zero,
                        has_density: observing
                            && !slot.is_rotation()
                            && self.graph.level(mean) < Level::Particle,
                        count: None,
                    };
                    values.into_iter().map(law).collect()
                }
            });
        }
        let mixture = |i: usize| {
            let laws: Vec<_> = components.iter().map(|laws| &laws[i]).collect();
            let list = laws
                .iter()
                .rfold(Tree::Tuple(vec![]), |rest, law| Tree::Tuple(vec![law.tree.clone(), rest]));
            // A law that covers the whole circle has no centre on it.
            let is_round = |law: &&ScalarLaw| {
                let width = law.arguments.last().and_then(|&id| self.graph.value(id));
                slot.kinds[i] == Kind::Angle
                    && law.name == "Uniform"
                    && width > Some(std::f64::consts::TAU - 0.01)
            };
            let first = laws.iter().find(|law| !is_round(law)).unwrap_or(&laws[0]).mean;
            let parts = laws.iter().map(|law| {
                (vec![if is_round(law) { first } else { law.mean }], vec![law.variance])
            });
            let (mean, variance) =
                self.pooled(&shares, &parts.collect::<Vec<_>>(), &slot.part(&[i]));
            ScalarLaw {
                name: "Mixture",
                arguments: vec![],
                tree: constructed("Mixture::new", vec![Tree::vector(&weights), list]),
                mean: mean[0],
                variance: variance[0],
                has_density: laws.iter().all(|law| law.has_density),
                count: laws.iter().try_fold(0, |count, law| Some(law.count?.max(count))),
            }
        };
        Ok((0..shape.len()).map(mixture).collect())
    }

    /// The mean and the covariance of a mixture, from those of its components.
    pub(super) fn pooled(
        &mut self,
        shares: &[Id],
        parts: &[(Vec<Id>, Vec<Id>)],
        slot: &Slot,
    ) -> (Vec<Id>, Vec<Id>) {
        let (graph, first) = (&mut self.graph, &parts[0].0);
        let size = first.len();
        let mut gap = |mean: &[Id], i: usize| match *graph.node(mean[i]) {
            _ if mean[i] == first[i] => graph.literal(0.0),
            Node::Add(base, by) | Node::Add(by, base) if base == first[i] => by,
            _ => {
                let gap = graph.subtract(mean[i], first[i]);
                if slot.kinds[i] == Kind::Angle { graph.unary(Function::Wrap, gap) } else { gap }
            }
        };
        let gaps: Vec<Vec<_>> =
            parts.iter().map(|(mean, _)| (0..size).map(|i| gap(mean, i)).collect()).collect();
        let shift = graph.product(shares, &gaps.concat(), shares.len());
        let mut spreads = vec![];
        for (gaps, (_, covariance)) in gaps.iter().zip(parts) {
            let miss: Vec<_> =
                gaps.iter().zip(&shift).map(|(&gap, &by)| graph.subtract(gap, by)).collect();
            for (n, &entry) in covariance.iter().enumerate() {
                let (i, j) = (n / size, n % size);
                spreads.push(graph.mul_add(miss[i.max(j)], miss[i.min(j)], entry));
            }
        }
        let mean = first.iter().zip(shift).map(|(&first, by)| graph.add(first, by)).collect();
        (mean, graph.product(shares, &spreads, shares.len()))
    }

    fn censored(&mut self, call: &Call, shape: Shape, slot: &Slot) -> Result<Vec<ScalarLaw>> {
        let inner = component(&call.arguments[0])
            .filter(|_| slot.kinds.iter().all(|&kind| kind == Kind::Real));
        let inner = inner
            .ok_or(call.arguments[0].place.error("expected the distribution of a real number"))?;
        let laws = self.scalar_laws(inner, shape, slot, &mut None)?;
        let mut end = |expr: &Expr| self.number(expr, Shape::Scalar)?.broadcast(shape, expr.place);
        let (low, high) = (end(&call.arguments[1])?, end(&call.arguments[2])?);
        let censor = |(i, law): (usize, ScalarLaw)| {
            let (width, one) =
                (self.graph.subtract(high.items[i], low.items[i]), self.graph.literal(1.0));
            let width = self.graph.binary(Function::Minimum, width, one);
            self.require(width, Range::POSITIVE, "distance between the ends", call.place, slot)?;
            let ends = [low.items[i], high.items[i]];
            let arguments = [vec![law.tree], leaves(&ends)].concat();
            // The mass at an end is a density only for a reading, and if no state moves that end.
            let is_fixed = self.stage == Some(Stage::Observe)
                && self.graph.highest_level(&[low.items[i], high.items[i]]) < Level::Particle;
            let mut censored = self
                .opaque_law(constructed("Censored::new", arguments), law.has_density && is_fixed);
            // A reading inside the range is a plain one, to the engines that go by moments too.
            if let (Some(Stage::Observe), Some(targets)) = (self.stage, &slot.targets) {
                let (graph, reading) = (&mut self.graph, Node::Observation(targets[i]));
                let reading = graph.insert(reading);
                let [above, below] = [(ends[0], reading), (reading, ends[1])]
                    .map(|(a, b)| graph.compare(Comparison::Less, a, b));
                let is_inside = graph.insert(Node::And(above, below));
                censored.mean = graph.select(is_inside, law.mean, censored.mean);
                censored.variance = graph.select(is_inside, law.variance, censored.variance);
                self.censors = true;
            }
            Ok(censored)
        };
        laws.into_iter().enumerate().map(censor).collect()
    }
}

pub fn signature(name: &syn::Ident, call: &Call) -> Result<Signature> {
    let Some(signature @ (_, parameters)) = BUILT_IN.into_iter().find(|(known, _)| name == known)
    else {
        let known = BUILT_IN.map(|(known, _)| known).join(", ");
        let message = format!(
            "unknown distribution `{name}`; the built-in ones are {known}; for your own, write `{name}::new(..)`"
        );
        return Err(Error::new(name.span(), message));
    };
    if name == "Mixture" {
        let advice = "expected weights and then distributions, as in `Mixture([0.9, 0.1], Normal(0, 1), Normal(0, 10))`";
        return if call.arguments.len() > 1 {
            Ok(signature)
        } else {
            Err(call.place.error(advice))
        };
    }
    if call.arguments.len() != parameters.len() {
        return Err(arity_error(
            call,
            signature.0,
            &parameters.iter().map(|(name, _)| *name).collect::<Vec<_>>(),
        ));
    }
    Ok(signature)
}

/// `id`, or NaN where it is outside `range`. The test is left out where it cannot fail.
fn guard(graph: &mut Graph, id: Id, range: Range) -> Id {
    let image = graph.image(id);
    let (function, is_safe) = match range {
        _ if range == Range::FINITE || range == SKEW || graph.value(id).is_some() => return id,
        _ if range == Range::PROBABILITY => (Function::Probability, image == Image::Probability),
        _ if range == Range::POSITIVE => (Function::Positive, image == Image::Positive),
        _ => (Function::Nonnegative, image != Image::Any),
    };
    if is_safe {
        return id;
    }
    match graph.scaled_exponential(id).filter(|_| range != Range::PROBABILITY) {
        Some((factor, exponential)) => {
            let factor = graph.unary(function, factor);
            graph.multiply(exponential, factor)
        }
        None => graph.unary(function, id),
    }
}

fn scalar_law(graph: &mut Graph, name: &str, arguments: &[Id]) -> Tree {
    let last = arguments[arguments.len() - 1];
    let (inverse, ln) = (graph.recip(last), graph.ln(last));
    let scale = constructed("Scale::from_parts", leaves(&[last, inverse, ln]));
    let scaled = |constructor, leading: &[Id]| {
        constructed(constructor, [leaves(leading), vec![scale]].concat())
    };
    match name {
        "Normal" => scaled("Normal::with_scale", &arguments[..1]),
        "LogNormal" => scaled("LogNormal::with_scale", &arguments[..1]),
        "Laplace" => scaled("Laplace::with_scale", &arguments[..1]),
        "Uniform" => scaled("Uniform::from_parts", &arguments[..2]),
        "StudentT" => {
            let df = arguments[0];
            scaled(
                "StudentT::from_parts",
                &[df, graph.recip(df), graph.unary(Function::StudentTConstant, df), arguments[1]],
            )
        }
        "Gamma" => constructed(
            "Gamma::from_parts",
            leaves(&[
                arguments[0],
                graph.unary(Function::LnGamma, arguments[0]),
                last,
                inverse,
                ln,
            ]),
        ),
        "Poisson" => constructed("Poisson::from_parts", leaves(&[last, ln])),
        "SkewT" => {
            let (df, constant) =
                (arguments[0], graph.unary(Function::StudentTConstant, arguments[0]));
            scaled(
                "SkewT::from_parts",
                &[df, graph.recip(df), constant, arguments[1], arguments[2]],
            )
        }
        "Exponential" => constructed("Exponential::from_parts", leaves(&[last, inverse, ln])),
        "Beta" => constructed("Beta::new", leaves(arguments)),
        "Binomial" => {
            let failure = match graph.argument_of(Function::Sigmoid, last) {
                Some(odds) => {
                    let against = graph.negate(odds);
                    graph.unary(Function::Sigmoid, against)
                }
                None => {
                    let one = graph.literal(1.0);
                    graph.subtract(one, last)
                }
            };
            constructed("Binomial::from_parts", leaves(&[arguments[0], last, failure]))
        }
        "NegativeBinomial" => constructed("NegativeBinomial::new", leaves(arguments)),
        _ => {
            let [ln_one, ln_zero] = match graph.argument_of(Function::Sigmoid, last) {
                // From the log-odds, since the probability itself rounds to 1 too soon.
                Some(odds) => [graph.negate(odds), odds].map(|odds| {
                    let softplus = graph.unary(Function::Softplus, odds);
                    graph.negate(softplus)
                }),
                None => {
                    let negated = graph.negate(last);
                    [ln, graph.unary(Function::Ln1p, negated)]
                }
            };
            constructed("Bernoulli::from_parts", leaves(&[last, ln_one, ln_zero]))
        }
    }
}

pub fn constructed(constructor: &'static str, arguments: Vec<Tree>) -> Tree {
    Tree::Call(Callee::Constructor(constructor), arguments)
}

pub fn leaves(ids: &[Id]) -> Vec<Tree> {
    ids.iter().copied().map(Tree::Leaf).collect()
}
