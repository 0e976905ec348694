//! No streaming call allocates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use statefold::particle::Resampler;
use statefold::prelude::*;

use crate::models::{Tracker, tracker_data};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every request goes unchanged to the system allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`, through `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub fn allocations(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

/// Steps, refusals, forecasts and a reset.
pub fn assert_streams_without_allocating<const D: usize, const P: usize, const U: usize>(
    filter: &mut dyn Filter<f64, D, P, U>,
    observations: &[[f64; P]],
    inputs: &[[f64; U]],
) {
    let count = allocations(|| {
        for (&y, &u) in observations.iter().zip(inputs) {
            filter.step_with(y, u).unwrap();
            filter.step_with([f64::INFINITY; P], u).unwrap_err();
            filter.forecast_with(&[u, u]).unwrap();
        }
        filter.reset();
    });
    assert_eq!(count, 0);
}

#[test]
fn the_counter_counts() {
    assert_eq!(allocations(|| drop(std::hint::black_box(Box::new(1)))), 1);
}

#[test]
fn particle_and_kalman_engines_do_not_allocate() {
    let (model, (observations, inputs)) = (Tracker::default(), tracker_data(30));
    for resampler in
        [Resampler::Systematic, Resampler::Stratified, Resampler::Residual, Resampler::Multinomial]
    {
        let mut filter = model.heap_particle_filter::<500>(1).with_resampler(resampler);
        assert_streams_without_allocating(&mut filter, &observations, &inputs);
    }
    assert_streams_without_allocating(&mut model.kalman_filter(), &observations, &inputs);
    let mut regimes = statefold::models::ManoeuvringTarget::default().imm_filter();
    let fixes: Vec<_> = (0..30).map(|t| [f64::from(t), if t == 20 { 1e6 } else { 0.0 }]).collect();
    assert_streams_without_allocating(&mut regimes, &fixes, &[[1.0]; 30]);

    let volatility = crate::support::USD.model();
    let mut estimates = [Estimate::default(); 30];
    let count = allocations(|| {
        model
            .kalman_filter()
            .smoother()
            .smooth_into_with(&observations, &inputs, &mut estimates)
            .unwrap();
        model.simulator(1).step_with(inputs[0]).unwrap();
        let (mut inline, mut ensemble) =
            (volatility.particle_filter::<50>(1), volatility.ensemble_filter::<50>(1));
        for y in [0.3, 1e3, 0.3] {
            inline.step([y]).unwrap();
            ensemble.step([y]).unwrap();
        }
        assert!(inline.state_quantiles(0.01).unwrap()[0] <= inline.expectation(|[x]| x).unwrap());
    });
    assert_eq!(count, 0);
}
