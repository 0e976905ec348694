//! What the header must know of a filter.

/// The name and the first index of each state, observation, input and parameter.
pub type Names = [&'static [(&'static str, usize)]; 4];

#[derive(Debug)]
pub(super) struct Shape {
    pub name: &'static str,
    pub names: Names,
    pub sizes: [usize; 4],
    pub is_double: bool,
    pub bytes: usize,
    pub alignment: usize,
}
