//! Ready models, each declared with [`model!`](crate::model!).

mod classic;
mod jumps;
mod lorenz;
mod marginal;
mod regimes;
mod structural;
mod volatility;
mod wishart;

pub use classic::{LocalLevel, NonlinearGrowth};
pub use jumps::StochVolJumps;
pub use lorenz::Lorenz63;
pub use marginal::{DoubleIntegrator, MixedGrowth};
pub use regimes::{ManoeuvringTarget, MarkovRegression, TwoRegimes};
pub use structural::{HedgeRatio, NelsonSiegel, SeasonalTrend};
pub use volatility::{StochVol, StochVolLeverage, StochVolT};
pub use wishart::{WishartVol, s_divergence};
