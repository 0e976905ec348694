//! A sampler's checkpoint opens only in a filter that was built as it was.

use statefold::Checkpoint;
use statefold::learn::{Learning, Method};
use statefold::models::{StochVolLeverage, StochVolT};
use statefold::particle::{Auxiliary, Bootstrap, Mode};
use statefold::prelude::*;

type Saved = (Checkpoint, Box<dyn FnMut(&Checkpoint) -> bool>);

/// A filter's checkpoint, and whether it takes a given one.
fn saved(mut filter: impl Resume + 'static) -> Saved {
    (filter.checkpoint(), Box::new(move |checkpoint| filter.restore(checkpoint).is_ok()))
}

#[test]
fn each_proposal_method_and_model_opens_only_its_own_checkpoint() {
    let model = StochVolLeverage::new(-1.3, 0.99, 0.1, -0.6).unwrap();
    let (plain, other) =
        (model.particle_filter::<1024>(1), StochVolT::new(-1.3, 0.99, 0.1, 5.0).unwrap());
    let learning = |learning| saved(model.learning_filter::<1024>(learning).unwrap());
    let mut filters = [
        saved(plain.clone()),
        saved(plain.clone().with_proposal(Mode::new())),
        saved(plain.clone().with_proposal(Mode::new().with_iterations(2))),
        saved(plain.clone().with_proposal(Auxiliary(Mode::new()))),
        saved(plain.with_proposal(Auxiliary(Bootstrap))),
        learning(Learning::new(1)),
        learning(Learning::new(1).with_method(Method::Apf)),
        learning(Learning::new(1).with_method(Method::Sis)),
        learning(Learning::new(1).with_discount(0.9)),
        learning(Learning::new(1).with_fixed(&["rho"])),
        saved(other.learning_filter::<1024>(Learning::new(1)).unwrap()),
    ];
    let checkpoints = filters.each_ref().map(|(checkpoint, _)| checkpoint.clone());
    for (i, (_, takes)) in filters.iter_mut().enumerate() {
        for (j, checkpoint) in checkpoints.iter().enumerate() {
            assert_eq!(takes(checkpoint), i == j, "{j} into {i}");
        }
    }
}
