//! Three filters for a C program, with no allocator anywhere.

#![no_std]

use statefold::export_c;
use statefold::grid::GridChain;
use statefold::models::StochVol;
use statefold::prelude::*;
use statefold::switching::SwitchingModel;

/// Each was written on a host by `to_rust_source`.
const SWITCHING: SwitchingModel<f64, 1, 1, 2> = include!("../../fixtures/switching_v1.rs");
const CHAIN: GridChain<1, 16> = include!("../../fixtures/grid_v1.rs");

export_c!(cloud: StochVol => |model, seed, place| model.particle_filter_in::<1024>(place, seed));
export_c!(grid: StochVol<f32> => |model| CHAIN.filter(&model)?);
export_c!(regimes => SWITCHING.filter());

unsafe extern "C" {
    safe fn abort() -> !;
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}
