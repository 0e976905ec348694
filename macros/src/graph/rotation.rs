//! The algebra of unit quaternions, written out in scalar nodes.

use super::{Graph, Id, Routine, Tree};

/// The scalar part, and then the vector part.
pub type Quaternion = [Id; 4];

/// How a quaternion was made, where that gives a shorter way to its matrix or its slopes.
#[derive(Clone, Copy)]
pub enum Origin {
    Exponential([Id; 3]),
    Inverse(Quaternion),
    Product(Quaternion, Quaternion),
}

impl Graph {
    pub fn cross(&mut self, a: [Id; 3], b: [Id; 3]) -> [Id; 3] {
        [(1, 2), (2, 0), (0, 1)].map(|(i, j)| {
            let (forward, backward) = (self.multiply(a[i], b[j]), self.multiply(a[j], b[i]));
            self.subtract(forward, backward)
        })
    }

    pub fn squared_norm(&mut self, vector: &[Id]) -> Id {
        self.dot(vector.iter().map(|&x| (x, x)))
    }

    /// `cos(θ / 2)` and `sin(θ / 2) / θ`, for a rotation vector.
    pub fn half_angle_parts(&mut self, vector: [Id; 3]) -> [Id; 2] {
        let square = self.squared_norm(&vector);
        let parts = self.call_array(Routine::HalfAngleParts, vec![Tree::Leaf(square)], 2);
        [parts[0], parts[1]]
    }

    pub fn exponential(&mut self, vector: [Id; 3]) -> Quaternion {
        let [scalar, factor] = self.half_angle_parts(vector);
        let [x, y, z] = vector.map(|entry| self.multiply(entry, factor));
        self.note([scalar, x, y, z], Origin::Exponential(vector), &vector)
    }

    /// The shortest rotation vector.
    pub fn logarithm(&mut self, [w, x, y, z]: Quaternion) -> [Id; 3] {
        let factor = self.call_scalar(Routine::LogarithmFactor, vec![Tree::Leaf(w)]);
        [x, y, z].map(|entry| self.multiply(entry, factor))
    }

    pub fn invert(&mut self, rotation @ [w, x, y, z]: Quaternion) -> Quaternion {
        if let Some(&Origin::Inverse(original)) = self.origins.get(&rotation) {
            return original;
        }
        let inverse = [w, self.negate(x), self.negate(y), self.negate(z)];
        self.note(inverse, Origin::Inverse(rotation), &rotation)
    }

    pub fn compose(&mut self, a: Quaternion, b: Quaternion) -> Quaternion {
        let product = self.hamilton(a, b);
        self.note(product, Origin::Product(a, b), [a, b].as_flattened())
    }

    /// Only a quaternion that is newer than its parts gets an origin, so that origins never loop.
    fn note(&mut self, made: Quaternion, origin: Origin, parts: &[Id]) -> Quaternion {
        if made.iter().max() > parts.iter().max() {
            self.origins.entry(made).or_insert(origin);
        }
        made
    }

    /// The product of any two quaternions.
    pub(super) fn hamilton(
        &mut self,
        [w, x, y, z]: Quaternion,
        [v, a, b, c]: Quaternion,
    ) -> Quaternion {
        let (left, right) = ([x, y, z], [a, b, c]);
        let (scalars, inner) = (self.multiply(w, v), self.dot(left.into_iter().zip(right)));
        let cross = self.cross(left, right);
        let [i, j, k] = [0, 1, 2].map(|n| {
            let straight = self.dot([(w, right[n]), (left[n], v)]);
            self.add(straight, cross[n])
        });
        [self.subtract(scalars, inner), i, j, k]
    }

    /// Row by row.
    pub fn rotation_matrix(&mut self, rotation @ [w, x, y, z]: Quaternion) -> [Id; 9] {
        if let Some(&Origin::Inverse(original)) = self.origins.get(&rotation) {
            let matrix = self.rotation_matrix(original);
            return std::array::from_fn(|i| matrix[i % 3 * 3 + i / 3]);
        }
        let (vector, one) = ([x, y, z], self.literal(1.0));
        let twice = vector.map(|entry| self.scale(entry, 2.0));
        std::array::from_fn(|n| {
            let (i, j) = (n / 3, n % 3);
            if i == j {
                let rest = self.dot((0..3).filter(|&k| k != i).map(|k| (twice[k], vector[k])));
                return self.subtract(one, rest);
            }
            let even = self.multiply(twice[i.min(j)], vector[i.max(j)]);
            let odd = self.multiply(twice[3 - i - j], w);
            if (i + 1) % 3 == j { self.subtract(even, odd) } else { self.add(even, odd) }
        })
    }
}
