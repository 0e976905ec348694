//! The shared results, on a target with no standard library.

#![no_std]
#![no_main]

#[path = "../agreement.rs"]
mod agreement;
#[path = "../bare.rs"]
mod bare;

use core::fmt::Write;

use statefold::SimdLevel;

#[cfg_attr(target_arch = "arm", cortex_m_rt::entry)]
#[cfg_attr(not(target_arch = "arm"), unsafe(export_name = "main"))]
fn start() -> ! {
    writeln!(bare::Console, "level {}", SimdLevel::best()).unwrap();
    agreement::run(SimdLevel::best(), &mut bare::Console);
    bare::exit(0)
}
