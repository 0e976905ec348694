//! `param`, `state`, `obs` and `input`.

use std::ops::Bound;

use syn::{Error, Ident, Result};

use super::Scope;
use crate::checked::{Check, Parameter, Prior, Range, Requirement, Variable};
use crate::graph::Node;
use crate::syntax::{Call, Declaration, End, Expr, Kind, Role, Shape};

impl Scope {
    pub(super) fn declare(&mut self, declaration: Declaration) -> Result<Option<Parameter>> {
        let Declaration { attributes, role, name, shape, kind, lower, upper, default, prior } =
            declaration;
        self.check_free(&name)?;
        let is_parameter = role == Role::Parameter;
        if is_parameter {
            check_getter(&name)?;
        }
        let complaint = match kind {
            Kind::Probabilities if !is_parameter || shape == Shape::Scalar => {
                Some("only a `param` that is a vector or a matrix can be `Probabilities`")
            }
            Kind::Whole(_) if is_parameter => Some("a `param` cannot be a whole number"),
            Kind::Probabilities | Kind::Whole(_) | Kind::Rotation
                if lower.is_some() || upper.is_some() =>
            {
                Some("a name of this kind can have no bounds")
            }
            _ => None,
        };
        if let Some(complaint) = complaint {
            return Err(Error::new(name.span(), complaint));
        }
        let can_have_bounds =
            role != Role::Observation && (role != Role::State || kind == Kind::Real);
        if let Some(end) = lower.as_ref().or(upper.as_ref()).filter(|_| !can_have_bounds) {
            return Err(end
                .value
                .place
                .error("only a `param`, an `input` or a real `state` can have bounds"));
        }
        if let Some(default) = default.as_ref().filter(|_| !is_parameter) {
            return Err(default.place.error("only a `param` can have a default"));
        }
        if let Some(prior) = prior.as_ref().filter(|_| !is_parameter) {
            return Err(prior
                .place
                .error("only a `param` can have a prior; draw a state in `init`"));
        }
        let priors = prior.map_or(Ok(vec![]), |call| self.priors(&call, shape))?;
        let range = match kind {
            Kind::Probabilities => Range::PROBABILITY,
            _ => self.range(lower.as_ref(), upper.as_ref())?,
        };
        let default =
            default.map(|default| self.default_within(range, &default, shape)).transpose()?;

        let start = self.count(role);
        let variable = Variable {
            attributes: attributes.clone(),
            name: name.clone(),
            role,
            shape,
            kind,
            range,
            start,
        };
        self.variables.0.push(variable.clone());
        if is_parameter || role == Role::Input && range != Range::FINITE {
            for index in start..start + shape.len() {
                let (kind, node) = if is_parameter {
                    ("parameter", Node::Parameter(index))
                } else {
                    ("input", Node::Input(index))
                };
                let quantity = format!("{kind} `{}`", self.entry_name(role, index));
                self.checks.push(Check {
                    stage: None,
                    quantity,
                    requirement: Requirement::Within(self.graph.insert(node), range),
                });
            }
        }
        match kind {
            Kind::Whole(count) => self.declare_whole(&variable, count),
            Kind::Probabilities => self.declare_probabilities(&variable, default.as_deref())?,
            _ => {}
        }
        Ok(is_parameter.then_some(Parameter {
            attributes,
            name,
            shape,
            start,
            range,
            default,
            priors,
        }))
    }

    /// A vector, or each row of a matrix, must have a sum of 1.
    fn declare_probabilities(
        &mut self,
        variable: &Variable,
        default: Option<&[f64]>,
    ) -> Result<()> {
        const ONE: Range = Range(Bound::Included(0.999_999), Bound::Included(1.000_001));
        let name = &variable.name;
        for (row, entries) in variable.rows().into_iter().enumerate() {
            let quantity = match variable.shape {
                Shape::Matrix(..) => format!("the sum of parameter `{name}[{row}]`"),
                _ => format!("the sum of parameter `{name}`"),
            };
            let sum = |values: &[f64]| entries.clone().map(|i| values[i - variable.start]).sum();
            if default.is_some_and(|values| !ONE.contains(sum(values))) {
                return Err(Error::new(
                    name.span(),
                    format!("{quantity} must be 1 in its default"),
                ));
            }
            let terms: Vec<_> = entries.map(|i| self.graph.insert(Node::Parameter(i))).collect();
            let requirement = Requirement::Within(self.graph.sum(terms), ONE);
            self.check(Check { stage: None, quantity, requirement });
        }
        Ok(())
    }

    pub(super) fn check_free(&self, name: &Ident) -> Result<()> {
        let complaint = if name == "t" {
            "is the step index; choose another name"
        } else if self.variable(name).is_some() || self.tables.iter().any(|t| t.name == *name) {
            "is already declared"
        } else {
            return Ok(());
        };
        Err(Error::new(name.span(), format!("`{name}` {complaint}")))
    }

    fn range(&mut self, lower: Option<&End>, upper: Option<&End>) -> Result<Range> {
        let mut end = |end: Option<&End>, open: f64| {
            let Some(End { value, included }) = end else { return Ok((open, Bound::Unbounded)) };
            let value = self.literals(value, Shape::Scalar)?[0];
            Ok::<_, Error>((
                value,
                if *included { Bound::Included(value) } else { Bound::Excluded(value) },
            ))
        };
        let (low, high) = (end(lower, f64::NEG_INFINITY)?, end(upper, f64::INFINITY)?);
        match upper {
            Some(upper) if low.0 >= high.0 => {
                Err(upper.value.place.error("the upper bound must be above the lower"))
            }
            _ => Ok(Range(low.1, high.1)),
        }
    }

    fn default_within(&mut self, range: Range, default: &Expr, shape: Shape) -> Result<Vec<f64>> {
        let values = self.literals(default, shape)?;
        if values.iter().all(|&value| range.contains(value)) {
            Ok(values)
        } else {
            Err(default.place.error(format!("the default must be {range}")))
        }
    }

    fn priors(&mut self, call: &Call, shape: Shape) -> Result<Vec<Prior>> {
        let arguments = call.arguments.iter().map(|expr| self.literals(expr, shape));
        let (mut constructor, arguments) =
            (call.path.clone(), arguments.collect::<Result<Vec<_>>>()?);
        if let Some(name) = call.path.get_ident() {
            let (known, parameters) = super::distribution::signature(name, call)?;
            if !super::distribution::suits_a_prior(known) {
                return Err(Error::new(
                    name.span(),
                    "a prior must be a continuous law of one number",
                ));
            }
            for (((argument, range), values), expr) in
                parameters.iter().zip(&arguments).zip(&call.arguments)
            {
                if !values.iter().all(|&value| range.contains(value)) {
                    return Err(expr.place.error(format!("the {argument} must be {range}")));
                }
            }
            constructor = syn::parse_quote!(::statefold::dist::#name::new);
        }
        let entry = |i: usize| Prior {
            constructor: constructor.clone(),
            arguments: arguments.iter().map(|values| values[i]).collect(),
        };
        Ok((0..shape.len()).map(entry).collect())
    }

    fn literals(&mut self, expr: &Expr, shape: Shape) -> Result<Vec<f64>> {
        let items = self.number(expr, Shape::Scalar)?.broadcast(shape, expr.place)?.items;
        let values: Option<_> = items
            .into_iter()
            .map(|id| self.graph.value(id).filter(|value| value.is_finite()))
            .collect();
        values.ok_or(
            expr.place
                .error("bounds, defaults and priors' arguments must be finite numbers, or arithmetic on numbers"),
        )
    }
}

/// Refuses a name whose getter would clash with a method.
pub(super) fn check_getter(name: &Ident) -> Result<()> {
    if name == "new" || name == "cast" {
        let complaint = format!("`{name}` is a method of every model; choose another name");
        return Err(Error::new(name.span(), complaint));
    }
    Ok(())
}
