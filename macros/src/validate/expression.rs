//! Names, literals and operators.

use syn::{Path, Result};

use super::Scope;
use super::value::Value;
use crate::graph::{Comparison, Function, Graph, Id, Node};
use crate::syntax::{Expr, ExprKind, Kind, Place, Role, Shape, Stage, Subscript};

impl Scope {
    /// A scalar, a vector or a matrix. `hint` is the shape to assume of a user's function.
    pub(super) fn number(&mut self, expr: &Expr, hint: Shape) -> Result<Value> {
        let value = self.operand(expr, hint)?;
        if value.shape == Shape::Rotation {
            return Err(expr.place.error(
                "expected numbers, found a rotation; `.scaled_axis()` gives its rotation vector",
            ));
        }
        Ok(value)
    }

    /// A value that is not a condition.
    pub(super) fn operand(&mut self, expr: &Expr, hint: Shape) -> Result<Value> {
        let value = self.evaluate(expr, hint)?;
        if self.graph.is_mask(value.items[0]) {
            return Err(expr.place.error(
                "expected a number, found a condition; write `if condition { 1 } else { 0 }`",
            ));
        }
        Ok(value)
    }

    pub(super) fn scalar(&mut self, expr: &Expr) -> Result<Id> {
        Ok(self.number(expr, Shape::Scalar)?.expect(Shape::Scalar, expr.place)?.items[0])
    }

    fn condition(&mut self, expr: &Expr) -> Result<Id> {
        let id = self.evaluate(expr, Shape::Scalar)?.items[0];
        if self.graph.is_mask(id) {
            Ok(id)
        } else {
            Err(expr.place.error("expected a condition, such as `x > 0`"))
        }
    }

    pub(super) fn evaluate(&mut self, expr: &Expr, hint: Shape) -> Result<Value> {
        let value = self.lower(expr, hint)?;
        for &id in &value.items {
            self.places.entry(id).or_insert(expr.place);
        }
        Ok(value)
    }

    fn lower(&mut self, expr: &Expr, hint: Shape) -> Result<Value> {
        if self.names_an_output(expr) {
            return self.assigned(expr);
        }
        match &expr.kind {
            ExprKind::Number(value) => Ok(Value::scalar(self.graph.literal(*value))),
            ExprKind::Name(path) => self.name(path, expr.place),
            ExprKind::Call(call) => self.call(call, hint),
            ExprKind::List(items) => self.stack(items.iter()),
            ExprKind::Repeat(item, count) => self.stack(std::iter::repeat_n(&**item, *count)),
            ExprKind::Method(call) => self.method(call),
            ExprKind::Index(base, start, end) => {
                let base = self.operand(base, Shape::Scalar)?;
                if end.is_none() && !self.is_literal(start) {
                    return self.chosen_entry(&base, start, expr.place);
                }
                base.index(self.subscript(start, end.as_deref())?, expr.place)
            }
            ExprKind::Negate(operand) => {
                Ok(self.number(operand, hint)?.map(|id| self.graph.negate(id)))
            }
            ExprKind::Not(operand) => {
                let condition = self.condition(operand)?;
                Ok(Value::scalar(self.graph.insert(Node::Not(condition))))
            }
            ExprKind::Binary(operator @ ("&&" | "||"), left, right) => {
                self.logic(operator, left, right).map(Value::scalar)
            }
            ExprKind::Binary(operator @ ("<" | "<=" | ">" | ">=" | "==" | "!="), left, right) => {
                self.comparison(operator, left, right).map(Value::scalar)
            }
            ExprKind::Binary(operator, left, right) => {
                let (left, right) =
                    (self.operand(left, Shape::Scalar)?, self.operand(right, Shape::Scalar)?);
                if left.shape == Shape::Rotation || right.shape == Shape::Rotation {
                    return self.rotation_product(operator, left, right, expr.place);
                }
                arithmetic(&mut self.graph, operator, &left, &right).ok_or_else(|| {
                    let vectors =
                        matches!((left.shape, right.shape), (Shape::Vector(_), Shape::Vector(_)));
                    let advice = if *operator == "*" && vectors {
                        "; use `dot`, `outer` or `hadamard`"
                    } else {
                        ""
                    };
                    expr.place.error(format!(
                        "cannot apply `{operator}` to {} and {}{advice}",
                        left.shape, right.shape
                    ))
                })
            }
            ExprKind::If(parts) => {
                let [condition, then, otherwise] = &**parts;
                let (condition, a, b) = (
                    self.condition(condition)?,
                    self.operand(then, hint)?,
                    self.operand(otherwise, hint)?,
                );
                let alike = (a.shape == Shape::Rotation) == (b.shape == Shape::Rotation);
                a.zip(&b, |a, b| self.graph.select(condition, a, b)).filter(|_| alike).ok_or(
                    otherwise
                        .place
                        .error(format!("this branch is {}, but the first is {}", b.shape, a.shape)),
                )
            }
        }
    }

    fn is_literal(&mut self, expr: &Expr) -> bool {
        self.scalar(expr).is_ok_and(|id| self.graph.value(id).is_some())
    }

    /// A whole number that is known as the model is compiled.
    pub(super) fn count_of(&mut self, expr: &Expr) -> Result<usize> {
        let id = self.scalar(expr)?;
        match self.graph.value(id) {
            Some(value) if value >= 0.0 && value.fract() == 0.0 => Ok(value as usize),
            Some(value) => {
                Err(expr.place.error(format!("expected a whole number from 0, found {value}")))
            }
            None => Err(expr
                .place
                .error("this must be a literal, a loop's counter, or arithmetic on them")),
        }
    }

    pub(super) fn subscript(&mut self, start: &Expr, end: Option<&Expr>) -> Result<Subscript> {
        let start = self.count_of(start)?;
        end.map_or(Ok(Subscript::At(start)), |end| Ok(Subscript::Range(start, self.count_of(end)?)))
    }

    /// Whether `expr` reads what this block assigns. Entries count, as they may be assigned apart.
    fn names_an_output(&mut self, expr: &Expr) -> bool {
        match &expr.kind {
            ExprKind::Call(call) => call.path.is_ident("next"),
            ExprKind::Index(base, start, _) => self.names_an_output(base) && self.is_literal(start),
            ExprKind::Name(path) if self.stage == Some(Stage::Init) => path
                .get_ident()
                .and_then(|name| self.variable(name))
                .is_some_and(|variable| variable.role == Role::State),
            _ => false,
        }
    }

    fn name(&mut self, path: &Path, place: Place) -> Result<Value> {
        let constant = |graph: &mut Graph| {
            let node = Node::Constant(graph.path(path));
            Ok(Value::scalar(graph.insert(node)))
        };
        let Some(name) = path.get_ident() else { return constant(&mut self.graph) };
        if let Some(local) = self.bindings.iter().rfind(|local| local.name == *name) {
            return Ok(local.value.clone());
        }
        let outside_blocks = || {
            place.error(format!("`{name}` has a value only inside `init`, `step` and `observe`"))
        };
        if let Some(variable) = self.variable(name) {
            let node = match (variable.role, self.stage) {
                (Role::Parameter, _) => Node::Parameter,
                (Role::Input, _) => Node::Input,
                (_, None) => return Err(outside_blocks()),
                (Role::State, _) => Node::State,
                (Role::Observation, Some(Stage::Step)) => Node::PreviousObservation,
                (Role::Observation, _) => {
                    return Err(place.error(format!("only `step` can read the observation `{name}`; to correlate observations, use `MvNormal`")));
                }
            };
            let value =
                Value::build(variable.shape, |i| self.graph.insert(node(variable.start + i)));
            if variable.kind == Kind::Rotation {
                return Ok(Value::rotation(
                    self.graph.exponential(value.array(variable.shape, place)?),
                ));
            }
            return Ok(value);
        }
        match name.to_string().as_str() {
            "pi" => Ok(Value::scalar(self.graph.literal(std::f64::consts::PI))),
            "inf" => Ok(Value::scalar(self.graph.literal(f64::INFINITY))),
            "t" => {
                let lag = u64::from(self.stage.ok_or_else(outside_blocks)? == Stage::Step);
                Ok(Value::scalar(self.graph.insert(Node::Time { lag })))
            }
            text if text.len() > 1 && text == text.to_uppercase() => constant(&mut self.graph),
            _ => Err(self.unknown_name(name)),
        }
    }

    /// Scalars make a vector, and vectors make the rows of a matrix.
    fn stack<'a>(&mut self, exprs: impl Iterator<Item = &'a Expr>) -> Result<Value> {
        let (mut first, mut items) = (None, vec![]);
        for expr in exprs {
            let value = self.number(expr, Shape::Scalar)?;
            let shape = *first.get_or_insert(value.shape);
            if matches!(shape, Shape::Matrix(..)) {
                return Err(expr.place.error("a list holds scalars or rows, not matrices"));
            }
            if value.shape != shape {
                return Err(expr
                    .place
                    .error(format!("this item is {}, but the first is {shape}", value.shape)));
            }
            items.extend(value.items);
        }
        Ok(match first {
            Some(Shape::Vector(columns)) => {
                Value { shape: Shape::Matrix(items.len() / columns, columns), items }
            }
            _ => Value::vector(items),
        })
    }

    fn logic(&mut self, operator: &str, left: &Expr, right: &Expr) -> Result<Id> {
        let (a, b) = (self.condition(left)?, self.condition(right)?);
        if operator == "&&" {
            return Ok(self.graph.insert(Node::And(a, b)));
        }
        let [a, b] = [a, b].map(|id| self.graph.not(id));
        let neither = self.graph.insert(Node::And(a, b));
        Ok(self.graph.not(neither))
    }

    fn comparison(&mut self, operator: &str, left: &Expr, right: &Expr) -> Result<Id> {
        let (a, b) = (self.scalar(left)?, self.scalar(right)?);
        let comparison = self.graph.insert(match operator {
            "<" => Node::Compare(Comparison::Less, a, b),
            ">" => Node::Compare(Comparison::Less, b, a),
            "<=" => Node::Compare(Comparison::LessOrEqual, a, b),
            ">=" => Node::Compare(Comparison::LessOrEqual, b, a),
            _ => Node::Compare(Comparison::Equal, a, b),
        });
        Ok(if operator == "!=" { self.graph.not(comparison) } else { comparison })
    }
}

/// `None` if the shapes do not suit the operator.
fn arithmetic(graph: &mut Graph, operator: &str, left: &Value, right: &Value) -> Option<Value> {
    match (operator, left.shape, right.shape) {
        ("+", ..) => left.zip(right, |a, b| graph.add(a, b)),
        ("-", ..) => left.zip(right, |a, b| graph.subtract(a, b)),
        ("*", Shape::Scalar, _) | ("*", _, Shape::Scalar) => {
            left.zip(right, |a, b| graph.multiply(a, b))
        }
        ("*", Shape::Matrix(rows, inner), Shape::Vector(length)) if inner == length => {
            Some(product(graph, left, right, inner, Shape::Vector(rows)))
        }
        ("*", Shape::Vector(length), Shape::Matrix(inner, columns)) if inner == length => {
            Some(product(graph, left, right, inner, Shape::Vector(columns)))
        }
        ("*", Shape::Matrix(rows, inner), Shape::Matrix(other, columns)) if inner == other => {
            Some(product(graph, left, right, inner, Shape::Matrix(rows, columns)))
        }
        // On a matrix these would be read as an inverse or a matrix power.
        ("/", _, Shape::Scalar | Shape::Vector(_)) => left.zip(right, |a, b| graph.divide(a, b)),
        ("^", Shape::Scalar | Shape::Vector(_), Shape::Scalar | Shape::Vector(_)) => {
            left.zip(right, |a, b| graph.power(a, b))
        }
        ("%", ..) => left.zip(right, |a, b| {
            let quotient = graph.divide(a, b);
            let whole = graph.unary(Function::Floor, quotient);
            let multiple = graph.multiply(whole, b);
            graph.subtract(a, multiple)
        }),
        _ => None,
    }
}

fn product(graph: &mut Graph, left: &Value, right: &Value, inner: usize, shape: Shape) -> Value {
    Value { shape, items: graph.product(&left.items, &right.items, inner) }
}
