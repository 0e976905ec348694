//! The graph's meaning, written with the standard library and apart from the table of rules.

use std::collections::HashMap;
use std::f64::consts::TAU;

use crate::graph::{Comparison, Density, Function, Graph, Id, Node, Routine};

/// A node's value, from those of the leaves. A condition is 1 or 0.
pub fn evaluate(graph: &Graph, root: Id, leaf: &dyn Fn(&Node) -> f64) -> f64 {
    let mut values = HashMap::new();
    for id in graph.reachable(&[root]) {
        let node = graph.node(id);
        let x: Vec<f64> = node.operands().iter().map(|id| values[id]).collect();
        let value = match *node {
            Node::Literal(bits) => f64::from_bits(bits),
            Node::Negate(_) => -x[0],
            Node::Add(..) => x[0] + x[1],
            Node::Subtract(..) => x[0] - x[1],
            Node::Multiply(..) | Node::And(..) => x[0] * x[1],
            Node::Divide(..) => x[0] / x[1],
            Node::Power(_, n) => x[0].powi(n),
            Node::Apply(function, _) => apply(function, &x),
            Node::Compare(Comparison::Less, ..) => f64::from(x[0] < x[1]),
            Node::Compare(Comparison::LessOrEqual, ..) => f64::from(x[0] <= x[1]),
            Node::Compare(Comparison::Equal, ..) => f64::from(x[0] == x[1]),
            Node::Not(_) => 1.0 - x[0],
            Node::Select(..) => x[if x[0] == 1.0 { 1 } else { 2 }],
            Node::Call(..) if node.routine() == Some(Routine::Density(Density::Normal)) => {
                -0.5 * ((x[0] - x[1]) / x[2]).powi(2) - (x[2] * TAU.sqrt()).ln()
            }
            Node::Call(..) | Node::Slopes(..) => panic!("only the library can run this call"),
            Node::Field(..) => x[0],
            _ => leaf(node),
        };
        values.insert(id, value);
    }
    values[&root]
}

pub fn apply(function: Function, arguments: &[f64]) -> f64 {
    use Function::*;
    let (x, other) = (arguments[0], arguments[arguments.len() - 1]);
    let if_valid = |is_valid: bool| if is_valid { x } else { f64::NAN };
    match function {
        Abs => x.abs(),
        Sign => f64::from(x > 0.0) - f64::from(x < 0.0),
        Floor => x.floor(),
        Sqrt => x.sqrt(),
        Exp => x.exp(),
        ExpM1 => x.exp_m1(),
        Ln => x.ln(),
        Ln1p => x.ln_1p(),
        Sin => x.sin(),
        Cos => x.cos(),
        Tan => x.tan(),
        Asin => x.asin(),
        Acos => x.acos(),
        Atan => x.atan(),
        Sinh => x.sinh(),
        Cosh => x.cosh(),
        Tanh => x.tanh(),
        Sigmoid => 1.0 / (1.0 + (-x).exp()),
        Softplus => x.exp().ln_1p(),
        // Marsaglia's series, whose terms are all of one sign.
        NormalCdf => {
            let terms = std::iter::successors(Some((x, 3.0)), |&(term, odd)| {
                Some((term * x * x / odd, odd + 2.0))
            });
            0.5 + terms.take(200).map(|term| term.0).sum::<f64>() * (-0.5 * x * x).exp()
                / TAU.sqrt()
        }
        Recip => 1.0 / x,
        Minimum => x.min(other),
        Maximum => x.max(other),
        Powf => x.powf(other),
        Atan2 => x.atan2(other),
        Hypot => x.hypot(other),
        Wrap => x - TAU * (x / TAU).round(),
        Nonnegative => if_valid(x >= 0.0),
        Positive => if_valid(x > 0.0),
        Probability => if_valid((0.0..=1.0).contains(&x)),
        Count => if_valid(x >= 0.0 && x.fract() == 0.0),
        LnGamma | LnFactorial | StudentTConstant | BinomialPart | NegativeBinomialPart
        | BetaPart => panic!("only the library has {function:?}"),
    }
}
