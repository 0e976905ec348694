//! The fitted filter with no operating system and no allocator. Recorded rows stand in for the sensors.

#![no_std]
#![no_main]

use cortex_m_rt::entry;
use cortex_m_semihosting::{debug, hprintln};
use @name@::replay::{STEPS, TOLERANCE, largest_gap};

#[entry]
fn main() -> ! {
    let outcome = largest_gap();
    match outcome {
        Ok(gap) => hprintln!("{} steps, at most {:.1e} deviations from Python's", STEPS, gap),
        Err(error) => hprintln!("{}", error),
    }
    exit(outcome.is_ok_and(|gap| gap <= TOLERANCE))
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
