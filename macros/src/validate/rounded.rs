//! A reading that is rounded to a tick.

use syn::Result;

use super::Scope;
use super::distribution::{ScalarLaw, component, constructed, leaves};
use super::slot::Slot;
use crate::checked::Range;
use crate::syntax::{Call, Kind, Shape, Stage};

impl Scope {
    pub(super) fn rounded(
        &mut self,
        call: &Call,
        shape: Shape,
        slot: &Slot,
    ) -> Result<Vec<ScalarLaw>> {
        let [inner, tick] = [&call.arguments[0], &call.arguments[1]];
        let law = component(inner).filter(|_| slot.kinds.iter().all(|&kind| kind == Kind::Real));
        let law = law.ok_or(inner.place.error("expected the distribution of a real number"))?;
        let laws = self.scalar_laws(law, shape, slot, &mut None)?;
        let ticks = self.number(tick, Shape::Scalar)?.broadcast(shape, tick.place)?.items;
        let round = |(law, id): (ScalarLaw, _)| {
            self.require(id, Range::POSITIVE, "tick", tick.place, slot)?;
            // In the graph, Sheppard's variance is seen to be free of the mean.
            let square = self.graph.multiply(id, id);
            let correction = self.graph.scale(square, 1.0 / 12.0);
            Ok(ScalarLaw {
                name: "",
                arguments: vec![],
                tree: constructed("Rounded::new", [vec![law.tree], leaves(&[id])].concat()),
                mean: law.mean,
                variance: self.graph.add(law.variance, correction),
                // A probability is a density only for a reading.
                has_density: law.has_density && self.stage == Some(Stage::Observe),
                count: None,
            })
        };
        laws.into_iter().zip(ticks).map(round).collect()
    }
}
