//! Blocks, loops, `let`s and assignments.

use syn::{Error, Result};

use super::slot::Slot;
use super::value::Value;
use super::{Local, Scope};
use crate::checked;
use crate::graph::{Function, Quaternion};
use crate::syntax::{
    Binding, Block, Expr, ExprKind, Kind, Place, Role, Shape, Source, Stage, Statement,
};

/// Loops are written out, and the compiler slows down long before this many operations.
const MAX_NODES: usize = 200_000;
const MAX_PASSES: usize = 4096;

impl Scope {
    /// What the block being read assigns.
    pub(super) fn output_role(&self) -> Role {
        if self.stage == Some(Stage::Observe) { Role::Observation } else { Role::State }
    }

    pub(super) fn output_name(&self, index: usize) -> String {
        let name = self.entry_name(self.output_role(), index);
        if self.stage == Some(Stage::Step) { format!("next({name})") } else { name }
    }

    /// `step` is given if the block has a `Stationary` start.
    pub(super) fn block(
        &mut self,
        block: &Block,
        step: Option<&checked::Block>,
    ) -> Result<checked::Block> {
        self.stage = Some(block.stage);
        self.outputs = vec![None; self.count(self.output_role())];
        let shared = self.bindings.clone();
        if let Some(step) = step {
            self.start_stationary(block, step)?;
        }
        for statement in &block.statements {
            if step.is_none() || super::start::stationary_target(statement).is_none() {
                self.statement(statement)?;
            }
        }
        self.bindings = shared;
        for variable in self.variables.of(self.output_role()) {
            if let Some(index) = variable.entries().find(|&index| self.outputs[index].is_none()) {
                let message = format!(
                    "`{}` is never assigned in `{}`",
                    self.output_name(index),
                    block.keyword
                );
                return Err(Error::new(variable.name.span(), message));
            }
        }
        let outputs: Vec<_> = self.outputs.iter().flatten().copied().collect();
        let kinds = self.variables.kinds(self.output_role());
        let stored = outputs.iter().zip(kinds).enumerate().map(|(i, (&id, kind))| match kind {
            Kind::Angle => self.graph.unary(Function::Wrap, id),
            _ => self.clamped(i, id),
        });
        Ok(checked::Block {
            stage: block.stage,
            stored: stored.collect(),
            outputs,
            draws: std::mem::take(&mut self.draws),
            rotations: std::mem::take(&mut self.rotations),
            pinned: std::mem::take(&mut self.pinned),
        })
    }

    /// Statements whose `let`s end with them.
    pub(super) fn nested(&mut self, statements: &[Statement]) -> Result<()> {
        let outer = self.bindings.len();
        statements.iter().try_for_each(|statement| self.statement(statement))?;
        self.bindings.truncate(outer);
        Ok(())
    }

    fn statement(&mut self, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Let(binding) => self.bind(binding),
            Statement::Flow(flow) => self.flow(flow),
            Statement::Assign { target, source } => match self.local_entries(target)? {
                Some(entries) => self.reassign(entries, target, source),
                None if self.rates.is_some() => self.set_rate(target, source),
                None => self.assign(target, source),
            },
            Statement::For { counter, start, end, body } => {
                self.check_free(counter)?;
                let passes = self.count_of(start)?..self.count_of(end)?;
                if passes.len() > MAX_PASSES {
                    return Err(end
                        .place
                        .error(format!("a loop makes at most {MAX_PASSES} passes")));
                }
                for pass in passes {
                    let value = Value::scalar(self.graph.literal(pass as f64));
                    self.bindings.push(Local { name: counter.clone(), value, mutable: false });
                    self.nested(body)?;
                    self.bindings.pop();
                    self.check_size(counter.span().into())?;
                }
                Ok(())
            }
        }
    }

    pub(super) fn check_size(&self, place: Place) -> Result<()> {
        if self.graph.len() > MAX_NODES {
            return Err(place.error(format!(
                "written out, this passes {MAX_NODES} operations; move it into a function of your own"
            )));
        }
        Ok(())
    }

    pub(super) fn bind(
        &mut self,
        Binding { mutable, name, shape, source }: &Binding,
    ) -> Result<()> {
        self.check_free(name)?;
        let value = match (source, *shape) {
            (Source::Value(expr), None) => self.evaluate(expr, Shape::Scalar)?,
            (Source::Value(expr), Some(shape)) => {
                self.number(expr, shape)?.expect(shape, expr.place)?
            }
            (Source::Draw(law), shape) => {
                if !matches!(self.stage, Some(Stage::Init | Stage::Step)) || self.rates.is_some() {
                    return Err(Error::new(
                        name.span(),
                        "a `let` can be drawn only in `init` and `step`",
                    ));
                }
                let shape = shape.unwrap_or(Shape::Scalar);
                let names = (0..shape.len()).map(|i| format!("{name}{}", shape.subscript(i)));
                self.draw(law, shape, &Slot::local(law.place, names.collect()))?
            }
        };
        self.bindings.push(Local { name: name.clone(), value, mutable: *mutable });
        Ok(())
    }

    /// The `let mut` that `target` names, and its entries there.
    fn local_entries(&mut self, target: &Expr) -> Result<Option<(usize, Value<usize>)>> {
        Ok(match &target.kind {
            ExprKind::Name(path) => {
                let found = self.bindings.iter().rposition(|local| path.is_ident(&local.name));
                let found = found.filter(|&n| self.bindings[n].mutable);
                found.map(|n| (n, Value::build(self.bindings[n].value.shape, |i| i)))
            }
            ExprKind::Index(base, start, end) => match self.local_entries(base)? {
                Some((n, entries)) => {
                    Some((n, entries.index(self.subscript(start, end.as_deref())?, target.place)?))
                }
                None => None,
            },
            _ => None,
        })
    }

    fn reassign(
        &mut self,
        (n, entries): (usize, Value<usize>),
        target: &Expr,
        source: &Source,
    ) -> Result<()> {
        let Source::Value(expr) = source else {
            return Err(target.place.error("draw into a new `let`, and assign that"));
        };
        if let ExprKind::Name(_) = target.kind {
            self.bindings[n].value = self.evaluate(expr, entries.shape)?;
            return Ok(());
        }
        let value = self.number(expr, entries.shape)?.broadcast(entries.shape, expr.place)?;
        for (i, id) in entries.items.into_iter().zip(value.items) {
            self.bindings[n].value.items[i] = id;
        }
        Ok(())
    }

    /// The slot for some outputs, if none is assigned yet.
    pub(super) fn claim(&self, targets: &[usize], place: Place) -> Result<Slot> {
        for (position, &index) in targets.iter().enumerate() {
            if self.outputs[index].is_some() || targets[..position].contains(&index) {
                return Err(place.error(format!("`{}` is assigned twice", self.output_name(index))));
            }
        }
        let kinds = self.variables.kinds(self.output_role());
        Ok(Slot {
            place,
            targets: Some(targets.to_vec()),
            names: targets.iter().map(|&index| self.output_name(index)).collect(),
            kinds: targets.iter().map(|&index| kinds[index]).collect(),
        })
    }

    fn assign(&mut self, target: &Expr, source: &Source) -> Result<()> {
        let Value { shape, items: targets } = self.target(target, false)?;
        let slot = self.claim(&targets, target.place)?;
        let value = match source {
            Source::Value(expr) if shape == Shape::Rotation => {
                self.operand(expr, Shape::Scalar)?.expect(shape, expr.place)?
            }
            Source::Value(expr) => {
                let value = self.number(expr, shape)?.broadcast(shape, expr.place)?;
                for (i, &id) in value.items.iter().enumerate() {
                    self.pin(id, targets[i], slot.kinds[i], expr.place)?;
                }
                value
            }
            Source::Draw(law) => self.draw(law, shape, &Slot { place: law.place, ..slot })?,
        };
        if shape == Shape::Rotation {
            self.set_rotation(targets[0], value.array(shape, target.place)?);
        } else {
            targets.into_iter().zip(value.items).for_each(|(i, id)| self.outputs[i] = Some(id));
        }
        Ok(())
    }

    pub(super) fn set_rotation(&mut self, start: usize, rotation: Quaternion) {
        self.rotations.insert(start, rotation);
        self.outputs[start..start + 3].copy_from_slice(&self.graph.logarithm(rotation).map(Some));
    }

    /// The outputs that an expression such as `[next(x), next(z[0])]` names. A rotation has three.
    pub(super) fn target(&mut self, expr: &Expr, inside_next: bool) -> Result<Value<usize>> {
        let in_step = self.stage == Some(Stage::Step);
        match &expr.kind {
            ExprKind::Call(call) if call.path.is_ident("next") && !inside_next => {
                match &call.arguments[..] {
                    _ if !in_step => Err(expr
                        .place
                        .error("`next` belongs in `step`; elsewhere, write the bare name")),
                    [state] => self.target(state, true),
                    _ => Err(super::arity_error(call, "next", &["state"])),
                }
            }
            ExprKind::Index(base, start, end) => {
                let base = self.target(base, inside_next)?;
                base.index(self.subscript(start, end.as_deref())?, expr.place)
            }
            ExprKind::List(items) => {
                let mut entries = vec![];
                for item in items {
                    let part = self.target(item, inside_next)?;
                    if part.shape == Shape::Rotation {
                        return Err(item.place.error("a rotation needs a statement of its own"));
                    }
                    entries.extend(part.items);
                }
                Ok(Value::vector(entries))
            }
            ExprKind::Name(path) => {
                let name = path.require_ident()?;
                let is_binding = self.bindings.iter().any(|local| local.name == *name);
                match self.variable(name) {
                    None if !is_binding => Err(self.unknown_name(name)),
                    Some(variable) if variable.role == self.output_role() && in_step && !inside_next => {
                        Err(expr.place.error(format!("in `step`, `{name}` is the current value; assign the new one as `next({name})`")))
                    }
                    Some(variable) if variable.role == self.output_role() => {
                        let shape = if variable.kind == Kind::Rotation { Shape::Rotation } else { variable.shape };
                        Ok(Value { shape, items: variable.entries().collect() })
                    }
                    None => Err(expr.place.error(format!("to assign to `{name}` again, declare it with `let mut`"))),
                    _ if self.output_role() == Role::State => Err(expr.place.error(format!("`{name}` is not a state, and this block assigns only states"))),
                    _ => Err(expr.place.error(format!("`{name}` is not an observation, and `observe` assigns only observations"))),
                }
            }
            _ => {
                Err(expr.place.error("expected a name, an entry such as `z[0]`, or a list of them"))
            }
        }
    }

    /// Reads outputs that earlier statements of the block assigned.
    pub(super) fn assigned(&mut self, expr: &Expr) -> Result<Value> {
        let Value { shape, items } = self.target(expr, false)?;
        let kinds = self.variables.kinds(self.output_role());
        if self.rates.is_some() && items.iter().any(|&i| !matches!(kinds[i], Kind::Whole(_))) {
            return Err(expr.place.error("inside `flow`, only a regime can be read by `next`"));
        }
        let read = |&index: &usize| {
            self.outputs[index].ok_or_else(|| {
                expr.place
                    .error(format!("`{}` is used before it is assigned", self.output_name(index)))
            })
        };
        let values: Vec<_> = items.iter().map(read).collect::<Result<_>>()?;
        let values = items.iter().zip(values).map(|(&i, id)| self.clamped(i, id)).collect();
        Ok(match shape {
            Shape::Rotation => Value::rotation(self.rotations[&items[0]]),
            _ => Value { shape, items: values },
        })
    }
}
