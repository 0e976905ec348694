//! Prints what the compiler knows of a declaration, as JSON.

mod model;

use statefold::model::*;

type Declared = model::@type@;

/// An inherent constant hides a trait's, but only where its bound holds.
macro_rules! abilities {
    ($($ability:ident)*) => {[$({
        struct Probe<M>(M);
        trait Lacks { const HAS: bool = false; }
        impl<M> Lacks for Probe<M> {}
        impl<M: $ability> Probe<M> { const HAS: bool = true; }
        (stringify!($ability), Probe::<Declared>::HAS)
    }),*]};
}

fn main() {
    let known = Declared::__DERIVATION;
    let traits = abilities!(Simulate ObservationDensity TransitionDensity LinearGaussian ConditionallyLinear ConditionallyGaussian Learnable);
    let facts = [
        ("Homogeneous", Declared::HOMOGENEOUS),
        ("Moments", known.has_moments),
        ("NormalReadings", known.normal_observation && !known.observation_noise_varies),
    ];
    let abilities: Vec<_> = traits.iter().chain(&facts).filter(|own| own.1).map(|own| own.0).collect();
    let domains = [Declared::STATE_DOMAINS, Declared::OBSERVATION_DOMAINS].map(|own| {
        own.iter().map(|domain| format!("{domain:?}")).collect::<Vec<_>>()
    });
    let (mut defaults, mut middles) = (vec![], vec![]);
    for (k, parameter) in Declared::PARAMETERS.iter().enumerate() {
        let simplex = Declared::SIMPLICES.iter().find(|run| run.contains(&k));
        defaults.push(parameter.default.unwrap_or(f64::NAN));
        middles.push(simplex.map_or(parameter.bounds.constrain(0.0), |run| 1.0 / run.len() as f64));
    }
    let starts = Declared::__NAMES.map(|role| role.iter().map(|own| own.1).collect::<Vec<_>>());
    let sizes = [<Declared as Model>::State::LEN, <Declared as Model>::Observation::LEN, <Declared as Model>::Input::LEN, defaults.len()];
    print!(r#"{{"abilities": {abilities:?}, "domains": {domains:?}, "defaults": {defaults:?}, "middles": {middles:?}, "starts": {starts:?}, "sizes": {sizes:?}}}"#);
}
