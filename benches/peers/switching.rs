//! The switching engine, with seven regimes, on the bootstrap filter's series.

use std::sync::LazyLock;

use statefold::prelude::*;
use statefold::switching::SwitchingModel;

use crate::Race;
use crate::particle::SMELLY;
use crate::support::{STEPS, StochVol, returns, run};

fn train() -> SwitchingModel<f64, 1, 1, 7> {
    StochVol::default().fit_switching(1).unwrap()
}

pub fn race(race: &mut Race) {
    static MODEL: LazyLock<SwitchingModel<f64, 1, 1, 7>> = LazyLock::new(train);
    let (model, data) = (&*MODEL, returns::<f64>());
    let mut filter = model.filter();
    race.time("switching/step", STEPS, || {
        filter.reset();
        run(&mut filter, &data)
    });
    race.compare(SMELLY, "switching/step");
    race.time_slow("switching/training, whole", 1, || || train().initial()[0].0);

    for power in [5, 6] {
        let series = data.repeat(10usize.pow(power) / STEPS);
        let (smoother, mut estimates) =
            (model.filter().smoother(), vec![Estimate::default(); series.len()]);
        race.time_slow(&format!("switching/smoothing 10^{power}"), series.len(), || {
            || smoother.smooth_into(&series, &mut estimates).unwrap()
        });
    }
    race.compare("switching/smoothing 10^6", "switching/smoothing 10^5");
}
