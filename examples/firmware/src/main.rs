//! The attitude filter with no operating system and no allocator. The model's own simulator stands in
//! for the sensors, and an array for a page of flash.

#![no_std]
#![no_main]

mod imu;

use cortex_m_rt::entry;
use cortex_m_semihosting::{debug, hprintln};
use imu::Imu;
use statefold::model::{Inputs, States};
use statefold::nalgebra::{UnitQuaternion, Vector3};
use statefold::prelude::*;

const RATE: u32 = 200;

/// Returns the last error, in degrees.
fn fly() -> Result<f32, statefold::Error> {
    let model = Imu::default().cast::<f32>();
    let (mut sensors, mut filter) = (model.simulator(1), model.extended_filter());
    let (mut page, mut error) = ([0xff; 1024], f32::NAN);
    for tick in 1..=10 * RATE {
        let time = tick as f32 / RATE as f32;
        let input = Inputs::<Imu<f32>> {
            dt: 1.0 / RATE as f32,
            gyro: [2.0 * time.sin(), 3.0 * time.cos(), 1.0],
        }
        .into();
        let sample = sensors.step_with(input)?;

        let estimate = filter.step_with(sample.observation, input)?;

        if tick.is_multiple_of(2 * RATE) {
            let truth =
                UnitQuaternion::from_scaled_axis(Vector3::from_column_slice(&sample.state[..3]));
            error = States::<Imu<f32>>::from(&estimate).attitude.mean.angle_to(&truth).to_degrees();
            hprintln!(
                "{:2} s: {:.2} degrees off, sound: {}",
                tick / RATE,
                error,
                estimate.health.is_sound()
            );
        }
        if tick == 5 * RATE {
            let length = filter.checkpoint_into(&mut page)?;
            hprintln!("saved {} bytes, and restarting", length);
            filter = model.extended_filter();
            filter.restore_from_bytes(&page)?;
        }
    }
    Ok(error)
}

#[entry]
fn main() -> ! {
    let outcome = fly().inspect_err(|error| hprintln!("{}", error));
    // The filter's own deviation is then about 0.7 degrees on each axis.
    exit(outcome.is_ok_and(|error| error < 5.0))
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    hprintln!("{}", info);
    exit(false)
}

fn exit(is_success: bool) -> ! {
    debug::exit(if is_success { debug::EXIT_SUCCESS } else { debug::EXIT_FAILURE });
    loop {
        cortex_m::asm::wfi();
    }
}
