//! What reads each input, so that one which only a missing reading uses may be missing too.

use std::collections::BTreeSet;
use std::ops::Bound;

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;

use super::code::float;
use crate::checked::{Block, Model, Range, Requirement, Variable};
use crate::graph::{Id, Node};
use crate::syntax::{Kind, Role, Shape};

/// An `InputUse` for each entry of the inputs.
pub fn input_uses(model: &Model) -> TokenStream {
    if model.inputs == 0 {
        return quote!(&[]);
    }
    let [starting, driving] =
        [&model.init, &model.step].map(|block| inputs_behind(model, block, &block.roots()));
    let readings = &model.observe.outputs;
    let read: Vec<_> =
        readings.iter().map(|&y| inputs_behind(model, &model.observe, &[y])).collect();
    // A missing reading that the transition reads is drawn, which takes its inputs.
    let draws_missing = model.graph.contains(|node| matches!(node, Node::PreviousObservation(_)));
    let entries =
        model.variables.of(Role::Input).flat_map(|own| own.entries().map(move |k| (own, k)));
    let uses = entries.map(|(variable, k)| {
        let subscript = match variable.kind {
            Kind::Rotation => String::new(),
            _ => variable.shape.subscript(k - variable.start),
        };
        let quantity = format!("input `{}{subscript}`", variable.name.unraw());
        let readers: Vec<_> = (0..read.len()).filter(|&p| read[p].contains(&k)).collect();
        let starts = starting.contains(&k);
        let drives = driving.contains(&k) || draws_missing && !readers.is_empty();
        let declared = ranges(model, k).find(|&(_, is_declared)| is_declared);
        let declared = declared.map_or(Range::FINITE, |(range, _)| range);
        let (bounds, expected) = (super::bounds(declared), declared.to_string());
        let stand_in = float(stand_in(model, variable, k));
        quote!(::statefold::model::InputUse {
            quantity: #quantity,
            bounds: (#bounds.lower, #bounds.upper),
            expected: #expected,
            starts: #starts,
            drives: #drives,
            readers: &[#(#readers),*],
            stand_in: #stand_in,
        })
    });
    quote!(&[#(#uses),*])
}

/// The inputs that some nodes of a block depend on, also through the laws of its draws.
fn inputs_behind(model: &Model, block: &Block, roots: &[Id]) -> BTreeSet<usize> {
    let graph = &model.graph;
    let operands = |id| match *graph.node(id) {
        Node::Drawn { stage, draw, .. } if stage == block.stage => block.draws[draw].law.leaves(),
        ref node => node.operands(),
    };
    let input = |id| if let Node::Input(k) = *graph.node(id) { Some(k) } else { None };
    graph.walk(roots, operands).into_iter().filter_map(input).collect()
}

/// Each range that an input must be in, and whether its declaration asks for that, or a law.
fn ranges(model: &Model, k: usize) -> impl Iterator<Item = (Range, bool)> {
    model.checks.iter().filter_map(move |check| match check.requirement {
        Requirement::Within(id, range) if *model.graph.node(id) == Node::Input(k) => {
            Some((range, check.stage.is_none()))
        }
        _ => None,
    })
}

/// A value that passes the model's checks. Entries differ and rise, which keeps a range or a
/// bearing away from its singular point, and a lower limit below an upper one.
fn stand_in(model: &Model, variable: &Variable, k: usize) -> f64 {
    let is_count = |requirement: &Requirement| matches!(*requirement, Requirement::Count(id) if *model.graph.node(id) == Node::Input(k));
    let entry = k - variable.start;
    let preferred = match (variable.kind, variable.shape) {
        (Kind::Whole(_), _) => return 0.0,
        _ if model.checks.iter().any(|check| is_count(&check.requirement)) => None,
        // It may be a covariance.
        (_, Shape::Matrix(rows, columns)) if rows == columns => {
            Some(if entry / columns == entry % columns { 0.9 } else { 0.1 })
        }
        _ => Some(0.5 + 0.4 * (k + 1) as f64 / (model.inputs + 1) as f64),
    };
    let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
    for (Range(lower, upper), _) in ranges(model, k) {
        if let Bound::Included(end) | Bound::Excluded(end) = lower {
            low = low.max(end);
        }
        if let Bound::Included(end) | Bound::Excluded(end) = upper {
            high = high.min(end);
        }
    }
    match preferred {
        None => (low.floor() + 1.0).max(1.0).min(high.floor()),
        Some(share) if low < share && share < high => share,
        Some(share) if low.is_finite() && high.is_finite() => low + share * (high - low),
        Some(share) if low.is_finite() => low + share * low.abs(),
        Some(share) => high - share * high.abs().max(1.0),
    }
}
