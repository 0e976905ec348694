//! A hash of what a declaration says, blind to its layout, its comments and its defaults.
//!
//! Checkpoints store it, so the hash of a given declaration must never change.

use quote::ToTokens;

use crate::syntax::{
    Binding, Call, Expr, ExprKind, Kind, Model, Role, Shape, Source, Stage, Statement,
};

pub fn hash(model: &Model) -> u64 {
    let mut hasher = Hasher(0xcbf2_9ce4_8422_2325);
    for role in [Role::Parameter, Role::State, Role::Observation, Role::Input] {
        hasher.word("role");
        for declaration in model.declarations.iter().filter(|found| found.role == role) {
            hasher.name(&declaration.name);
            hasher.shape(declaration.shape);
            match declaration.kind {
                Kind::Real => {}
                Kind::Angle => hasher.word("angle"),
                Kind::Rotation => hasher.word("rotation"),
                Kind::Whole(count) => hasher.word(&format!("0..{count}")),
                Kind::Probabilities => hasher.word("probabilities"),
            }
            for (side, end) in [(">", &declaration.lower), ("<", &declaration.upper)] {
                if let Some(end) = end {
                    hasher.group(&format!("{side}{}", end.included), [&end.value]);
                }
            }
            declaration.prior.iter().for_each(|prior| hasher.call("prior", prior));
        }
    }
    model.linear.iter().for_each(|name| hasher.name(name));
    model.tables.iter().for_each(|table| hasher.name(&table.name));
    model.shared.iter().for_each(|binding| hasher.binding(binding));
    for stage in Stage::ALL {
        let blocks = model.blocks.iter().filter(|block| block.stage == stage);
        blocks.for_each(|block| hasher.statements(&block.statements));
    }
    hasher.0
}

/// FNV-1a
struct Hasher(u64);

impl Hasher {
    fn word(&mut self, word: &str) {
        for byte in word.bytes().chain([0xff]) {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }

    fn name(&mut self, name: &impl ToTokens) {
        self.word(&name.to_token_stream().to_string().replace(char::is_whitespace, ""));
    }

    fn shape(&mut self, shape: Shape) {
        self.word(&shape.subscript(shape.len() - 1));
    }

    fn statements(&mut self, statements: &[Statement]) {
        self.word("{");
        for statement in statements {
            match statement {
                Statement::Let(binding) => self.binding(binding),
                Statement::Assign { target, source } => {
                    self.expr(target);
                    self.source(source);
                }
                Statement::For { counter, start, end, body } => {
                    self.group("for", [start, end]);
                    self.name(counter);
                    self.statements(body);
                }
                Statement::Flow(flow) => {
                    self.group("flow", [&flow.duration].into_iter().chain(&flow.substeps));
                    self.statements(&flow.body);
                }
            }
        }
        self.word("}");
    }

    fn binding(&mut self, Binding { name, shape, source, .. }: &Binding) {
        self.word("let");
        self.name(name);
        self.shape(shape.unwrap_or(Shape::Scalar));
        self.source(source);
    }

    fn source(&mut self, source: &Source) {
        match source {
            Source::Value(expr) => self.group("=", [expr]),
            Source::Draw(call) => self.call("~", call),
        }
    }

    fn call(&mut self, tag: &str, call: &Call) {
        self.group(tag, &call.arguments);
        self.name(&call.path);
    }

    fn group<'a>(&mut self, tag: &str, exprs: impl IntoIterator<Item = &'a Expr>) {
        self.word(tag);
        exprs.into_iter().for_each(|expr| self.expr(expr));
        self.word(")");
    }

    fn expr(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Number(value) => self.word(&value.to_bits().to_string()),
            ExprKind::Name(path) => self.name(path),
            ExprKind::Call(call) => self.call("(", call),
            ExprKind::Method(call) => self.call(".", call),
            ExprKind::List(items) => self.group("[", items),
            ExprKind::Repeat(item, count) => self.group("[", std::iter::repeat_n(&**item, *count)),
            ExprKind::Index(base, start, end) => {
                self.group("[]", [&**base, &**start].into_iter().chain(end.as_deref()));
            }
            ExprKind::Negate(operand) => self.group("-", [&**operand]),
            ExprKind::Not(operand) => self.group("!", [&**operand]),
            ExprKind::Binary(operator, left, right) => self.group(operator, [&**left, &**right]),
            ExprKind::If(parts) => self.group("if", &**parts),
        }
    }
}
