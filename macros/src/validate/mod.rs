//! Syntax to a checked model: names, shapes and assignments, with errors at the user's tokens.

mod bounds;
mod declaration;
mod distribution;
mod draw;
mod expression;
mod flow;
mod foreign;
mod function;
mod method;
mod mixed;
mod nonlinear;
mod rounded;
mod slot;
mod start;
mod statement;
mod value;
mod whole;

use std::collections::{BTreeMap, HashMap};

use syn::{Error, Ident, Result};

use crate::checked::{self, Check, Draw, Field, Variable, Variables};
use crate::graph::{Graph, Id, Quaternion};
use crate::syntax::{self, Extern, Place, Role, Stage, Table};
use value::Value;

pub fn model(model: syntax::Model) -> Result<checked::Model> {
    if model.name == "T" || model.name == "U" {
        let name = &model.name;
        let message = format!("a model cannot be named `{name}`, which stands for its precision");
        return Err(Error::new(name.span(), message));
    }
    let hash = crate::identity::hash(&model);
    let mut scope = Scope { externs: model.externs, ..Scope::default() };
    let mut parameters = vec![];
    for declaration in model.declarations {
        parameters.extend(scope.declare(declaration)?);
    }
    let marked = model.linear.iter().filter_map(|name| scope.variable(name));
    scope.linear = marked.flat_map(|variable| variable.entries()).collect();
    for table in model.tables {
        scope.check_free(&table.name)?;
        declaration::check_getter(&table.name)?;
        scope.tables.push(table);
    }
    for (role, keyword) in [(Role::State, "state"), (Role::Observation, "obs")] {
        if scope.count(role) == 0 {
            return Err(Error::new(
                model.name.span(),
                format!("`{}` declares no `{keyword}`", model.name),
            ));
        }
    }
    for binding in &model.shared {
        scope.bind(binding)?;
    }
    let find = |stage: Stage| {
        let mut found = model.blocks.iter().filter(|block| block.stage == stage);
        match (found.next(), found.next()) {
            (Some(block), None) => Ok(block),
            (_, Some(again)) => Err(Error::new(
                again.keyword.span(),
                format!("there is already a block `{}`", again.keyword),
            )),
            (None, _) => Err(Error::new(
                model.name.span(),
                format!("`{}` has no `{}` block", model.name, stage.keyword()),
            )),
        }
    };
    // A stationary start is that of `step`, which must then be read first.
    let start = find(Stage::Init)?;
    let (init, step) = if start::stationary_targets(start).is_empty() {
        (scope.block(start, None)?, scope.block(find(Stage::Step)?, None)?)
    } else {
        let step = scope.block(find(Stage::Step)?, None)?;
        (scope.block(start, Some(&step))?, step)
    };
    let observe = scope.block(find(Stage::Observe)?, None)?;
    scope.check_diffuse([&init, &step, &observe])?;
    let mixed = scope.mixed(&model.linear, [&init, &step, &observe])?;
    Ok(checked::Model {
        attributes: model.attributes,
        visibility: model.visibility,
        name: model.name,
        hash,
        parameters,
        states: scope.count(Role::State),
        observations: scope.count(Role::Observation),
        inputs: scope.count(Role::Input),
        tables: scope.tables,
        variables: scope.variables,
        graph: scope.graph,
        init,
        step,
        observe,
        checks: scope.checks,
        covariances: scope.covariances,
        mixed,
        fields: scope.fields,
        censors: scope.censors,
    })
}

/// What is known at one point of the declaration.
#[derive(Default)]
struct Scope {
    graph: Graph,
    variables: Variables,
    tables: Vec<Table>,
    externs: Vec<Extern>,
    /// The `let`s in force, innermost last.
    bindings: Vec<Local>,
    /// The leaves that are whole numbers from 0, each with its count of values.
    wholes: HashMap<Id, usize>,
    checks: Vec<Check>,
    covariances: Vec<Vec<Id>>,
    /// Where each node was first written.
    places: HashMap<Id, Place>,
    /// The block being read, with its draws and its outputs so far.
    stage: Option<Stage>,
    draws: Vec<Draw>,
    outputs: Vec<Option<Id>>,
    rotations: BTreeMap<usize, Quaternion>,
    pinned: Vec<Id>,
    /// The rates so far, inside a `flow`.
    rates: Option<flow::Rates>,
    fields: Vec<Field>,
    /// The states that are declared `linear`.
    linear: Vec<usize>,
    censors: bool,
}

#[derive(Clone)]
struct Local {
    name: Ident,
    value: Value,
    mutable: bool,
}

impl Scope {
    fn count(&self, role: Role) -> usize {
        self.variables.of(role).map(|variable| variable.shape.len()).sum()
    }

    fn check(&mut self, check: Check) {
        let repeats =
            |known: &Check| known.stage == check.stage && known.requirement == check.requirement;
        if !self.checks.iter().any(repeats) {
            self.checks.push(check);
        }
    }

    fn variable(&self, name: &Ident) -> Option<Variable> {
        self.variables.0.iter().find(|variable| variable.name == *name).cloned()
    }

    /// The name of the `index`th entry of a role, such as `z[2]`.
    fn entry_name(&self, role: Role, index: usize) -> String {
        let owners = self.variables.of(role).filter(|variable| variable.entries().contains(&index));
        owners
            .map(|variable| {
                let is_whole = variable.kind == syntax::Kind::Rotation;
                let subscript = variable.shape.subscript(index - variable.start);
                format!("{}{}", variable.name, if is_whole { "" } else { &subscript })
            })
            .collect()
    }

    fn unknown_name(&self, name: &Ident) -> Error {
        let known = self
            .variables
            .0
            .iter()
            .map(|variable| &variable.name)
            .chain(self.bindings.iter().map(|local| &local.name));
        let known: Vec<_> = known.map(|name| format!("`{name}`")).collect();
        Error::new(
            name.span(),
            format!("unknown name `{name}`; the names here are {}", known.join(", ")),
        )
    }
}

fn arity_error(call: &syntax::Call, name: &str, parameters: &[&str]) -> Error {
    let plural = if parameters.len() == 1 { "" } else { "s" };
    call.place.error(format!(
        "`{name}({})` takes {} argument{plural}, not {}",
        parameters.join(", "),
        parameters.len(),
        call.arguments.len()
    ))
}
