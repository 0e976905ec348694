//! An engine's warnings, in words.

use statefold::model::Health;

/// One phrase for each warning that is raised.
pub fn complaints(health: Health) -> impl Iterator<Item = &'static str> {
    health.warnings().map(|name| match name {
        "collapsed" => "the weight collapsed on a few points, so the estimate is unreliable",
        "out_of_range" => {
            "the return or the volatility is outside the range that the engine covers"
        }
        "lost_track" => "the filter has lost track of the data",
        "surprised" => "the filter was surprised by a value absurdly far from its forecast",
        "imprecise" => "the estimate is imprecise, being finer than the engine can resolve",
        "undetermined" => "the state is still undetermined by the data",
        name => name,
    })
}
