//! The named operations, and all that the compiler knows of each: how it is spelled, when it is
//! folded, its derivative, and the precision that it needs.

use super::{Graph, Id};

/// A function of one or two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    Abs,
    Sign,
    Floor,
    Sqrt,
    Exp,
    ExpM1,
    Ln,
    Ln1p,
    LnGamma,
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
    Minimum,
    Maximum,
    Powf,
    Atan2,
    Hypot,
    /// An angle, brought into (-π, π].
    Wrap,
    /// These four give their argument, or NaN if it is not what they are named for.
    Nonnegative,
    Positive,
    Probability,
    Count,
    /// The parts of densities that are computed apart, so as to be computed once.
    LnFactorial,
    StudentTConstant,
    BinomialPart,
    NegativeBinomialPart,
    BetaPart,
}

/// A function of arrays or of distributions, whose results are read through `Field`s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Routine {
    HalfAngleParts,
    LogarithmFactor,
    QuaternionOfMatrix,
    Inverse,
    Factor,
    CheckedFactor,
    NormalParts,
    MarginalParts,
    VarianceAndInverse,
    Moments,
    Stationary,
    StationaryChain,
    Discretise,
    /// A step of one of `Graph::flows`: the `N` rows' ends, and then their slopes and covariance.
    Flow(usize),
    /// A look-up in one of the model's tables.
    Table,
    /// A user's function that is generic over `RealField`.
    Extern,
    Density(Density),
}

/// A log-density.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Density {
    /// Of a value, a mean, and a deviation with its inverse and its logarithm.
    Normal,
    WrappedNormal,
    /// Of any law of one number.
    Scalar,
    Wrapped,
    /// With the part that depends on the value alone.
    FromParts,
    Vector,
    /// Of the entries of a vector that are not missing.
    Marginal,
    MarginalFromParts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
}

/// How generated code calls an operation.
#[derive(Clone, Copy)]
pub enum Spelling {
    /// A function of `Number`.
    Number(&'static str),
    /// A path within `statefold::__private`.
    Library(&'static str),
    /// A method of the first argument.
    Method(&'static str),
}

/// Where a function's values lie, whatever its arguments.
#[derive(Clone, Copy, PartialEq)]
pub enum Image {
    Any,
    Nonnegative,
    Positive,
    Probability,
}

/// A partial derivative.
#[derive(Clone, Copy)]
pub enum Slope {
    One,
    MinusOne,
    Smooth(Id),
    /// It can be infinite or NaN at the edge of the function's domain.
    Steep(Id),
}

/// How a node moves with its operands.
pub enum Derivative {
    /// The sum of each operand's change times its slope, all times a `common` one.
    Sum {
        terms: Vec<(Id, Slope)>,
        common: Slope,
    },
    Choice {
        condition: Id,
        then: Id,
        otherwise: Id,
    },
}

impl Derivative {
    pub fn sum(terms: impl IntoIterator<Item = (Id, Slope)>) -> Self {
        Self::Sum { terms: terms.into_iter().collect(), common: Slope::One }
    }
}

/// Gives the derivative, from the operands and the result.
type Differentiate = fn(&mut Graph, &[Id], Id) -> Derivative;

/// One row of the table.
pub struct Rules {
    pub spelling: Spelling,
    /// The result for literal operands. Where it is `None` the target computes it, with its own
    /// rounding and its own errors.
    pub fold: fn(&[f64]) -> Option<f64>,
    /// Without one, the operation is run on dual numbers.
    pub derivative: Option<Differentiate>,
    pub image: Image,
    /// Whether a step's terms that use it must be `f64`, even where doubles are emulated.
    pub needs_doubles: bool,
}

impl Rules {
    fn new(spelling: Spelling) -> Self {
        Self { spelling, fold: |_| None, derivative: None, image: Image::Any, needs_doubles: false }
    }

    fn fold(self, fold: fn(&[f64]) -> Option<f64>) -> Self {
        Self { fold, ..self }
    }

    fn derivative(self, derivative: Differentiate) -> Self {
        Self { derivative: Some(derivative), ..self }
    }

    fn image(self, image: Image) -> Self {
        Self { image, ..self }
    }

    fn in_doubles(self) -> Self {
        Self { needs_doubles: true, ..self }
    }
}

fn number(name: &'static str) -> Rules {
    Rules::new(Spelling::Number(name))
}

fn library(name: &'static str) -> Rules {
    Rules::new(Spelling::Library(name))
}

fn method(name: &'static str) -> Rules {
    Rules::new(Spelling::Method(name))
}

impl Function {
    pub fn rules(self) -> Rules {
        use Function::*;
        match self {
            Abs => number("abs").fold(|x| Some(x[0].abs())).image(Image::Nonnegative).derivative(
                |g, x, _| {
                    let [zero, one, minus_one] = [0.0, 1.0, -1.0].map(|value| g.literal(value));
                    let negative = g.compare(Comparison::Less, x[0], zero);
                    smooth(x, g.select(negative, minus_one, one))
                },
            ),
            Sign => number("sign").derivative(flat),
            Floor => number("floor").fold(|x| Some(x[0].floor())).derivative(flat),
            Sqrt => number("sqrt")
                .fold(|x| Some(x[0].sqrt()))
                .image(Image::Nonnegative)
                .derivative(|g, x, y| {
                    let half = g.literal(0.5);
                    steep(x, g.divide(half, y))
                }),
            Exp => number("exp").image(Image::Positive).derivative(|_, x, y| smooth(x, y)),
            ExpM1 => number("exp_m1").derivative(|g, x, y| smooth(x, g.offset(y, 1.0))),
            Ln => {
                number("ln").fold(|x| Some(x[0].ln())).derivative(|g, x, _| steep(x, g.recip(x[0])))
            }
            Ln1p => number("ln_1p").derivative(|g, x, _| {
                let sum = g.offset(x[0], 1.0);
                steep(x, g.recip(sum))
            }),
            LnGamma => number("ln_gamma").in_doubles(),
            Sin => number("sin").derivative(|g, x, _| smooth(x, g.unary(Cos, x[0]))),
            Cos => number("cos").derivative(|g, x, _| {
                let sine = g.unary(Sin, x[0]);
                smooth(x, g.negate(sine))
            }),
            Tan => number("tan").derivative(|g, x, y| smooth(x, one_plus_square(g, y))),
            Asin => number("asin").derivative(|g, x, _| steep(x, arcsine_slope(g, x[0]))),
            Acos => number("acos").derivative(|g, x, _| {
                let slope = arcsine_slope(g, x[0]);
                steep(x, g.negate(slope))
            }),
            Atan => number("atan").derivative(|g, x, _| {
                let sum = one_plus_square(g, x[0]);
                smooth(x, g.recip(sum))
            }),
            Sinh => number("sinh").derivative(|g, x, _| smooth(x, g.unary(Cosh, x[0]))),
            Cosh => number("cosh").derivative(|g, x, _| smooth(x, g.unary(Sinh, x[0]))),
            Tanh => number("tanh").derivative(|g, x, y| {
                let (one, square) = (g.literal(1.0), negated_square(g, y));
                smooth(x, g.add(one, square))
            }),
            // `1 - y` would round to zero too soon.
            Sigmoid => number("sigmoid").image(Image::Probability).derivative(|g, x, y| {
                let against = g.negate(x[0]);
                let rest = g.unary(Sigmoid, against);
                smooth(x, g.multiply(y, rest))
            }),
            Softplus => number("softplus")
                .image(Image::Nonnegative)
                .derivative(|g, x, _| smooth(x, g.unary(Sigmoid, x[0]))),
            NormalCdf => library("normal_cdf").image(Image::Probability).derivative(|g, x, _| {
                let square = g.multiply(x[0], x[0]);
                let exponent = g.scale(square, -0.5);
                let bell = g.unary(Exp, exponent);
                smooth(x, g.scale(bell, std::f64::consts::TAU.sqrt().recip()))
            }),
            Recip => number("recip")
                .fold(|x| Some(x[0].recip()))
                .derivative(|g, x, y| smooth(x, negated_square(g, y))),
            Minimum => number("minimum_with")
                .fold(|x| (!(x[0] + x[1]).is_nan()).then(|| x[0].min(x[1])))
                .derivative(|g, x, _| second_if(g.compare(Comparison::Less, x[1], x[0]), x)),
            Maximum => number("maximum_with")
                .fold(|x| (!(x[0] + x[1]).is_nan()).then(|| x[0].max(x[1])))
                .derivative(|g, x, _| second_if(g.compare(Comparison::Less, x[0], x[1]), x)),
            Powf => number("powf").derivative(of_power),
            Atan2 => number("atan2").derivative(|g, x, _| {
                let (square, back) = (g.squared_norm(x), g.negate(x[0]));
                let terms = vec![(x[0], Slope::Smooth(x[1])), (x[1], Slope::Smooth(back))];
                Derivative::Sum { terms, common: Slope::Steep(g.recip(square)) }
            }),
            Hypot => number("hypot").derivative(|g, x, y| {
                let inverse = g.recip(y);
                let inverse = g.zero_with(y, inverse);
                Derivative::sum([x[0], x[1]].map(|x| (x, Slope::Smooth(g.multiply(x, inverse)))))
            }),
            Wrap => library("wrap").fold(|x| (x[0] == 0.0).then_some(x[0])).derivative(unit),
            Nonnegative => {
                library("nonnegative").fold(|x| (x[0] >= 0.0).then_some(x[0])).derivative(unit)
            }
            Positive => library("positive").fold(|x| (x[0] > 0.0).then_some(x[0])).derivative(unit),
            Probability => library("probability").derivative(unit),
            Count => library("count")
                .fold(|x| (x[0] >= 0.0 && x[0].fract() == 0.0).then_some(x[0]))
                .derivative(flat),
            LnFactorial => library("ln_factorial").in_doubles(),
            StudentTConstant => library("student_t_constant").in_doubles(),
            BinomialPart => library("binomial_part").in_doubles(),
            NegativeBinomialPart => library("negative_binomial_part").in_doubles(),
            BetaPart => library("beta_part").in_doubles(),
        }
    }
}

impl Routine {
    pub fn rules(self) -> Rules {
        match self {
            Self::HalfAngleParts => library("half_angle_parts"),
            Self::LogarithmFactor => library("logarithm_factor"),
            Self::QuaternionOfMatrix => library("quaternion_of_matrix"),
            Self::Inverse => library("inverse"),
            Self::Factor => library("factor_of"),
            Self::CheckedFactor => library("checked_factor_of"),
            Self::NormalParts => library("normal_parts"),
            Self::MarginalParts => library("marginal_parts"),
            Self::VarianceAndInverse => library("variance_and_inverse"),
            Self::Moments => library("moments").in_doubles(),
            Self::Stationary => library("stationary").in_doubles(),
            Self::StationaryChain => library("stationary_chain").in_doubles(),
            Self::Discretise => library("discretise").in_doubles(),
            Self::Flow(_) => library("flow"),
            Self::Table => method("at").in_doubles(),
            Self::Extern => number("through"),
            Self::Density(Density::Normal) => library("normal_log_density").derivative(of_normal),
            Self::Density(Density::WrappedNormal) => library("wrapped_normal_log_density"),
            Self::Density(Density::Scalar) => library("log_density"),
            Self::Density(Density::Wrapped) => library("wrapped_log_density"),
            Self::Density(Density::FromParts) => method("log_density_from_parts"),
            Self::Density(Density::Vector) => method("log_density"),
            Self::Density(Density::Marginal) => method("marginal_log_density"),
            Self::Density(Density::MarginalFromParts) => method("marginal_log_density_from_parts"),
        }
    }
}

impl Comparison {
    pub fn spelling(self) -> Spelling {
        Spelling::Number(match self {
            Self::Less => "less",
            Self::LessOrEqual => "less_or_equal",
            Self::Equal => "equals",
        })
    }

    pub fn holds(self, a: f64, b: f64) -> bool {
        match self {
            Self::Less => a < b,
            Self::LessOrEqual => a <= b,
            Self::Equal => a == b,
        }
    }
}

fn smooth(x: &[Id], slope: Id) -> Derivative {
    Derivative::sum([(x[0], Slope::Smooth(slope))])
}

fn steep(x: &[Id], slope: Id) -> Derivative {
    Derivative::sum([(x[0], Slope::Steep(slope))])
}

fn flat(_: &mut Graph, _: &[Id], _: Id) -> Derivative {
    Derivative::sum([])
}

fn unit(_: &mut Graph, x: &[Id], _: Id) -> Derivative {
    Derivative::sum([(x[0], Slope::One)])
}

fn second_if(condition: Id, x: &[Id]) -> Derivative {
    Derivative::Choice { condition, then: x[1], otherwise: x[0] }
}

fn one_plus_square(graph: &mut Graph, x: Id) -> Id {
    let one = graph.literal(1.0);
    graph.mul_add(x, x, one)
}

fn negated_square(graph: &mut Graph, x: Id) -> Id {
    let square = graph.multiply(x, x);
    graph.negate(square)
}

/// `1 / √((1 - x)(1 + x))`, which keeps its digits near the ends.
fn arcsine_slope(graph: &mut Graph, x: Id) -> Id {
    let one = graph.literal(1.0);
    let (below, above) = (graph.subtract(one, x), graph.add(one, x));
    let product = graph.multiply(below, above);
    let root = graph.unary(Function::Sqrt, product);
    graph.recip(root)
}

/// At a base of zero, `x⁰` is flat in `x` and `0ᵖ` in `p`, though each formula has an infinity.
fn of_power(graph: &mut Graph, x: &[Id], power: Id) -> Derivative {
    let (base, exponent) = (x[0], x[1]);
    let (lower, ln) = (graph.offset(exponent, -1.0), graph.ln(base));
    let lower = graph.power(base, lower);
    Derivative::sum([(base, exponent, lower), (exponent, power, ln)].map(|(operand, a, b)| {
        let b = graph.zero_with(a, b);
        (operand, Slope::Steep(graph.multiply(a, b)))
    }))
}

/// The deviation counts through its inverse and its logarithm.
fn of_normal(graph: &mut Graph, x: &[Id], _: Id) -> Derivative {
    let (value, mean, inverse, ln) = (x[0], x[1], x[3], x[4]);
    let gap = graph.subtract(value, mean);
    let z = graph.multiply(gap, inverse);
    let (pull, spread) = (graph.multiply(z, inverse), graph.multiply(z, gap));
    Derivative::sum([
        (value, Slope::Smooth(graph.negate(pull))),
        (mean, Slope::Smooth(pull)),
        (inverse, Slope::Smooth(graph.negate(spread))),
        (ln, Slope::MinusOne),
    ])
}
