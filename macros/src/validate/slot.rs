//! The target of a draw.

use crate::syntax::{Kind, Place, Stage};

/// What a draw is for.
#[derive(Clone)]
pub struct Slot {
    pub place: Place,
    pub targets: Option<Vec<usize>>,
    pub names: Vec<String>,
    pub kinds: Vec<Kind>,
}

impl Slot {
    pub fn local(place: Place, names: Vec<String>) -> Self {
        Self { place, targets: None, kinds: vec![Kind::Real; names.len()], names }
    }

    pub fn part(&self, entries: &[usize]) -> Self {
        Self {
            place: self.place,
            targets: self.targets.as_ref().map(|all| entries.iter().map(|&i| all[i]).collect()),
            names: entries.iter().map(|&i| self.names[i].clone()).collect(),
            kinds: entries.iter().map(|&i| self.kinds[i]).collect(),
        }
    }

    pub fn is_rotation(&self) -> bool {
        self.kinds.contains(&Kind::Rotation)
    }

    pub fn describe(&self, argument: &str, stage: Stage) -> String {
        let mut names = self.names.clone();
        names.dedup();
        format!("the {argument} of `{}` in `{}`", names.join(", "), stage.keyword())
    }
}
