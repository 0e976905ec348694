//! The built-in functions, and calls to the user's own.

use syn::Result;

use super::value::Value;
use super::{Scope, arity_error};
use crate::graph::{Callee, Function, Spelling};
use crate::syntax::{Call, Expr, Shape};

/// The function of one number that has this name.
fn unary(name: &str) -> Option<Function> {
    use Function::*;
    let all = [
        Abs, Sign, Floor, Sqrt, Exp, ExpM1, Ln, Ln1p, LnGamma, Sin, Cos, Tan, Asin, Acos, Atan,
        Sinh, Cosh, Tanh, Sigmoid, Softplus, Recip,
    ];
    all.into_iter()
        .find(|known| matches!(known.rules().spelling, Spelling::Number(own) if own == name))
}

pub(super) fn parameters(name: &str) -> Option<&'static [&'static str]> {
    Some(match name {
        "log" | "ceil" => &["x"],
        "pow" => &["base", "exponent"],
        "atan2" => &["y", "x"],
        "min" | "max" | "hypot" | "hadamard" | "dot" | "outer" | "concat" => &["a", "b"],
        "clamp" => &["x", "low", "high"],
        "sum" | "norm" | "diag" => &["vector"],
        "transpose" => &["matrix"],
        "identity" => &["size"],
        _ if unary(name).is_some() => &["x"],
        _ => return None,
    })
}

impl Scope {
    pub(super) fn call(&mut self, call: &Call, hint: Shape) -> Result<Value> {
        let name = call.path.get_ident().map(ToString::to_string).unwrap_or_default();
        if let Some(value) = self.foreign_call(call).or_else(|| self.rotation_constructor(call)) {
            return value;
        }
        if super::distribution::is_reserved(&name) {
            return Err(call
                .place
                .error(format!("`{name}` is a distribution; draw from it with `~`")));
        }
        self.built_in(&name, call, hint)
    }

    /// The function of this `name`, or else the user's own.
    pub(super) fn built_in(&mut self, name: &str, call: &Call, hint: Shape) -> Result<Value> {
        let values = call.arguments.iter().map(|argument| self.number(argument, Shape::Scalar));
        let values: Vec<_> = values.collect::<Result<_>>()?;
        let Some(parameters) = parameters(name) else {
            let callee = Callee::User(self.graph.path(&call.path));
            let result = self.graph.call(
                callee,
                values.iter().map(Value::tree).collect(),
                Value::build(hint, |_| ()).tree(),
            );
            return Ok(Value { shape: hint, items: result.leaves() });
        };
        if values.len() != parameters.len() {
            return Err(arity_error(call, name, parameters));
        }
        match self.entrywise(name, &values) {
            Some(result) => result
                .ok_or(call.place.error(format!(
                    "the arguments of `{name}` must have one shape, or be scalars"
                ))),
            None => self.structural(name, &values, &call.arguments),
        }
    }

    /// `None` if `name` is not applied entry by entry; `Some(None)` if the shapes disagree.
    fn entrywise(&mut self, name: &str, values: &[Value]) -> Option<Option<Value>> {
        let graph = &mut self.graph;
        let mut binary =
            |function, a: &Value, b: &Value| a.zip(b, |a, b| graph.binary(function, a, b));
        Some(match (name, values) {
            ("min", [a, b]) => binary(Function::Minimum, a, b),
            ("max", [a, b]) => binary(Function::Maximum, a, b),
            ("atan2", [y, x]) => binary(Function::Atan2, y, x),
            ("hypot", [a, b]) => binary(Function::Hypot, a, b),
            ("clamp", [x, low, high]) => {
                binary(Function::Maximum, x, low).and_then(|x| binary(Function::Minimum, &x, high))
            }
            ("pow", [a, b]) => a.zip(b, |a, b| graph.power(a, b)),
            ("hadamard", [a, b]) => a.zip(b, |a, b| graph.multiply(a, b)),
            ("log", [x]) => Some(x.map(|x| graph.ln(x))),
            ("ceil", [x]) => Some(
                x.map(|x| graph.negate(x))
                    .map(|x| graph.unary(Function::Floor, x))
                    .map(|x| graph.negate(x)),
            ),
            _ => {
                let function = unary(name)?;
                Some(values[0].map(|x| graph.unary(function, x)))
            }
        })
    }

    fn structural(&mut self, name: &str, values: &[Value], exprs: &[Expr]) -> Result<Value> {
        let graph = &mut self.graph;
        let refusal = |i: usize, wanted: &str| {
            exprs[i].place.error(format!("expected {wanted}, found {}", values[i].shape))
        };
        let vector = |i: usize| match values[i].shape {
            Shape::Matrix(..) => Err(refusal(i, "a vector")),
            _ => Ok(values[i].items.clone()),
        };
        let diagonal = |entries: Vec<_>, zero| {
            let size = entries.len();
            Value::build(Shape::Matrix(size, size), |i| {
                if i / size == i % size { entries[i / size] } else { zero }
            })
        };
        Ok(match name {
            "sum" => Value::scalar(graph.sum(vector(0)?)),
            "concat" => Value::vector([vector(0)?, vector(1)?].concat()),
            "diag" => diagonal(vector(0)?, graph.literal(0.0)),
            "norm" => {
                let square = graph.dot(vector(0)?.into_iter().map(|x| (x, x)));
                Value::scalar(graph.unary(Function::Sqrt, square))
            }
            "dot" => {
                let other = values[1].clone().expect(values[0].shape, exprs[1].place)?;
                Value::scalar(graph.dot(vector(0)?.into_iter().zip(other.items)))
            }
            "outer" => {
                let (a, b) = (vector(0)?, vector(1)?);
                Value::build(Shape::Matrix(a.len(), b.len()), |i| {
                    graph.multiply(a[i / b.len()], b[i % b.len()])
                })
            }
            "transpose" => {
                let Shape::Matrix(rows, columns) = values[0].shape else {
                    return Err(refusal(0, "a matrix"));
                };
                Value::build(Shape::Matrix(columns, rows), |i| {
                    values[0].items[i % rows * columns + i / rows]
                })
            }
            _ => {
                let size = graph
                    .value(values[0].items[0])
                    .filter(|size| size.fract() == 0.0 && (1.0..=256.0).contains(size));
                let size =
                    size.ok_or(exprs[0].place.error("the size must be a literal from 1 to 256"))?;
                diagonal(vec![graph.literal(1.0); size as usize], graph.literal(0.0))
            }
        })
    }
}
