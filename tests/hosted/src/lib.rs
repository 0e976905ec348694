//! Filters for a C program on a host.

use statefold::export_c;
use statefold::models::{StochVol, TwoRegimes};
use statefold::prelude::*;
use statefold::running::Timed;

model! {
    /// Two walks that are pushed apart. Each is read on its own, so C can filter them by hand.
    struct Pair {
        param noise > 0 = 1 ~ LogNormal(0, 1);
        param pace > 0 = 0.5 ~ LogNormal(0, 1);
        state x[2];
        obs left, right;
        input push;
        init { x ~ Normal(1000, 2); }
        step { next(x) ~ Normal(x + [push, -push], pace); }
        observe { left ~ Normal(x[0], noise); right ~ Normal(x[1], noise); }
    }
}

model! {
    struct Hill {
        param noise > 0 = 0.001;
        table ground(east, north);
        table gain(height);
        state east;
        obs height;
        init { east ~ Normal(1, 1); }
        step { next(east) ~ Normal(east, 1); }
        observe { height ~ Normal(gain(ground(east, 0.5)), noise); }
    }
}

model! {
    struct Tank {
        state level;
        obs gauge, sonar[2];
        input dt >= 0, inflow, mount;
        init { level ~ Normal(9, 1); }
        step { next(level) ~ Normal(level + dt * inflow, sqrt(dt)); }
        observe { gauge ~ Normal(level, 1); sonar ~ Normal([mount - level, level], 2); }
    }
}

export_c!(tank: Tank => |model| Timed::new(model.kalman_filter(), "dt")?.with_window::<8>(0.5)?,
    with Sensors + Timeline);
export_c!(pair: Pair => |model| model.kalman_filter(),
    with Run + SetState + SetParameters + Tails + Simulate + Smooth + Diagnose + Gradient + Fit + Posterior + Calibrate);
export_c!(hill: Hill<'static, f32> => |model| model.extended_filter(), with Tables + SetParameters);
export_c!(heap: StochVol => |model, seed| model.heap_particle_filter::<64>(seed));
export_c!(wide: StochVol => |model, seed, place| model.particle_filter_in::<64>(place, seed));
export_c!(chain: TwoRegimes => |model| model.grid_filter::<2>()?, with Regimes);
