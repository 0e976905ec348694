//! Holding a model to its word that some states are `linear`.

use proc_macro2::Span;
use syn::{Error, Ident, Result};

use super::Scope;
use crate::checked::{Block, Family, Mixed};
use crate::graph::Node;
use crate::linear::{self, Allow, Obstacle};
use crate::syntax::{Kind, Role, Stage};

impl Scope {
    pub(super) fn mixed(&mut self, marked: &[Ident], blocks: [&Block; 3]) -> Result<Option<Mixed>> {
        let has_rotations = self.variables.has_output(Kind::Rotation);
        let has_bounds = !self.variables.bounds().is_empty();
        let Some(first) = marked.first() else {
            // Beside regimes, the other states need no mark.
            let kinds = self.variables.kinds(Role::State);
            let states: Vec<_> = (0..kinds.len()).filter(|&i| kinds[i] == Kind::Real).collect();
            let suits = !self.variables.wholes().is_empty() && !states.is_empty() && !has_rotations;
            return Ok(self
                .laws(&states, Span::call_site(), blocks)
                .ok()
                .filter(|_| suits && !has_bounds));
        };
        let marked: Vec<_> = marked.iter().filter_map(|name| self.variable(name)).collect();
        if let Some(variable) = marked.iter().find(|variable| variable.kind != Kind::Real) {
            return Err(Error::new(variable.name.span(), "only a real state can be `linear`"));
        }
        if has_rotations || has_bounds {
            let advice = match has_rotations {
                true => {
                    "states cannot be `linear` beside a rotation; drop the word, and use `extended_filter`"
                }
                false => {
                    "states cannot be `linear` beside bounded ones; drop the word, and use `particle_filter`"
                }
            };
            return Err(Error::new(first.span(), advice));
        }
        let states: Vec<_> = marked.iter().flat_map(|variable| variable.entries()).collect();
        self.laws(&states, first.span(), blocks).map(Some)
    }

    fn laws(&mut self, states: &[usize], first: Span, blocks: [&Block; 3]) -> Result<Mixed> {
        let mut order: Vec<_> =
            (0..self.count(Role::State)).filter(|i| !states.contains(i)).collect();
        let nonlinear = order.len();
        if nonlinear == 0 || blocks[0].is_diffuse() {
            let advice = "every state is `linear`; drop the word, and use `kalman_filter`";
            return Err(Error::new(first, advice));
        }
        order.extend(states);
        let mut law = |block: &Block| {
            let outputs = match block.stage {
                Stage::Observe => block.outputs.clone(),
                _ => order.iter().map(|&i| block.outputs[i]).collect(),
            };
            linear::law(&mut self.graph, block, &outputs, states, Allow::Nothing).map_err(|obstacle| match obstacle {
                Obstacle::Draw(n) => block.draws[n].place.error(
                    "with `linear` states, every draw must be `Normal` or `MvNormal`, with a spread \
                     that is free of those states, of other draws and of observations",
                ),
                Obstacle::Term(trail) => {
                    let place = trail.iter().find_map(|id| self.places.get(id).copied());
                    place.unwrap_or(first.into()).error(
                        "this term is not linear: `linear` states and this block's draws may only be \
                         added, and scaled by the other states, and `step` may read no observation",
                    )
                }
            })
        };
        let laws = [law(blocks[0])?, law(blocks[1])?, law(blocks[2])?];
        let wholes: Vec<_> = self.variables.wholes().into_iter().map(|(state, _)| state).collect();
        for block in &blocks[..2] {
            let probability = block.regime_probability(&mut self.graph, &wholes);
            let is_hidden = |node: &Node| match *node {
                Node::State(i) => states.contains(&i),
                Node::Drawn { draw, .. } => !matches!(block.draws[draw].family, Family::Regime(_)),
                _ => matches!(node, Node::PreviousObservation(_)),
            };
            if self.graph.reads(&[probability], is_hidden) {
                let advice = "a regime's probabilities may not read a `linear` state, an observation or a real draw";
                return Err(Error::new(first, advice));
            }
        }
        Ok(Mixed { order, nonlinear, laws })
    }
}
