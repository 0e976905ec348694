//! Starts that the user does not spell out: `Stationary` and `Diffuse`.

use syn::Result;

use super::Scope;
use super::slot::Slot;
use crate::checked::{self, Check, Family, Requirement};
use crate::graph::{Callee, Comparison, Id, Level, Node, Routine, Substitution, Tree};
use crate::linear::{self, Allow, components, submatrix};
use crate::syntax::{Block, Expr, Kind, Place, Role, Source, Stage, Statement};

/// A chain's transitions are written out entry by entry.
const MAX_REGIMES: usize = 32;

pub fn stationary_target(statement: &Statement) -> Option<&Expr> {
    match statement {
        Statement::Assign { target, source: Source::Draw(law) }
            if law.path.is_ident("Stationary") =>
        {
            Some(target)
        }
        _ => None,
    }
}

pub fn stationary_targets(block: &Block) -> Vec<&Expr> {
    block.statements.iter().filter_map(stationary_target).collect()
}

impl Scope {
    /// Draws all the stationary states at once, since they may be correlated.
    pub(super) fn start_stationary(&mut self, init: &Block, step: &checked::Block) -> Result<()> {
        let (targets, mut states) = (stationary_targets(init), vec![]);
        for target in &targets {
            states.extend(self.target(target, false)?.items);
        }
        states.sort_unstable();
        let slot = self.claim(&states, targets[0].place)?;
        let (whole, real): (Vec<_>, Vec<_>) =
            (0..states.len()).partition(|&n| matches!(slot.kinds[n], Kind::Whole(_)));
        if real.iter().any(|&n| slot.kinds[n] != Kind::Real) {
            return Err(slot.place.error("an angle or a rotation cannot start `Stationary`"));
        }
        self.refuse_bounds(&slot, "`Stationary`")?;
        let of = |part: &[usize]| part.iter().map(|&n| states[n]).collect::<Vec<_>>();
        if !whole.is_empty() {
            self.stationary_chain(&slot.part(&whole), &of(&whole), step)?;
        }
        if !real.is_empty() {
            self.stationary_normal(&slot.part(&real), &of(&real), step)?;
        }
        Ok(())
    }

    fn stationary_normal(
        &mut self,
        slot: &Slot,
        states: &[usize],
        step: &checked::Block,
    ) -> Result<()> {
        let (size, outputs): (_, Vec<_>) =
            (states.len(), states.iter().map(|&i| step.outputs[i]).collect());
        let law = linear::law(&mut self.graph, step, &outputs, states, Allow::Nothing).ok();
        let law = law.filter(|law| {
            self.graph.highest_level(&[&law.matrix[..], &law.offset, &law.covariance].concat())
                < Level::Particle
        });
        let law = law.ok_or(slot.place.error(
            "states that start `Stationary` must step linearly, with normal noise, and read no other state",
        ))?;
        let linked = |i, j| {
            [&law.matrix, &law.covariance].iter().any(|m| !self.graph.is_zero(m[i * size + j]))
        };
        for group in components(size, linked) {
            let (slot, count) = (slot.part(&group), group.len());
            let offset: Vec<_> = group.iter().map(|&n| law.offset[n]).collect();
            let [matrix, noise] =
                [&law.matrix, &law.covariance].map(|m| Tree::matrix(&submatrix(m, &group), count));
            let mut arguments = vec![matrix, Tree::vector(&offset), noise];
            // What reads inputs is computed at every step, and is wanted only at the first.
            let varies =
                self.graph.highest_level(&Tree::Array(arguments.clone()).leaves()) == Level::Step;
            let index = if varies {
                self.graph.insert(Node::Time { lag: 0 })
            } else {
                self.graph.literal(0.0)
            };
            arguments.push(Tree::Leaf(index));
            let (vector, square) =
                (Tree::vector(&vec![(); count]), Tree::matrix(&vec![(); count * count], count));
            let layout = Tree::Tuple(vec![vector.clone(), square.clone(), square, vector]);
            let found =
                self.graph.call(Callee::Routine(Routine::Stationary), arguments, layout).leaves();
            self.check(Check {
                stage: Some(Stage::Init),
                quantity: format!("the long-run variance of `{}`", slot.names[0]),
                requirement: Requirement::Settles(found[count]),
            });
            let (covariance, factor) = found[count..].split_at(count * count);
            let values = self.draw_normal(&found[..count], covariance, &slot, None);
            // The library's factor has digits that the rounded covariance has lost.
            if let Some(checked::Draw { moments, .. }) = self.draws.last_mut().filter(|_| count > 1)
            {
                for n in (0..count * count).filter(|n| n / count > n % count) {
                    moments.lower[n] = factor[n];
                }
                moments.pivots = factor[count * count..].into();
            }
            group.iter().zip(values).for_each(|(&n, id)| self.outputs[states[n]] = Some(id));
        }
        Ok(())
    }

    fn stationary_chain(
        &mut self,
        slot: &Slot,
        states: &[usize],
        step: &checked::Block,
    ) -> Result<()> {
        let wholes: Vec<_> =
            self.variables.wholes().into_iter().filter(|(i, _)| states.contains(i)).collect();
        let total = wholes.iter().fold(1usize, |total, (_, count)| total.saturating_mul(*count));
        if total > MAX_REGIMES {
            return Err(slot
                .place
                .error(format!("at most {MAX_REGIMES} regimes can start `Stationary`")));
        }
        let moves = self.transitions(&wholes, total, step, slot.place)?;
        let joint = self.graph.call_array(
            Routine::StationaryChain,
            vec![Tree::matrix(&moves, total)],
            total,
        );
        // Each state is drawn given those before it, whose joint value is `prefix`.
        let (mut prefix, mut block) = (self.graph.literal(0.0), total);
        for (n, &(state, count)) in wholes.iter().enumerate() {
            let [zero, one] = [0.0, 1.0].map(|value| self.graph.literal(value));
            let mut rows = vec![];
            for given in joint.chunks(block) {
                let mut row: Vec<_> =
                    given.chunks(block / count).map(|c| self.graph.sum(c.to_vec())).collect();
                if n > 0 {
                    let sum = self.graph.sum(row.clone());
                    let unreached = self.graph.compare(Comparison::Equal, sum, zero);
                    row[0] = self.graph.select(unreached, one, row[0]);
                }
                rows.push(row);
            }
            let weight = |k: usize| {
                self.graph.choose(prefix, &rows.iter().map(|row| row[k]).collect::<Vec<_>>())
            };
            let weights: Vec<_> = (0..count).map(weight).collect();
            let law = self.categorical(weights);
            let value = self.push_scalar(&law, &slot.part(&[n]), None)?;
            self.outputs[state] = Some(value);
            let radix = self.graph.literal(count as f64);
            (prefix, block) = (self.graph.mul_add(prefix, radix, value), block / count);
        }
        Ok(())
    }

    /// The probability of each move between the joint values of some whole states, row by row.
    fn transitions(
        &mut self,
        wholes: &[(usize, usize)],
        total: usize,
        step: &checked::Block,
        place: Place,
    ) -> Result<Vec<Id>> {
        let states: Vec<_> = wholes.iter().map(|&(state, _)| state).collect();
        let probability = step.regime_probability(&mut self.graph, &states);
        let mut moves = vec![];
        for code in 0..total * total {
            let (mut from, mut to, mut values) =
                (code / total, code % total, Substitution::default());
            for &(state, count) in wholes.iter().rev() {
                let [old, new] = [from, to].map(|code| self.graph.literal((code % count) as f64));
                values.replace(self.graph.insert(Node::State(state)), old);
                values.replace(self.graph.insert(Node::Point(state)), new);
                step.regimes()
                    .filter(|&(_, target)| target == state)
                    .for_each(|(id, _)| values.replace(id, new));
                (from, to) = (from / count, to / count);
            }
            moves.extend(values.apply(&mut self.graph, &[probability]));
        }
        if self.graph.highest_level(&moves) == Level::Particle {
            return Err(place.error(
                "regimes that start `Stationary` may depend only on each other, on parameters and on inputs",
            ));
        }
        Ok(moves)
    }

    /// Only the Kalman filter knows what to do with a flat prior.
    pub(super) fn check_diffuse(&mut self, blocks: [&checked::Block; 3]) -> Result<()> {
        let Some(draw) = blocks[0].draws.iter().find(|draw| draw.family == Family::Diffuse) else {
            return Ok(());
        };
        let states: Vec<_> = (0..self.count(Role::State)).collect();
        let mut is_linear = |block: &checked::Block| {
            linear::law(&mut self.graph, block, &block.outputs, &states, Allow::Nothing).is_ok()
        };
        if blocks.into_iter().all(&mut is_linear)
            && self.variables.is_flat()
            && self.variables.bounds().is_empty()
        {
            return Ok(());
        }
        Err(draw.place.error(
            "a `Diffuse` start needs a linear-Gaussian model of real states, for `kalman_filter`; \
             for other engines, start from a wide `Normal`",
        ))
    }
}
