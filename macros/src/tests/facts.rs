//! What the compiler states about a declaration, and what it refuses.

use super::{compile, try_compile};
use crate::facts::{drawn_readings, mirrored_parameters};
use crate::score;

fn declaration(names: &str, observe: &str) -> String {
    format!(
        "struct M {{
            state x; {names}
            init {{ x ~ Normal(0, 1); }}
            step {{ next(x) ~ Normal(x, 1); }}
            observe {{ {observe} }}
        }}"
    )
}

#[test]
fn each_draw_is_named_by_its_reading_unless_it_is_not_one_as_it_stands() {
    let readings = |names, observe| drawn_readings(&compile(&declaration(names, observe)));
    let plain = "z ~ Poisson(exp(x)); exact = x; y ~ Laplace(x, 1);";
    assert_eq!(readings("obs y[2], exact, z;", plain), Some(vec![3, 0, 1]));
    assert_eq!(readings("obs y: Angle;", "y ~ Laplace(x, 1);"), None);
    assert_eq!(readings("obs y[2];", "y ~ MvNormal([x, x], [[2, 1], [1, 2]]);"), None);
}

#[test]
fn a_matrix_is_mirrored_if_a_covariance_needs_it_to_be() {
    let cases = [
        ("m", Some(true)),
        ("exp(x) * m + identity(2)", Some(true)),
        ("identity(2)", Some(false)),
        ("m * transpose(m)", None),
        ("[[1, 2], [3, 4]] * m * [[1, 3], [2, 4]]", None),
    ];
    for (covariance, expected) in cases {
        let observe = format!("y ~ MvNormal(m * [x, k], {covariance});");
        let model = compile(&declaration("param k, m[2, 2]; obs y[2];", &observe));
        let free = Some(false);
        assert_eq!(
            mirrored_parameters(&model),
            [free, free, expected, expected, free],
            "{covariance}"
        );
    }
}

#[test]
fn a_score_is_left_out_where_it_could_break_or_slow_a_build() {
    // The observation's law and its density.
    let derived = |names, observe| {
        let model = compile(&declaration(names, observe));
        let parts = score::derive(&mut model.graph.clone(), &model);
        [2, 5].map(|part| parts[part].is_some())
    };
    assert_eq!(derived("param k; obs y;", "y ~ Normal(mine(x, k), 1);"), [false, true]);
    assert_eq!(derived("param k; obs y;", "y ~ Normal(x + mine(t), k);"), [true, true]);
    assert_eq!(derived("param k; obs y;", "y ~ Normal(x + mine(k), 1);"), [false, false]);
    assert_eq!(derived("param m[3, 3]; obs y[3];", "y ~ MvNormal([x; 3], m);"), [true, true]);
    assert_eq!(derived("param m[9, 9]; obs y[9];", "y ~ MvNormal([x; 9], m);"), [true, false]);
}

#[test]
fn a_count_for_rand_distr_must_be_one() {
    let refusal = |law: &str| {
        let text = declaration("obs y;", &format!("y ~ rand_distr::{law};"));
        try_compile(&text).err().map(|error| error.to_string())
    };
    let expected = |value| Some(format!("the count must be a whole number from 0, but is {value}"));
    assert_eq!(refusal("Binomial::new(-3, 0.5)"), expected(-3.0));
    assert_eq!(refusal("Hypergeometric::new(9, 3, 0.9)"), expected(0.9));
    assert_eq!(refusal("Binomial::new(3, 0.5)"), None);
}

#[test]
fn a_model_cannot_take_the_name_of_its_precision() {
    for name in ["T", "U"] {
        let text = declaration("obs y;", "y = x;").replace('M', name);
        let expected = format!("a model cannot be named `{name}`, which stands for its precision");
        assert_eq!(try_compile(&text).err().unwrap().to_string(), expected);
    }
}
