//! Banks in `f32`, for each instrument, against one filter in `f64` and against smelly.

use std::hint::black_box;
use std::sync::LazyLock;

use statefold::prelude::*;
use statefold::switching::SwitchingModel;
use statefold::{Bank, Bankable};

use crate::Race;
use crate::particle::SMELLY;
use crate::support::{STEPS, StochVol, System, returns};

/// No two of the first 1024 share any parameter.
fn model(n: usize) -> StochVol {
    let spread = |stride: usize| (n * stride % 1024) as f64 / 1024.0;
    StochVol::new(spread(1), 0.93 + 0.05 * spread(37), 0.2 + 0.1 * spread(91)).unwrap()
}

/// Lanes that differ take the same time however many models there are, so three stand for all.
static TRAINED: LazyLock<[SwitchingModel<f32, 1, 1, 7>; 3]> =
    LazyLock::new(|| [0, 1, 2].map(|n| model(300 * n).fit_switching(1).unwrap().cast()));

pub fn race(race: &mut Race) {
    let (data, mut gaps) = (returns(), returns());
    gaps.iter_mut().step_by(8).for_each(|y| *y = [f32::NAN]);
    let grid = StochVol::default().cast().grid_filter::<16>().unwrap();
    for (name, size, data) in
        [("64 copies", 64, &data), ("1024 copies", 1024, &data), ("1024 with gaps", 1024, &gaps)]
    {
        time(race, ("grid", name), "grid/16 nodes", vec![grid.clone(); size], data);
        time(race, ("switching", name), "switching/step", vec![TRAINED[0].filter(); size], data);
    }
    let grids = (0..1024).map(|n| model(n).cast().grid_filter::<16>().unwrap());
    time(race, ("grid", "1024 different"), "grid/16 nodes", grids.collect(), &data);
    let mixed = (0..1024).map(|n| TRAINED[n % 3].filter());
    time(race, ("switching", "1024 different"), "switching/step", mixed.collect(), &data);

    let system = System::<2, 1>::dense();
    let readings: Vec<_> = system.observations().iter().map(|y| y.map(|y| y as f32)).collect();
    for (name, size) in [("64 copies", 64), ("1024 copies", 1024)] {
        let filters = vec![system.model_in().kalman_filter(); size];
        time(race, ("kalman", name), "kalman/2 states/statefold", filters, &readings);
    }
}

fn time<F: Bankable<f32, D, 1, 0>, const D: usize>(
    race: &mut Race,
    (engine, kind): (&str, &str),
    single: &str,
    filters: Vec<F>,
    data: &[[f32; 1]],
) {
    let (size, name) = (filters.len(), format!("bank/{engine}, {kind}"));
    let (mut bank, ticks, ticked) = (Bank::new(filters), data.repeat(4), vec![true; size]);
    race.time(&name, STEPS * size, || {
        for t in 0..STEPS {
            bank.step(&ticks[t..t + size], &ticked).unwrap();
            black_box(bank.outcomes());
        }
        bank.outcomes()[0].unwrap().mean[0].into()
    });
    race.compare(single, &name);
    if engine != "kalman" {
        race.compare(SMELLY, &name);
    }
}
