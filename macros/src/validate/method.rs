//! Methods, and the functions under `Rotation::`. Their names follow nalgebra's, and since they are
//! not bare calls, they leave every name free for the user's own functions.

use syn::{Error, Result};

use super::value::Value;
use super::{Scope, arity_error};
use crate::graph::{Callee, Function, Id, Quaternion, Routine, Tree};
use crate::syntax::{Call, Expr, Kind, Place, Shape};

type Signatures = [(&'static str, &'static [&'static str])];

const CONSTRUCTORS: &Signatures = &[
    ("identity", &[]),
    ("new", &["vector"]),
    ("from_scaled_axis", &["vector"]),
    ("from_axis_angle", &["axis", "angle"]),
    ("from_euler_angles", &["roll", "pitch", "yaw"]),
    ("from_quaternion", &["w", "i", "j", "k"]),
    ("from_rotation_matrix", &["matrix"]),
];

const OF_ROTATIONS: &Signatures = &[
    ("inverse", &[]),
    ("conjugate", &[]),
    ("scaled_axis", &[]),
    ("angle", &[]),
    ("euler_angles", &[]),
    ("to_rotation_matrix", &[]),
    ("coords", &[]),
    ("transform_vector", &["vector"]),
    ("inverse_transform_vector", &["vector"]),
    ("rotation_to", &["other"]),
    ("angle_to", &["other"]),
    ("powf", &["exponent"]),
    ("slerp", &["other", "fraction"]),
];

const OF_NUMBERS: &Signatures = &[
    ("cross", &["other"]),
    ("cross_matrix", &[]),
    ("dot", &["other"]),
    ("norm", &[]),
    ("norm_squared", &[]),
    ("normalize", &[]),
    ("transpose", &[]),
    ("inverse", &[]),
    ("solve", &["right_side"]),
    ("wrap", &[]),
    ("normal_cdf", &[]),
];

/// A matrix is inverted in straight-line code.
const MAX_INVERSE: usize = 8;

/// The known name that a call has, after `skip` arguments that its signature does not list.
fn known(signatures: &Signatures, call: &Call, skip: usize, of: &str) -> Result<&'static str> {
    let last = call.path.segments.last().map(|segment| &segment.ident);
    let name = last.map(ToString::to_string).unwrap_or_default();
    let Some(&(name, parameters)) = signatures.iter().find(|(known, _)| *known == name) else {
        let advice = if super::function::parameters(&name).is_some() {
            format!("write a call, as in `{name}(x)`")
        } else {
            format!(
                "it has {}",
                signatures.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
            )
        };
        return Err(Error::new_spanned(last, format!("{of} has no `{name}`; {advice}")));
    };
    if call.arguments.len() != skip + parameters.len() {
        let written = Call { arguments: call.arguments[skip..].into(), ..call.clone() };
        return Err(arity_error(&written, name, parameters));
    }
    Ok(name)
}

impl Scope {
    fn triple(&mut self, expr: &Expr) -> Result<[Id; 3]> {
        self.number(expr, Shape::Vector(3))?.array(Shape::Vector(3), expr.place)
    }

    pub(super) fn rotation(&mut self, expr: &Expr) -> Result<Quaternion> {
        self.operand(expr, Shape::Scalar)?.array(Shape::Rotation, expr.place)
    }

    fn normalised<const N: usize>(&mut self, vector: [Id; N]) -> [Id; N] {
        let length = self.length(&vector);
        vector.map(|entry| self.graph.divide(entry, length))
    }

    fn length(&mut self, vector: &[Id]) -> Id {
        let square = self.graph.squared_norm(vector);
        self.graph.unary(Function::Sqrt, square)
    }

    fn rotated(&mut self, rotation: Quaternion, vector: &[Id]) -> Vec<Id> {
        let matrix = self.graph.rotation_matrix(rotation);
        self.graph.product(&matrix, vector, 3)
    }

    fn about(&mut self, axis: [Id; 3], angle: Id) -> Quaternion {
        let half = self.graph.scale(angle, 0.5);
        let (sine, cosine) =
            (self.graph.unary(Function::Sin, half), self.graph.unary(Function::Cos, half));
        let [x, y, z] = axis.map(|entry| self.graph.multiply(entry, sine));
        [cosine, x, y, z]
    }

    fn power(&mut self, rotation: Quaternion, exponent: &Expr) -> Result<Quaternion> {
        let exponent = self.scalar(exponent)?;
        let vector =
            self.graph.logarithm(rotation).map(|entry| self.graph.multiply(entry, exponent));
        Ok(self.graph.exponential(vector))
    }

    /// A model that declares no rotation may have a `Rotation` of its own, so there the path is
    /// `statefold::Rotation`.
    pub(super) fn rotation_constructor(&mut self, call: &Call) -> Option<Result<Value>> {
        let names: Vec<_> = call.path.segments.iter().map(|s| s.ident.to_string()).collect();
        let declared = self.variables.0.iter().any(|variable| variable.kind == Kind::Rotation);
        let owner = names[..names.len() - 1].join("::");
        (owner == "statefold::Rotation" || (declared && owner == "Rotation"))
            .then(|| self.construct(call).map(Value::rotation))
    }

    fn construct(&mut self, call: &Call) -> Result<Quaternion> {
        let (arguments, [zero, one]) = (&call.arguments, [0.0, 1.0].map(|x| self.graph.literal(x)));
        Ok(match known(CONSTRUCTORS, call, 0, "`Rotation`")? {
            "identity" => [one, zero, zero, zero],
            "from_axis_angle" => {
                let (axis, angle) = (self.triple(&arguments[0])?, self.scalar(&arguments[1])?);
                let axis = self.normalised(axis);
                self.about(axis, angle)
            }
            "from_euler_angles" => {
                let mut rotation = [one, zero, zero, zero];
                for (k, angle) in arguments.iter().enumerate() {
                    let angle = self.scalar(angle)?;
                    let turn =
                        self.about([0, 1, 2].map(|i| if i == k { one } else { zero }), angle);
                    rotation = self.graph.compose(turn, rotation);
                }
                rotation
            }
            "from_quaternion" => {
                let parts =
                    arguments.iter().map(|part| self.scalar(part)).collect::<Result<_>>()?;
                self.normalised(Value::vector(parts).array(Shape::Vector(4), call.place)?)
            }
            "from_rotation_matrix" => {
                let square = Shape::Matrix(3, 3);
                let matrix =
                    self.number(&arguments[0], square)?.expect(square, arguments[0].place)?;
                let parts =
                    self.graph.call_array(Routine::QuaternionOfMatrix, vec![matrix.tree()], 4);
                std::array::from_fn(|i| parts[i])
            }
            _ => {
                let vector = self.triple(&arguments[0])?;
                self.graph.exponential(vector)
            }
        })
    }

    /// An operator with a rotation on either side.
    pub(super) fn rotation_product(
        &mut self,
        operator: &str,
        left: Value,
        right: Value,
        place: Place,
    ) -> Result<Value> {
        match (operator, left.shape, right.shape) {
            ("*" | "/", Shape::Rotation, Shape::Rotation) => {
                let (a, b) = (left.array(Shape::Rotation, place)?, right.array(Shape::Rotation, place)?);
                let b = if operator == "/" { self.graph.invert(b) } else { b };
                Ok(Value::rotation(self.graph.compose(a, b)))
            }
            ("*", Shape::Rotation, shape @ (Shape::Vector(3) | Shape::Matrix(3, _))) => {
                Ok(Value { shape, items: self.rotated(left.array(Shape::Rotation, place)?, &right.items) })
            }
            (_, left, right) => Err(place.error(format!(
                "cannot apply `{operator}` to {left} and {right}; a rotation is multiplied by \
                 another, or by a vector of 3, and `Rotation::from_scaled_axis(v)` makes one of a vector"
            ))),
        }
    }

    pub(super) fn method(&mut self, call: &Call) -> Result<Value> {
        let receiver = self.operand(&call.arguments[0], Shape::Scalar)?;
        let signatures = if receiver.shape == Shape::Rotation { OF_ROTATIONS } else { OF_NUMBERS };
        let name = known(signatures, call, 1, &receiver.shape.to_string())?;
        if receiver.shape == Shape::Rotation {
            self.of_rotation(
                name,
                receiver.array(Shape::Rotation, call.place)?,
                &call.arguments[1..],
            )
        } else {
            self.of_numbers(name, receiver, call)
        }
    }

    fn of_rotation(&mut self, name: &str, own: Quaternion, arguments: &[Expr]) -> Result<Value> {
        let inverse = self.graph.invert(own);
        Ok(match name {
            "inverse" | "conjugate" => Value::rotation(inverse),
            "scaled_axis" => Value::vector(self.graph.logarithm(own).into()),
            "coords" => Value::vector(vec![own[1], own[2], own[3], own[0]]),
            "to_rotation_matrix" => {
                Value { shape: Shape::Matrix(3, 3), items: self.graph.rotation_matrix(own).into() }
            }
            "euler_angles" => {
                let m = self.graph.rotation_matrix(own);
                let (rise, run) =
                    (self.graph.negate(m[6]), self.graph.binary(Function::Hypot, m[7], m[8]));
                let sides = [(m[7], m[8]), (rise, run), (m[3], m[0])];
                Value::vector(sides.map(|(y, x)| self.graph.binary(Function::Atan2, y, x)).into())
            }
            "transform_vector" | "inverse_transform_vector" => {
                let vector = self.triple(&arguments[0])?;
                Value::vector(
                    self.rotated(if name == "transform_vector" { own } else { inverse }, &vector),
                )
            }
            "powf" => Value::rotation(self.power(own, &arguments[0])?),
            "angle" => {
                let vector = self.graph.logarithm(own);
                Value::scalar(self.length(&vector))
            }
            _ => {
                let other = self.rotation(&arguments[0])?;
                let between = self.graph.compose(other, inverse);
                match name {
                    "rotation_to" => Value::rotation(between),
                    "angle_to" => self.of_rotation("angle", between, &[])?,
                    _ => {
                        let part = self.power(between, &arguments[1])?;
                        Value::rotation(self.graph.compose(part, own))
                    }
                }
            }
        })
    }

    fn of_numbers(&mut self, name: &str, own: Value, call: &Call) -> Result<Value> {
        let place = call.arguments[0].place;
        Ok(match name {
            "dot" | "norm" | "transpose" => self.built_in(name, call, Shape::Scalar)?,
            "wrap" => own.map(|angle| self.graph.unary(Function::Wrap, angle)),
            "normal_cdf" => own.map(|z| self.graph.unary(Function::NormalCdf, z)),
            "norm_squared" => Value::scalar(self.graph.squared_norm(&own.items)),
            "normalize" => {
                let length = self.length(&own.items);
                own.map(|entry| self.graph.divide(entry, length))
            }
            "cross" => {
                let other = self.triple(&call.arguments[1])?;
                Value::vector(self.graph.cross(own.array(Shape::Vector(3), place)?, other).into())
            }
            "cross_matrix" => {
                let vector @ [x, y, z] = own.array(Shape::Vector(3), place)?;
                let ([a, b, c], zero) =
                    (vector.map(|id| self.graph.negate(id)), self.graph.literal(0.0));
                Value {
                    shape: Shape::Matrix(3, 3),
                    items: vec![zero, c, y, z, zero, a, b, x, zero],
                }
            }
            _ => {
                let size = own.items.len().isqrt();
                if own.shape != Shape::Matrix(size, size) || size > MAX_INVERSE {
                    return Err(place.error(format!(
                        "expected a square matrix of at most {MAX_INVERSE} rows, found {}",
                        own.shape
                    )));
                }
                let layout = Tree::matrix(&vec![(); size * size], size);
                let items = self
                    .graph
                    .call(Callee::Routine(Routine::Inverse), vec![own.tree()], layout)
                    .leaves();
                let Some(right) = call.arguments.get(1) else { return Ok(Value { items, ..own }) };
                let side = self.number(right, Shape::Vector(size))?;
                let side = match side.shape {
                    Shape::Matrix(rows, _) if rows == size => side,
                    _ => side.expect(Shape::Vector(size), right.place)?,
                };
                Value { items: self.graph.product(&items, &side.items, size), ..side }
            }
        })
    }
}
