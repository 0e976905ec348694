//! Scalars, vectors and matrices of graph nodes.

use syn::Result;

use crate::graph::{Id, Quaternion, Tree};
use crate::syntax::{Place, Shape, Subscript};

#[derive(Clone)]
pub struct Value<Item = Id> {
    pub shape: Shape,
    /// Row by row.
    pub items: Vec<Item>,
}

impl<Item: Copy> Value<Item> {
    pub fn scalar(item: Item) -> Self {
        Self { shape: Shape::Scalar, items: vec![item] }
    }

    pub fn vector(items: Vec<Item>) -> Self {
        Self { shape: Shape::Vector(items.len()), items }
    }

    pub fn build(shape: Shape, item: impl FnMut(usize) -> Item) -> Self {
        Self { shape, items: (0..shape.len()).map(item).collect() }
    }

    /// The `i`th entry; a scalar stands for every entry.
    pub fn at(&self, i: usize) -> Item {
        self.items[if self.shape == Shape::Scalar { 0 } else { i }]
    }

    pub fn tree(&self) -> Tree<Item> {
        match self.shape {
            Shape::Scalar => Tree::Leaf(self.items[0]),
            Shape::Vector(_) | Shape::Rotation => Tree::vector(&self.items),
            Shape::Matrix(_, columns) => Tree::matrix(&self.items, columns),
        }
    }

    pub fn expect(self, shape: Shape, place: Place) -> Result<Self> {
        if self.shape == shape {
            Ok(self)
        } else {
            Err(place.error(format!("expected {shape}, found {}", self.shape)))
        }
    }

    /// Like `expect`, but a scalar fills any shape.
    pub fn broadcast(self, shape: Shape, place: Place) -> Result<Self> {
        if self.shape == Shape::Scalar {
            Ok(Self::build(shape, |_| self.items[0]))
        } else {
            self.expect(shape, place)
        }
    }

    pub fn index(&self, subscript: Subscript, place: Place) -> Result<Self> {
        let (length, stride) = match self.shape {
            Shape::Scalar => return Err(place.error("a scalar cannot be indexed")),
            Shape::Rotation => {
                return Err(place.error("a rotation cannot be indexed; see `.scaled_axis()`"));
            }
            Shape::Vector(length) => (length, 1),
            Shape::Matrix(rows, columns) => (rows, columns),
        };
        let (start, end) = match subscript {
            Subscript::At(i) => (i, i.saturating_add(1)),
            Subscript::Range(start, end) => (start, end),
        };
        if start >= end || end > length {
            return Err(place.error(format!(
                "this index is out of range for {}; indices start at 0",
                self.shape
            )));
        }
        let shape = match (self.shape, subscript) {
            (Shape::Matrix(..), Subscript::At(_)) => Shape::Vector(stride),
            (Shape::Matrix(..), Subscript::Range(..)) => Shape::Matrix(end - start, stride),
            (_, Subscript::At(_)) => Shape::Scalar,
            (_, Subscript::Range(..)) => Shape::Vector(end - start),
        };
        Ok(Self { shape, items: self.items[start * stride..end * stride].to_vec() })
    }
}

impl Value {
    pub fn rotation(quaternion: Quaternion) -> Self {
        Self { shape: Shape::Rotation, items: quaternion.into() }
    }

    /// The entries, if the value has this `shape`, which must have `N` of them.
    pub fn array<const N: usize>(self, shape: Shape, place: Place) -> Result<[Id; N]> {
        let value = self.expect(shape, place)?;
        Ok(std::array::from_fn(|i| value.items[i]))
    }

    /// Combines two values entry by entry; `None` if their shapes differ and neither is a scalar.
    pub fn zip(&self, other: &Self, mut combine: impl FnMut(Id, Id) -> Id) -> Option<Self> {
        let shape = if self.shape == Shape::Scalar { other.shape } else { self.shape };
        (other.shape == shape || other.shape == Shape::Scalar)
            .then(|| Self::build(shape, |i| combine(self.at(i), other.at(i))))
    }

    pub fn map(&self, mut apply: impl FnMut(Id) -> Id) -> Self {
        Self::build(self.shape, |i| apply(self.items[i]))
    }
}
