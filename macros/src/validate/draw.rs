//! A law and its targets to a draw: its values, its density on their domain, and its moments.

use syn::Result;

use super::Scope;
use super::distribution::{ScalarLaw, component, constructed, leaves, signature};
use super::slot::Slot;
use super::value::Value;
use crate::checked::{Check, Draw, Family, Moments, Range, Requirement};
use crate::graph::{Callee, Density, Function, Id, Level, Node, Quaternion, Routine, Tree};
use crate::linear::{components, set_submatrix, submatrix};
use crate::syntax::{Call, Kind, Shape, Stage};

/// A rotation's target, as an error about the centre of its law.
#[derive(Clone, Copy)]
pub struct Turn {
    first: usize,
    error: [Id; 3],
    /// The logarithm of the error's volume over the rotation's, which makes the density one on
    /// rotations, scaled to agree with the error's for small turns.
    stretch: Id,
}

impl Scope {
    /// A scalar distribution on a vector draws its entries independently.
    pub(super) fn draw(&mut self, call: &Call, shape: Shape, slot: &Slot) -> Result<Value> {
        if call.path.is_ident("Stationary") || call.path.is_ident("Diffuse") {
            return self.draw_diffuse(call, shape, slot);
        }
        let flat = if shape == Shape::Rotation { Shape::Vector(3) } else { shape };
        let is_vector = |call: &Call| call.path.is_ident("MvNormal");
        let mut centre = None;
        let mut parts = call.arguments.iter().filter_map(component);
        let items = if is_vector(call) {
            let (mean, covariance) =
                self.normal_moments(call, flat, slot, &mut centre)?.unwrap_or_default();
            self.draw_normal(&mean, &covariance, slot, centre)
        } else if call.path.is_ident("Mixture") && parts.any(is_vector) {
            self.refuse_bounds(slot, "a mixture of `MvNormal`")?;
            self.draw_vector_mixture(call, flat, slot, &mut centre)?
        } else {
            let laws = self.scalar_laws(call, flat, slot, &mut centre)?;
            let turn = self.turn(slot, centre);
            let push = |(i, law)| {
                let slot = slot.part(&[i]);
                self.check_cut(&law, &slot)?;
                let law = self.cut(law, &slot);
                self.push_scalar(&law, &slot, turn)
            };
            laws.into_iter().enumerate().map(push).collect::<Result<_>>()?
        };
        match centre {
            Some(centre) => Ok(Value::rotation(self.turned(centre, &items))),
            None if shape == Shape::Rotation => Err(call.place.error(
                "a rotation is drawn about a centre, as in `Normal(Rotation::identity(), 0.1)`",
            )),
            None => Ok(Value { shape, items }),
        }
    }

    /// `centre * exp(error)`
    pub(super) fn turned(&mut self, centre: Quaternion, error: &[Id]) -> Quaternion {
        let turn = self.graph.exponential([error[0], error[1], error[2]]);
        self.graph.compose(centre, turn)
    }

    fn turn(&mut self, slot: &Slot, centre: Option<Quaternion>) -> Option<Turn> {
        let place = slot.kinds.iter().position(|&kind| kind == Kind::Rotation).unwrap_or(0);
        let (centre, first) = (centre?, slot.targets.as_ref()?[place]);
        let point = [0, 1, 2].map(|k| self.point(first + k));
        let (back, point) = (self.graph.invert(centre), self.graph.exponential(point));
        let between = self.graph.compose(back, point);
        let error = self.graph.logarithm(between);
        let factor = self.graph.half_angle_parts(error)[1];
        let ratio = self.graph.scale(factor, 2.0);
        let ln = self.graph.ln(ratio);
        Some(Turn { first, error, stretch: self.graph.scale(ln, -2.0) })
    }

    fn point(&mut self, target: usize) -> Id {
        let observing = self.stage == Some(Stage::Observe);
        self.graph.insert(if observing { Node::Observation(target) } else { Node::Point(target) })
    }

    /// The next draw, with no density yet. An angle's point is the one nearest to its mean.
    fn begin(&mut self, law: Tree, moments: Moments, slot: &Slot, turn: Option<Turn>) -> Draw {
        let (stage, draw) = (self.stage.unwrap_or(Stage::Init), self.draws.len());
        let values: Vec<_> = (0..slot.names.len())
            .map(|component| self.graph.insert(Node::Drawn { stage, draw, component }))
            .collect();
        let mut points = values.clone();
        for (i, &target) in slot.targets.iter().flatten().enumerate() {
            let turn = turn.filter(|_| slot.kinds[i] == Kind::Rotation);
            points[i] = turn.map_or(self.point(target), |turn| turn.error[target - turn.first]);
            if slot.kinds[i] == Kind::Angle {
                let gap = self.graph.subtract(points[i], moments.mean[i]);
                let gap = self.graph.unary(Function::Wrap, gap);
                points[i] = self.graph.add(moments.mean[i], gap);
            }
        }
        Draw {
            law,
            place: slot.place,
            is_vector: false,
            values,
            points,
            targets: slot.targets.clone(),
            needs: turn.map_or(vec![], |turn| (turn.first..turn.first + 3).collect()),
            density: None,
            family: Family::Other,
            moments,
        }
    }

    fn end(&mut self, mut draw: Draw, density: Option<Id>, turn: Option<Turn>) -> Vec<Id> {
        let is_first =
            |turn: &Turn| draw.targets.as_ref().is_some_and(|all| all.contains(&turn.first));
        let stretch = turn.filter(is_first).map(|turn| turn.stretch);
        draw.density = density.map(|term| [term].into_iter().chain(stretch).collect());
        let values = draw.values.clone();
        self.draws.push(draw);
        values
    }

    fn scalar_moments(&mut self, mean: Id, variance: Id) -> Moments {
        let lower = vec![self.graph.literal(1.0)];
        Moments { mean: vec![mean], covariance: vec![variance], lower, pivots: vec![variance] }
    }

    pub(super) fn push_scalar(
        &mut self,
        law: &ScalarLaw,
        slot: &Slot,
        turn: Option<Turn>,
    ) -> Result<Id> {
        let moments = self.scalar_moments(law.mean, law.variance);
        let mut draw = self.begin(law.tree.clone(), moments, slot, turn);
        let density = self.scalar_density(law, draw.points[0], slot);
        if law.name == "Normal" {
            draw.family = Family::Normal;
        }
        if let Kind::Whole(limit) = slot.kinds[0] {
            let count = law.count.ok_or(slot.place.error(
                "a whole number is drawn from `Categorical`, `Bernoulli`, `Binomial` or a mixture of them",
            ))?;
            self.check_whole(count, limit, &slot.names[0], slot.place)?;
            if self.stage != Some(Stage::Observe) {
                draw.family = Family::Regime(self.probability(law, draw.points[0]));
            }
        }
        if let Some(count) = law.count {
            self.wholes.insert(draw.values[0], count);
        }
        Ok(self.end(draw, law.has_density.then_some(density), turn)[0])
    }

    fn density(&mut self, form: Density, arguments: Vec<Tree>) -> Id {
        self.graph.call_scalar(Routine::Density(form), arguments)
    }

    fn scalar_density(&mut self, law: &ScalarLaw, mut point: Id, slot: &Slot) -> Id {
        let angle = slot.targets.as_ref().filter(|_| slot.kinds[0] == Kind::Angle);
        if let Some(targets) = angle {
            point = self.point(targets[0]);
        }
        let (graph, arguments) = (&mut self.graph, &law.arguments);
        let plain = vec![law.tree.clone(), Tree::Leaf(point)];
        // The part that depends on the value alone is computed apart.
        let part = match law.name {
            "Normal" => {
                let scale = [arguments[1], graph.recip(arguments[1]), graph.ln(arguments[1])];
                let (form, place) = match angle {
                    Some(_) => (Density::WrappedNormal, vec![graph.subtract(point, law.mean)]),
                    None => (Density::Normal, vec![point, law.mean]),
                };
                return self.density(form, leaves(&[&place[..], &scale].concat()));
            }
            _ if angle.is_some() => return self.density(Density::Wrapped, plain),
            "LogNormal" | "Gamma" => graph.ln(point),
            "Poisson" => graph.unary(Function::LnFactorial, point),
            "Binomial" => graph.binary(Function::BinomialPart, arguments[0], point),
            "NegativeBinomial" => graph.binary(Function::NegativeBinomialPart, arguments[1], point),
            "Beta" => graph.binary(Function::BetaPart, arguments[0], arguments[1]),
            _ => return self.density(Density::Scalar, plain),
        };
        self.density(Density::FromParts, [plain, leaves(&[part])].concat())
    }

    /// That of a whole number which is known to be in its state's range.
    fn probability(&mut self, law: &ScalarLaw, point: Id) -> Id {
        if law.name == "Categorical" {
            let shares = self.shares(&law.arguments);
            return self.graph.choose(point, &shares);
        }
        let log_density = self.density(Density::Scalar, vec![law.tree.clone(), Tree::Leaf(point)]);
        self.graph.unary(Function::Exp, log_density)
    }

    fn draw_diffuse(&mut self, call: &Call, shape: Shape, slot: &Slot) -> Result<Value> {
        let suits =
            self.stage == Some(Stage::Init) && slot.targets.is_some() && call.arguments.is_empty();
        if !suits || !call.path.is_ident("Diffuse") || slot.is_rotation() {
            return Err(call.place.error(
                "`Diffuse` and `Stationary` take no arguments, and are the laws of states in `init`; \
                 `Stationary` stands outside any loop",
            ));
        }
        let (zero, infinity) = (self.graph.literal(0.0), self.graph.literal(f64::INFINITY));
        Ok(Value::build(shape, |i| {
            let moments = self.scalar_moments(zero, infinity);
            let draw = self.begin(Tree::Tuple(vec![]), moments, &slot.part(&[i]), None);
            self.end(Draw { family: Family::Diffuse, ..draw }, None, None)[0]
        }))
    }

    /// The checked mean and covariance of a `Normal` or an `MvNormal`; `None` for any other law.
    pub(super) fn normal_moments(
        &mut self,
        call: &Call,
        shape: Shape,
        slot: &Slot,
        centre: &mut Option<Quaternion>,
    ) -> Result<Option<(Vec<Id>, Vec<Id>)>> {
        let (size, zero) = (shape.len(), self.graph.literal(0.0));
        if call.path.is_ident("Normal") {
            let laws = self.scalar_laws(call, shape, slot, centre)?;
            let entry =
                |n: usize| if n / size == n % size { laws[n / size].variance } else { zero };
            return Ok(Some((
                laws.iter().map(|law| law.mean).collect(),
                (0..size * size).map(entry).collect(),
            )));
        }
        let Some(name) = call.path.get_ident().filter(|name| *name == "MvNormal") else {
            return Ok(None);
        };
        signature(name, call)?;
        if slot.kinds.iter().any(|kind| matches!(kind, Kind::Whole(_))) {
            return Err(call.place.error("a whole number cannot be drawn from `MvNormal`"));
        }
        let ([first, second], square) =
            ([&call.arguments[0], &call.arguments[1]], Shape::Matrix(size, size));
        let mean = self.centre(first, Shape::Vector(size), slot, centre)?;
        let covariance = self.number(second, square)?.expect(square, second.place)?.items;
        for &id in &mean {
            self.require(id, Range::FINITE, "mean", first.place, slot)?;
        }
        for group in self.correlated(&covariance) {
            let (part, slot) = (submatrix(&covariance, &group), slot.part(&group));
            if let [variance] = part[..] {
                self.require(variance, Range::NONNEGATIVE, "variance", second.place, &slot)?;
            } else if self.graph.highest_level(&part) < Level::Particle {
                self.check(Check {
                    stage: self.stage,
                    quantity: slot.describe("covariance", self.stage.unwrap_or(Stage::Init)),
                    requirement: Requirement::Covariance(Tree::matrix(&part, group.len())),
                });
            }
        }
        self.covariances.push(covariance.clone());
        Ok(Some((mean, covariance)))
    }

    fn correlated(&self, covariance: &[Id]) -> Vec<Vec<usize>> {
        let size = covariance.len().isqrt();
        components(size, |i, j| !self.graph.is_zero(covariance[i * size + j]))
    }

    /// Each group of correlated entries is a draw of its own.
    pub(super) fn draw_normal(
        &mut self,
        mean: &[Id],
        covariance: &[Id],
        slot: &Slot,
        centre: Option<Quaternion>,
    ) -> Vec<Id> {
        let (turn, mut values) = (self.turn(slot, centre), mean.to_vec());
        for group in self.correlated(covariance) {
            let (covariance, slot) = (submatrix(covariance, &group), slot.part(&group));
            let mean: Vec<_> = group.iter().map(|&i| mean[i]).collect();
            let drawn = if let [variance] = covariance[..] {
                vec![self.push_normal(mean[0], variance, &slot, turn)]
            } else if (0..group.len()).any(|k| self.bounds_of(&slot.part(&[k])).is_some()) {
                self.draw_in_turn(&mean, &covariance, &slot, turn)
            } else {
                self.push_vector(mean, covariance, &slot, turn)
            };
            group.iter().zip(drawn).for_each(|(&i, id)| values[i] = id);
        }
        values
    }

    pub(super) fn push_normal(
        &mut self,
        mean: Id,
        variance: Id,
        slot: &Slot,
        turn: Option<Turn>,
    ) -> Id {
        let sd = self.graph.unary(Function::Sqrt, variance);
        let law = self.built_in_law("Normal", &[mean, sd]);
        let law = self.cut(law, slot);
        let moments = self.scalar_moments(mean, law.variance);
        let draw = self.begin(law.tree.clone(), moments, slot, turn);
        let density = self.scalar_density(&law, draw.points[0], slot);
        let family = if law.name == "Normal" { Family::Normal } else { Family::Other };
        self.end(Draw { family, ..draw }, Some(density), turn)[0]
    }

    fn vector_law(&mut self, parts: Routine, mean: &[Id], arguments: Vec<Tree>) -> Tree {
        let (size, units) = (mean.len(), vec![(); mean.len() * mean.len()]);
        let (row, lower) = (Tree::vector(&units[..size]), Tree::matrix(&units, size));
        let layout = Tree::Tuple(vec![lower, row.clone(), row, Tree::Leaf(())]);
        let parts = self.graph.call(Callee::Routine(parts), arguments, layout);
        constructed("MvNormal::from_parts", vec![Tree::vector(mean), parts])
    }

    pub(super) fn vector_moments(&mut self, mean: Vec<Id>, covariance: Vec<Id>) -> Moments {
        let (size, [zero, one]) = (mean.len(), [0.0, 1.0].map(|value| self.graph.literal(value)));
        let (mut lower, mut pivots) = (vec![zero; size * size], vec![zero; size]);
        for group in self.correlated(&covariance) {
            let (part, count) = (submatrix(&covariance, &group), group.len());
            let is_checked = self.graph.highest_level(&part) < Level::Particle;
            let units = vec![(); count * count];
            let layout =
                Tree::Tuple(vec![Tree::matrix(&units, count), Tree::vector(&units[..count])]);
            let function =
                Callee::Routine(if is_checked { Routine::Factor } else { Routine::CheckedFactor });
            let mut found =
                self.graph.call(function, vec![Tree::matrix(&part, count)], layout).leaves();
            for n in (0..count * count).filter(|n| n / count <= n % count) {
                found[n] = if n / count == n % count { one } else { zero };
            }
            set_submatrix(&mut lower, &group, &found[..count * count]);
            group.iter().zip(&found[count * count..]).for_each(|(&i, &id)| pivots[i] = id);
        }
        Moments { mean, covariance, lower, pivots }
    }

    fn push_vector(
        &mut self,
        mean: Vec<Id>,
        covariance: Vec<Id>,
        slot: &Slot,
        turn: Option<Turn>,
    ) -> Vec<Id> {
        let matrix = Tree::matrix(&covariance, mean.len());
        let joint = self.vector_law(Routine::NormalParts, &mean, vec![matrix.clone()]);
        let moments = self.vector_moments(mean.clone(), covariance);
        let draw = self.begin(joint.clone(), moments, slot, turn);
        let point = Tree::vector(&draw.points);
        let density = if self.stage == Some(Stage::Observe) && turn.is_none() {
            let seen: Vec<_> =
                slot.targets.iter().flatten().map(|&target| self.point(target)).collect();
            let law =
                self.vector_law(Routine::MarginalParts, &mean, vec![matrix, Tree::vector(&seen)]);
            self.density(Density::MarginalFromParts, vec![law, point])
        } else {
            self.density(Density::Vector, vec![joint, point])
        };
        self.end(Draw { is_vector: true, family: Family::Normal, ..draw }, Some(density), turn)
    }

    /// One component is chosen for the whole vector.
    fn draw_vector_mixture(
        &mut self,
        call: &Call,
        shape: Shape,
        slot: &Slot,
        centre: &mut Option<Quaternion>,
    ) -> Result<Vec<Id>> {
        let weights = self.weights(&call.arguments[0], Some(call.arguments.len() - 1), slot)?;
        let (mut parts, mut laws) = (vec![], vec![]);
        for expr in &call.arguments[1..] {
            let found = component(expr).map(|call| self.normal_moments(call, shape, slot, centre));
            let refusal = expr.place.error("`MvNormal` can be mixed only with itself and `Normal`");
            let (mean, covariance) = found.transpose()?.flatten().ok_or(refusal)?;
            laws.push(self.vector_law(
                Routine::NormalParts,
                &mean,
                vec![Tree::matrix(&covariance, mean.len())],
            ));
            parts.push((mean, covariance));
        }
        let (shares, turn) = (self.shares(&weights), self.turn(slot, *centre));
        let (mean, covariance) = self.pooled(&shares, &parts, slot);
        let law = constructed("MvMixture::new", vec![Tree::vector(&weights), Tree::Array(laws)]);
        let moments = self.vector_moments(mean, covariance);
        let draw = self.begin(law.clone(), moments, slot, turn);
        let form =
            if self.stage == Some(Stage::Observe) { Density::Marginal } else { Density::Vector };
        let density = self.density(form, vec![law, Tree::vector(&draw.points)]);
        Ok(self.end(Draw { is_vector: true, ..draw }, Some(density), turn))
    }
}
