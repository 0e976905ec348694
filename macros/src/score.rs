//! A block's score: the gradient of its log-density by the parameters.

use crate::checked::Block;
use crate::graph::{Callee, Graph, Id, Level, Node, Tree};

/// Every build checks a score's code, used or not, so one with more slopes than this is left out.
const MAX_SLOPES: usize = 1000;

pub struct Score {
    pub log_density: Id,
    /// One for each entry of the parameters.
    pub slopes: Vec<Id>,
}

/// `None` if the block has no density, is too large, or calls code that may take only `f64`.
pub fn derive(graph: &mut Graph, block: &Block, parameters: usize) -> Option<Score> {
    let log_density = block.log_density(graph)?;
    let leaves: Vec<_> = (0..parameters).map(|k| graph.insert(Node::Parameter(k))).collect();
    // What no state affects is otherwise computed in `f64` alone.
    let may_need_doubles = |id: Id| {
        matches!(graph.node(id), Node::Call(Tree::Call(Callee::User(_), _), _))
            && graph.level(id) < Level::Particle
    };
    if graph.reachable(&[log_density]).into_iter().any(may_need_doubles)
        || graph.gradient_size(&[log_density], &leaves) > MAX_SLOPES
    {
        return None;
    }
    let one = graph.literal(1.0);
    Some(Score { log_density, slopes: graph.gradient(&[(log_density, one)], &leaves) })
}
