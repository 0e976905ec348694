//! Forward and reverse derivatives against differences.

use super::compile;
use super::evaluate::{apply, evaluate};
use crate::graph::{Function, Graph, Id, Node, Slopes, Tangent};

fn forward(graph: &mut Graph, root: Id, leaves: &[Id]) -> Vec<Id> {
    let (mut slopes, [zero, one]) = (Slopes::default(), [0.0, 1.0].map(|x| graph.literal(x)));
    for (k, &leaf) in leaves.iter().enumerate() {
        slopes.seed(leaf, Tangent::from([(k, one)]));
    }
    let tangent = slopes.of(graph, root);
    (0..leaves.len()).map(|k| tangent.get(&k).copied().unwrap_or(zero)).collect()
}

/// Holds both modes to central differences along each of the `leaves`.
fn assert_slopes(graph: &mut Graph, root: Id, leaves: &[Id], at: &dyn Fn(&Node) -> f64, of: &str) {
    const WIDTH: f64 = 1e-6;
    let one = graph.literal(1.0);
    let reverse = graph.gradient(&[(root, one)], leaves);
    for (mode, slopes) in [("forward", forward(graph, root, leaves)), ("reverse", reverse)] {
        for (k, (&leaf, slope)) in leaves.iter().zip(slopes).enumerate() {
            let [up, down] = [WIDTH, -WIDTH].map(|by| {
                evaluate(graph, root, &|node| at(node) + by * f64::from(node == graph.node(leaf)))
            });
            let (found, expected) = (evaluate(graph, slope, at), (up - down) / (2.0 * WIDTH));
            assert!(
                (found - expected).abs() <= 1e-7 * (1.0 + expected.abs()),
                "{mode} slope {k} of {of} is {found}, not {expected}"
            );
        }
    }
}

/// Checks an expression of the states `a` and `b`, and of an input `u` that is zero.
fn assert_expression(expression: &str, point: [f64; 2]) {
    let mut model = compile(&format!(
        "struct M {{
            state a, b; obs y; input u;
            init {{ [a, b] ~ Normal(0, 1); }}
            step {{ next(a) = {expression}; next(b) = b; }}
            observe {{ y ~ Normal(a, 1); }}
        }}"
    ));
    let leaves = [0, 1].map(|i| model.graph.insert(Node::State(i)));
    let at = |node: &Node| if let Node::State(i) = *node { point[i] } else { 0.0 };
    let name = format!("{expression} at {point:?}");
    assert_slopes(&mut model.graph, model.step.outputs[0], &leaves, &at, &name);
}

const UNARY: [Function; 25] = {
    use Function::*;
    [
        Abs,
        Sign,
        Floor,
        Sqrt,
        Exp,
        ExpM1,
        Ln,
        Ln1p,
        Sin,
        Cos,
        Tan,
        Asin,
        Acos,
        Atan,
        Sinh,
        Cosh,
        Tanh,
        Sigmoid,
        Softplus,
        NormalCdf,
        Recip,
        Wrap,
        Nonnegative,
        Positive,
        Probability,
    ]
};
const BINARY: [Function; 5] =
    [Function::Minimum, Function::Maximum, Function::Powf, Function::Atan2, Function::Hypot];
const POINTS: [[f64; 2]; 5] = [[0.3, 0.8], [0.9, -1.7], [-0.6, 0.4], [-2.2, -0.5], [4.1, 2.5]];

/// A function of the leaves, as the graph builds it.
fn applied(graph: &mut Graph, function: Function, [a, b]: [Id; 2]) -> Id {
    if BINARY.contains(&function) { graph.binary(function, a, b) } else { graph.unary(function, a) }
}

#[test]
fn each_function_has_the_slopes_that_differences_show() {
    for function in UNARY.into_iter().chain(BINARY) {
        for point in POINTS.into_iter().filter(|point| apply(function, point).is_finite()) {
            let mut graph = Graph::default();
            let leaves = [0, 1].map(|i| graph.insert(Node::State(i)));
            let root = applied(&mut graph, function, leaves);
            let at = |node: &Node| point[usize::from(*node == Node::State(1))];
            assert_slopes(&mut graph, root, &leaves, &at, &format!("{function:?} at {point:?}"));
        }
    }
}

#[test]
fn folding_keeps_each_functions_value() {
    for function in UNARY.into_iter().chain(BINARY).chain([Function::Count]) {
        for point in POINTS.into_iter().chain([[0.0, 0.0], [3.0, 1.0], [-3.0, 1.0]]) {
            let mut graph = Graph::default();
            let leaves = point.map(|value| graph.literal(value));
            let root = applied(&mut graph, function, leaves);
            let (found, expected) =
                (evaluate(&graph, root, &|_| f64::NAN), apply(function, &point));
            assert!(found == expected || found.is_nan() && expected.is_nan(), "{function:?}");
        }
    }
}

#[test]
fn arithmetic_and_its_simplifications_have_those_slopes_too() {
    let expressions = [
        "-(a * b) + a * a - b",
        "a / b + 3 / a + b / 4",
        "a^3 * b^-2 + a^0",
        "a % 0.7 + ceil(b)",
        "ln(3 * exp(a)) + sqrt(exp(b)) + a / exp(b)",
        "if a < b && !(a > 0) { a * b } else { sin(a) }",
        "clamp(a * b, -1, 0.5) * a + max(a, 0)^2 * exp(max(a, 0)) - min(b, 0) * b",
        "norm([a, b, a * b])",
    ];
    for expression in expressions {
        POINTS.into_iter().for_each(|point| assert_expression(expression, point));
    }
}

#[test]
fn what_does_not_move_has_no_slope_at_the_edge_of_a_domain() {
    let expressions = [
        "max(a, 0)^0.6",
        "max(a, 0)^b",
        "sqrt(max(a, 0)) * b",
        "u^b",
        "(u * a)^0.6",
        "sqrt(u * a)",
        "(a + 0.1)^u",
        "exp(0.6 * ln(max(a, 0)))",
        "exp(0.6 * ln(u * b))",
        "1 / (1 + (2 / max(a, 0))^3)",
        "asin(clamp(20 * a, -1, 1)) + acos(clamp(20 * b, -1, 1))",
        "asin(1 - u * b) + acos(1 - u * b)",
        "atan2(u * b, u * b) + hypot(u * a, u * b)",
        "norm([a + 0.1, b - 0.6])",
        "if a > 0 { b * sqrt(a) } else { b }",
        "if a > 0 { ln(a) / u } else { 0 }",
    ];
    for expression in expressions {
        assert_expression(expression, [-0.1, 0.6]);
    }
}

#[test]
fn a_gradient_weighs_several_results() {
    let mut graph = Graph::default();
    let [a, b] = [0, 1].map(|i| graph.insert(Node::State(i)));
    let (product, [two, five]) = (graph.multiply(a, b), [2.0, 5.0].map(|x| graph.literal(x)));
    let slopes = graph.gradient(&[(product, two), (a, five)], &[a, b]);
    let at = |node: &Node| if *node == Node::State(0) { 3.0 } else { 7.0 };
    assert_eq!([0, 1].map(|k| evaluate(&graph, slopes[k], &at)), [2.0 * 7.0 + 5.0, 2.0 * 3.0]);
}

#[test]
fn densities_have_slopes_by_the_parameters_whichever_readings_are_missing() {
    let mut model = compile(
        "struct M {
            param mu, phi, sigma, gain; state h, g; obs y, z;
            init { h ~ Normal(mu, sigma / sqrt(1 - phi^2)); g ~ Normal(gain * h, 1); }
            step {
                next(h) ~ Normal(mu + phi * (h - mu), sigma);
                next(g) ~ Normal(g + gain * next(h), softplus(phi));
            }
            observe { y ~ Normal(0, sigma * exp(h / 2)); z ~ Normal(gain * g, sigma); }
        }",
    );
    let graph = &mut model.graph;
    let parameters = [0, 1, 2, 3].map(|k| graph.insert(Node::Parameter(k)));
    for block in [&model.init, &model.step, &model.observe] {
        let density = block.log_density(graph).unwrap();
        for readings in [[0.7, -0.2], [f64::NAN, -0.2], [f64::NAN; 2]] {
            let at = |node: &Node| match *node {
                Node::Parameter(k) => [-1.3, 0.9, 0.4, 1.5][k],
                Node::State(i) => [-1.0, 0.3][i],
                Node::Point(i) => [-0.8, 0.1][i],
                Node::Observation(p) => readings[p],
                _ => panic!("a density reads no draw"),
            };
            assert_slopes(graph, density, &parameters, &at, block.stage.keyword());
        }
    }
}
