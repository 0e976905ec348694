//! The bootstrap filter on stochastic volatility: the mean and the effective sample size at every
//! step, and systematic resampling when that size falls below half.

use std::hint::black_box;

use statefold::SimdLevel;
use statefold::dist::Draws;
use statefold::particle::Mode;
use statefold::prelude::*;

use crate::Race;
use crate::rivals::{multicalc, smelly};
use crate::support::{STEPS, StochVol, returns, run};

const N: usize = 1024;
pub const SMELLY: &str = "bootstrap/smelly";

pub fn race(race: &mut Race) {
    let (model, data) = (black_box(StochVol::default()), returns::<f64>());
    // Peers must be solving the same problem. A mean's Monte Carlo error is about 0.03 here.
    let ours = run(&mut model.particle_filter::<N>(1), &data);
    assert!(
        [smelly::<N>(&model, &data, drop), multicalc::<N>(&model, &data, drop)]
            .iter()
            .all(|theirs| (theirs - ours).abs() < 0.2)
    );

    race.time(SMELLY, STEPS, || smelly::<N>(&model, &data, drop));
    race.time("bootstrap/multicalc", STEPS, || multicalc::<N>(&model, &data, drop));
    for level in SimdLevel::available() {
        at_level(race, &model, level);
        at_level(race, &model.cast::<f32>(), level);
    }
    race.compare("bootstrap/multicalc", &format!("bootstrap/f64/{}", SimdLevel::best()));

    race.time("bootstrap/guided", STEPS, || {
        run(&mut model.particle_filter::<N>(1).with_proposal(Mode::new()), &data)
    });
    race.compare("bootstrap/guided", &format!("bootstrap/f64/{}", SimdLevel::best()));

    let twin = black_box(crate::twin::ByHand::new(&model));
    assert!((run(&mut twin.particle_filter::<N>(1), &data) - ours).abs() < 1e-6);
    race.time("bootstrap/by hand", STEPS, || run(&mut twin.particle_filter::<N>(1), &data));
    race.compare(&format!("bootstrap/f64/{}", SimdLevel::best()), "bootstrap/by hand");
    floor::<f64>(race);
    floor::<f32>(race);

    // A tenth of the series keeps its share of resampling steps and takes a sane time.
    let short = &data[..STEPS / 10];
    let (mut small, mut large) = (
        model.heap_particle_filter::<{ 1 << 10 }>(1),
        model.heap_particle_filter::<{ 1 << 20 }>(1),
    );
    race.time("scaling/2^10", short.len(), || {
        small.reset();
        run(&mut small, short)
    });
    race.time_slow("scaling/2^20, per 2^10", short.len() << 10, || {
        || {
            large.reset();
            run(&mut large, short)
        }
    });
    race.compare("scaling/2^20, per 2^10", "scaling/2^10");
}

fn at_level<T: Real>(race: &mut Race, model: &StochVol<T>, level: SimdLevel) {
    let (name, data) =
        (format!("bootstrap/{}/{level}", std::any::type_name::<T>()), returns::<T>());
    race.time(&name, STEPS, || {
        run(&mut model.particle_filter::<N>(1).with_simd_level(level), &data)
    });
    race.compare(SMELLY, &name);
}

/// One normal draw and two exponentials for each particle, and nothing else.
fn floor<T: Real>(race: &mut Race) {
    let (precision, mut draws, mut values) =
        (std::any::type_name::<T>(), Draws::new(1), [T::zero(); N]);
    let name = format!("bootstrap/{precision}/floor");
    race.time(&name, 1, || {
        statefold::__private::floor(&mut draws, &mut values);
        black_box(&values)[0].to_f64()
    });
    race.compare(&format!("bootstrap/{precision}/{}", SimdLevel::best()), &name);
}
