//! What a program without an allocator uses: constant chains, filters in place, and the C functions.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};

use statefold::grid::GridChain;
use statefold::model::LinearModel;
use statefold::nalgebra::{Matrix2, RowVector2, Vector2, matrix};
use statefold::prelude::*;
use statefold::{Error, export_c};

use crate::allocation::allocations;
use crate::support::*;

const CHAIN: GridChain<1, 16> = include!("../fixtures/grid_v1.rs");

#[test]
fn a_constant_chain_of_version_1_filters_as_the_grid_that_it_was_written_from() {
    let (model, returns) = (USD.model(), USD.returns());
    let (mut own, mut place) = (model.grid_filter::<16>().unwrap(), MaybeUninit::uninit());
    let count = allocations(|| {
        let (mut copy, placed) =
            (CHAIN.filter(&model).unwrap(), CHAIN.filter_in(&mut place, &model).unwrap());
        for &y in returns[..300].iter().chain(&[[30.0], [0.1]]) {
            let (expected, found) = (own.step(y).unwrap(), copy.step(y).unwrap());
            assert_close(found.mean[0], expected.mean[0], 1e-9);
            assert_close(found.log_density, expected.log_density, 1e-8);
            assert_eq!((found.health, Ok(found)), (expected.health, placed.step(y)));
        }
        copy.restore_from_bytes(&[0; 64]).unwrap_err();
    });
    assert_eq!(count, 0);
    let source = own.grid().to_rust_source();
    assert_eq!(source.lines().count(), include_str!("../fixtures/grid_v1.rs").lines().count());
    assert!(matches!(CHAIN.filter(&CHF.model()), Err(Error::UnsuitableModel { .. })));
}

#[test]
fn a_particle_filter_in_place_needs_no_stack_for_its_clouds() {
    let mut expected = USD.model().heap_particle_filter::<16384>(3);
    let expected = [0.5, -2.0].map(|y| expected.step([y]).unwrap());
    let run = || {
        let mut place = Box::new_uninit();
        let filter = USD.model().particle_filter_in::<16384>(&mut place, 3);
        [0.5, -2.0].map(|y| filter.step([y]).unwrap())
    };
    // One column alone is twice this.
    assert_eq!(
        std::thread::Builder::new().stack_size(1 << 16).spawn(run).unwrap().join().unwrap(),
        expected
    );
}

#[test]
fn a_filter_that_changes_its_route_resumes_from_bytes_with_the_same_bits() {
    // After each gap the reading is too sharp for a step on the covariance itself.
    let start = (Vector2::zeros(), Matrix2::identity());
    let laws = (
        (matrix![1.0, 1.0; 0.0, 1.0], Matrix2::identity() * 0.1),
        (RowVector2::new(1.0, 0.0), matrix![0.01]),
    );
    let fresh = LinearModel::new(start, laws.0, laws.1).unwrap().kalman_filter();
    let (mut unbroken, mut resumed, mut buffer) = (fresh.clone(), fresh, [0; 512]);
    for t in 0..60 {
        let y = [if t % 30 > 20 { MISSING } else { f64::from(t).sin() }];
        unbroken.clone().checkpoint_into(&mut buffer).unwrap();
        resumed.reset();
        resumed.restore_from_bytes(&buffer).unwrap();
        assert_eq!(resumed.step(y), unbroken.step(y));
    }
}

fn fragile<S: Number>(x: S) -> S {
    assert!(!statefold::Mask::any(S::of(100.0).less(x)), "too far");
    x
}

model! {
    struct Cart {
        param drag in [0, 1] = 0.1;
        param noise[2] > 0 = [0.5, 2];
        state position, speed;
        obs fix[2];
        input dt >= 0;
        init { position ~ Normal(0, 1); speed ~ Normal(1, 1); }
        step { next(position) = position + fragile(dt) * speed; next(speed) ~ Normal((1 - drag) * speed, 0.1); }
        observe { fix ~ Normal(position, noise); }
    }
}

export_c!(cart: Cart<f32> => |model| model.kalman_filter());

#[derive(Debug, Default, PartialEq)]
#[repr(C)]
struct CartEstimate([f32; 2], [f32; 4], f64, u32);

unsafe extern "C" {
    fn cart_init(
        filter: *mut c_void,
        size: usize,
        values: *const f64,
        count: usize,
        seed: u64,
    ) -> c_int;
    fn cart_step(
        filter: *mut c_void,
        y: *const f32,
        u: *const f32,
        out: *mut CartEstimate,
    ) -> c_int;
    fn cart_forecast(filter: *mut c_void, u: *const f32, horizon: usize, out: *mut f32) -> c_int;
    fn cart_progress(filter: *mut c_void, steps: *mut u64, log_likelihood: *mut f64) -> c_int;
    fn cart_reset(filter: *mut c_void) -> c_int;
    fn cart_save(filter: *mut c_void, buffer: *mut u8, size: usize, length: *mut usize) -> c_int;
    fn cart_restore(filter: *mut c_void, bytes: *const u8, length: usize) -> c_int;
    fn cart_destroy(filter: *mut c_void) -> c_int;
    fn cart_last_error(filter: *const c_void, buffer: *mut c_char, size: usize) -> c_int;
    safe fn cart_message(code: c_int) -> *const c_char;
    safe fn cart_header() -> *const c_char;
}

fn text(pointer: *const c_char) -> String {
    // SAFETY: the library's strings end with a zero.
    unsafe { CStr::from_ptr(pointer) }.to_str().unwrap().into()
}

/// The number in the header that follows `before`.
fn declared(before: &str) -> usize {
    let header = text(cart_header());
    let rest = header.split_once(before).unwrap().1;
    rest[..rest.find(|c: char| !c.is_ascii_digit()).unwrap()].parse().unwrap()
}

fn code(name: &str) -> c_int {
    declared(&format!("STATEFOLD_{name} = ")) as c_int
}

#[test]
fn the_c_functions_give_the_filters_own_answers() {
    let (mut room, size) = ([0u64; 256], declared("unsigned char bytes["));
    assert!(size <= size_of_val(&room) && declared("{ STATEFOLD_ALIGNED(") == 8);
    assert_eq!(
        ["cart_state_speed = ", "cart_parameter_noise = ", "cart_parameters = "].map(declared),
        [1, 1, 3]
    );
    let (filter, mut own) = (
        room.as_mut_ptr().cast(),
        Cart::new(0.2, [1.0, 3.0]).unwrap().cast::<f32>().kalman_filter(),
    );
    let (mut found, mut ahead, mut saved, mut length) =
        (CartEstimate::default(), [0.0; 12], [0; 1024], 0);
    // SAFETY: each pointer is to a live value of the size that the header states.
    unsafe {
        assert_eq!(cart_init(filter, size, [0.2, 1.0, 3.0].as_ptr(), 3, 0), 0);
        for y in [[0.5, 1.0], [f32::NAN, 2.0], [500.0, 0.0]] {
            assert_eq!(cart_save(filter, saved.as_mut_ptr(), 8, &mut length), code("BAD_SIZE"));
            assert_eq!(cart_save(filter, saved.as_mut_ptr(), length, &mut length), 0);
            assert_eq!((cart_reset(filter), cart_restore(filter, saved.as_ptr(), length)), (0, 0));
            assert_eq!(cart_step(filter, y.as_ptr(), &0.5, &mut found), 0);
            let Estimate { mean, covariance, log_density, .. } = own.step_with(y, [0.5]).unwrap();
            let warnings = if y[0] > 100.0 { code("SURPRISED") as u32 } else { 0 };
            assert_eq!(
                found,
                CartEstimate(
                    mean.into(),
                    covariance.as_slice().try_into().unwrap(),
                    log_density,
                    warnings
                )
            );
        }
        assert_eq!(cart_forecast(filter, [0.5, 1.0].as_ptr(), 2, ahead.as_mut_ptr()), 0);
        let expected = own.forecast_with(&[[0.5], [1.0]]).unwrap();
        assert_eq!(
            (ahead[1], ahead[11]),
            (expected.state.mean[1], expected.observation.covariance[3])
        );
        let (mut steps, mut log_likelihood) = (0, 0.0);
        assert_eq!(
            (cart_progress(filter, &mut steps, &mut log_likelihood), cart_destroy(filter)),
            (0, 0)
        );
        assert_eq!(
            (steps, log_likelihood, cart_destroy(filter)),
            (3, own.log_likelihood(), code("NO_FILTER"))
        );
    }
}

#[test]
fn the_c_functions_turn_every_misuse_into_a_code() {
    let (mut room, size, mut found) =
        ([0u64; 256], declared("unsigned char bytes["), CartEstimate::default());
    let (filter, y, out, mut cause) = (
        room.as_mut_ptr().cast::<c_void>(),
        const { &[0.0f32; 3] }.as_ptr(),
        &raw mut found,
        [1; 200],
    );
    // SAFETY: each pointer is null, misaligned, or to a live value of the size that the header states.
    unsafe {
        assert_eq!(cart_step(filter, y, &0.5, out), code("NO_FILTER"));
        assert_eq!(cart_init(null_mut(), size, null(), 0, 0), code("NULL"));
        assert_eq!(cart_init(filter.byte_add(4), size, null(), 0, 0), code("MISALIGNED"));
        assert_eq!(cart_init(filter, size - 8, null(), 0, 0), code("BAD_SIZE"));
        assert_eq!(cart_init(filter, size, &0.5, 1, 0), code("BAD_SIZE"));
        assert_eq!(cart_init(filter, size, [2.0, 1.0, 1.0].as_ptr(), 3, 0), code("BAD_VALUE"));
        assert_eq!(cart_last_error(filter, cause.as_mut_ptr(), cause.len()), 0);
        assert_eq!(text(cause.as_ptr()), Cart::new(2.0, [1.0; 2]).unwrap_err().to_string());
        assert_eq!(
            (cart_last_error(filter, cause.as_mut_ptr(), 4), text(cause.as_ptr()).len()),
            (0, 3)
        );
        assert_eq!(cart_step(filter, y, &0.5, out), code("NO_FILTER"));

        assert_eq!(cart_init(filter, size, null(), 0, 0), 0);
        assert_eq!(cart_step(filter, null(), &0.5, out), code("NULL"));
        assert_eq!(cart_step(filter, y, null(), out), code("NULL"));
        assert_eq!(cart_step(filter, y, &0.5, null_mut()), code("NULL"));
        assert_eq!(cart_step(filter, y.byte_add(1), &0.5, out), code("MISALIGNED"));
        assert_eq!(cart_step(filter, y, &-0.5, out), code("BAD_VALUE"));
        assert_eq!(
            cart_step(filter, [f32::INFINITY; 2].as_ptr(), &0.5, out),
            code("BAD_OBSERVATION")
        );
        assert_eq!(cart_restore(filter, [0xff; 400].as_ptr(), 400), code("BAD_CHECKPOINT"));
        assert_eq!(cart_step(filter, y, &0.5, out), 0);
        assert_eq!(cart_step(filter, y, &200.0, out), code("PANIC"));
        assert_eq!(cart_step(filter, y, &0.5, out), code("NO_FILTER"));
    }
    assert!(
        text(cart_message(code("NULL"))).contains("null")
            && text(cart_message(-1)).contains("not a code")
    );
}
