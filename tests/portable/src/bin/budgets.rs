//! Instructions a step, bytes, and peak stack on a Cortex-M4F under QEMU, against their budgets.

#![no_std]
#![no_main]

#[path = "../agreement.rs"]
#[expect(dead_code)]
mod agreement;
#[path = "../bare.rs"]
mod bare;
#[path = "../../../../benches/support/navigation.rs"]
#[expect(dead_code, unused_imports)]
mod navigation;

use core::fmt::Write;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use agreement::{CHAIN, Pendulum, SWITCHING, imu::Imu};
use cortex_m::peripheral::{SYST, syst::SystClkSource};
use multicalc::estimation::ExtendedKalmanFilter;
use multicalc::linear_algebra::{Matrix, Vector};
use multicalc::scalar::{Numeric, VectorFn};
use statefold::models::StochVol;
use statefold::particle::ParticleFilter;
use statefold::prelude::*;

const STEPS: usize = 200;
/// SysTick runs at 25 MHz, and an instruction takes a nanosecond.
const INSTRUCTIONS_PER_TICK: usize = 40;
const PAINT: u32 = 0xdead_beef;
const PAINTED_WORDS: usize = 8192;

static IS_OVER: AtomicBool = AtomicBool::new(false);

/// The instructions that `work` takes, and the bytes of stack below this function's.
#[inline(never)]
fn measure(work: &mut dyn FnMut()) -> (usize, usize) {
    let top = cortex_m::register::msp::read() as *mut u32;
    // SAFETY: these words are free RAM below the stack pointer, and no interrupt is enabled.
    unsafe {
        (1..=PAINTED_WORDS).for_each(|i| top.sub(i).write_volatile(PAINT));
        let start = SYST::get_current();
        work();
        let ticks = start.wrapping_sub(SYST::get_current()) & 0xff_ffff;
        let words = (1..=PAINTED_WORDS).rfind(|&i| top.sub(i).read_volatile() != PAINT);
        (ticks as usize * INSTRUCTIONS_PER_TICK, 4 * words.unwrap_or(0))
    }
}

type Data<const P: usize, const U: usize> = [([f32; P], [f32; U]); STEPS];

fn simulated<M, const P: usize, const U: usize>(model: &M, input: [f32; U]) -> Data<P, U>
where
    M: Simulate<Real = f32, Observation = [f32; P], Input = [f32; U]>,
{
    let mut simulator = model.simulator(1);
    core::array::from_fn(|_| (simulator.step_with(input).unwrap().observation, input))
}

/// Prints a row, and returns the instructions a step and the last mean. The stack is the most that any
/// step takes: a first one, usual ones, a gap and a wild reading.
fn row<F: Filter<f32, D, P, U>, const D: usize, const P: usize, const U: usize>(
    name: &str,
    filter: &mut F,
    data: &Data<P, U>,
    [most_instructions, most_stack]: [usize; 2],
) -> (usize, f32) {
    let mut mean = 0.0;
    let mut steps = |data: &[([f32; P], [f32; U])]| {
        measure(&mut || {
            data.iter().for_each(|&(y, u)| {
                mean = black_box(&filter.step_with(y, u)).as_ref().unwrap().mean[0]
            })
        })
    };
    let (first, (total, usual)) = (steps(&data[..1]).1, steps(&data[1..]));
    let last = mean;
    let odd = [f32::NAN, 300.0, 0.5, 0.5].map(|y| ([y; P], data[0].1));
    let wild =
        measure(&mut || odd.iter().for_each(|&(y, u)| _ = black_box(&filter.step_with(y, u)))).1;
    let (instructions, stack) = (total / (STEPS - 1), first.max(usual).max(wild));
    writeln!(
        bare::Console,
        "{name:<28}{instructions:>14}{:>8}{usual:>14}{stack:>12}",
        size_of::<F>()
    )
    .unwrap();
    if instructions > most_instructions || stack > most_stack {
        writeln!(bare::Console, "that is over its budget").unwrap();
        IS_OVER.store(true, Relaxed);
    }
    (instructions, last)
}

struct Swing;
struct Offset;

impl VectorFn<2, 2> for Swing {
    fn eval<S: Numeric>(&self, &[angle, rate]: &[S; 2]) -> [S; 2] {
        [angle + S::from_f64(0.01) * rate, rate - S::from_f64(0.0981) * angle.sin()]
    }
}

impl VectorFn<2, 1> for Offset {
    fn eval<S: Numeric>(&self, state: &[S; 2]) -> [S; 1] {
        [state[0].sin()]
    }
}

/// The instructions a step and the last mean.
fn multicalc(data: &Data<1, 0>) -> (usize, f32) {
    let (start, noise) =
        (Matrix::new([[0.01, 0.0], [0.0, 0.01]]), Matrix::new([[1e-6, 0.0], [0.0, 1e-4]]));
    let mut filter = ExtendedKalmanFilter::<2, 1, f32>::new(
        Vector::new([1.0, 0.0]),
        start,
        noise,
        Matrix::new([[0.01]]),
    );
    filter.update(&Offset, Vector::new(data[0].0)).unwrap();
    let (total, _) = measure(&mut || {
        for &(y, _) in &data[1..] {
            filter.predict(&Swing).unwrap();
            filter.update(&Offset, Vector::new(y)).unwrap();
            black_box(&filter);
        }
    });
    writeln!(bare::Console, "{:<28}{:>14}", "pendulum, multicalc", total / (STEPS - 1)).unwrap();
    (total / (STEPS - 1), filter.state()[0])
}

#[cortex_m_rt::entry]
fn main() -> ! {
    // The attribute above makes this a `&'static mut`.
    static mut LARGE: MaybeUninit<ParticleFilter<StochVol<f32>, 1024>> = MaybeUninit::uninit();

    // SAFETY: nothing else takes the peripherals.
    let mut clock = unsafe { cortex_m::Peripherals::steal() }.SYST;
    clock.set_clock_source(SystClkSource::Core);
    clock.set_reload(0xff_ffff);
    clock.clear_current();
    clock.enable_counter();
    writeln!(
        bare::Console,
        "{:<28}{:>14}{:>8}{:>14}{:>12}",
        "",
        "instructions",
        "bytes",
        "usual stack",
        "peak stack"
    )
    .unwrap();

    let pendulum = Pendulum::default().cast::<f32>();
    let data = simulated(&pendulum, []);
    let (ours, theirs) = (
        row("pendulum, extended", &mut pendulum.extended_filter(), &data, [850, 2_200]),
        multicalc(&data),
    );
    assert!(10 * ours.0 <= theirs.0 && (ours.1 - theirs.1).abs() < 1e-4);
    row("pendulum, unscented", &mut pendulum.unscented_filter(), &data, [2_200, 2_350]);

    let imu = Imu::default().cast::<f32>();
    row(
        "Imu, extended",
        &mut imu.extended_filter(),
        &simulated(&imu, [0.005, 1.0, -2.0, 0.5]),
        [5_780, 9_000],
    );

    let flight = navigation::Navigation::default().cast::<f32>();
    let mut data = simulated(&flight, [0.02, 0.3, 0.5, 9.81, 0.1, 0.05, 0.2]);
    (0..STEPS).filter(|t| t % 50 > 0).for_each(|t| data[t].0 = [f32::NAN; 3]);
    row("navigation, extended", &mut flight.extended_filter(), &data, [7_660, 27_250]);

    let volatility = StochVol::new(-1.3, 0.99, 0.1).unwrap().cast::<f32>();
    let data = simulated(&volatility, []);
    row(
        "volatility, 64 particles",
        &mut volatility.particle_filter::<64>(7),
        &data,
        [15_300, 3_400],
    );
    row("volatility, 16 nodes", &mut CHAIN.filter(&volatility).unwrap(), &data, [2_820, 3_070]);
    row("volatility, 2 regimes", &mut SWITCHING.filter(), &data, [1_340, 1_800]);

    let (_, stack) = measure(&mut || _ = black_box(volatility.particle_filter_in(LARGE, 7)));
    writeln!(
        bare::Console,
        "{:<42}{:>8}{stack:>26}",
        "building 1024 particles in a static",
        size_of_val(LARGE)
    )
    .unwrap();
    bare::exit((stack > 2048 || IS_OVER.load(Relaxed)).into())
}
