//! One step of a smoother, in the coordinates of the filter's own columns.
//!
//! A filtered state is `mean + columns u`, with independent `u`. Carrying `u` through the next
//! prediction and update writes it as a linear function of the next step's `u`, plus an independent
//! rest. Going back along those functions subtracts no covariance and inverts none, and a direction
//! without variance simply has no weight.

use super::column::{Column, Kernel, Rows};
use super::dense::{self, marginal_noise};
use super::factor::{Correction, Response, Source, absorb, load, triangularise};
use super::normal::Normal;
use crate::model::local::{Factor, FactorOf};
use crate::numeric::matrix::Matrix;
use crate::{Real, SimdLevel};

/// The old coordinates as `offset + columns u`, for the new ones `u`, plus the `rest`.
#[derive(Clone, Copy)]
pub(in crate::kalman) struct Link<T, const D: usize> {
    offset: [T; D],
    columns: Matrix<T, D, D>,
    rest: [(Matrix<T, D, D>, [T; D]); 2],
}

struct Predict<'a, T, const D: usize, const DIFFUSE: bool> {
    link: &'a mut Link<T, D>,
    factor: &'a mut FactorOf<T, D>,
    response: Response<'a, T, D, D>,
}

impl<T: Real, const D: usize, const DIFFUSE: bool> Kernel<T, D, 0> for Predict<'_, T, D, DIFFUSE> {
    type Output = ();

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) {
        let Self { link, factor, response } = self;
        let (mut all, mut carried) = ([[Source::<V, V, T>::none(); D]; 2], [V::zero(); D]);
        let [fresh, old] = &mut all;
        Source::fill(fresh, response.noise);
        response.fill::<V, V, DIFFUSE>(old, factor);
        for k in 0..D {
            old[k].carried = V::zero().unit_at(k);
        }
        triangularise::<T, V, V, D, DIFFUSE>(&mut [fresh, old], (factor, &mut carried));
        link.offset = [T::zero(); D];
        for k in 0..D {
            link.columns[k] = carried[k].store();
            for (rest, source) in link.rest.iter_mut().zip([&old[k], &fresh[k]]) {
                (rest.0[k], rest.1[k]) = (source.carried.store(), source.weight);
            }
        }
    }
}

struct Update<'a, T, const D: usize, const P: usize, const DIFFUSE: bool> {
    link: &'a mut Link<T, D>,
    factor: &'a mut FactorOf<T, D>,
    response: Response<'a, T, P, D>,
    data: (&'a [T; P], &'a [bool; P]),
}

impl<T: Real, const D: usize, const P: usize, const DIFFUSE: bool> Kernel<T, D, P>
    for Update<'_, T, D, P, DIFFUSE>
{
    type Output = Correction<T, D, P>;

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W: Rows<T, P>>(self) -> Self::Output {
        let mut carried = load::<T, V, D, D>(&self.link.columns);
        let (correction, offset) = absorb::<T, V, W, V, D, P, DIFFUSE>(
            self.factor,
            &mut carried,
            self.response,
            self.data,
        );
        self.link.offset.add_scaled(&offset.store(), T::one(), 0);
        for k in 0..D {
            self.link.columns[k] = carried[k].store();
        }
        correction
    }
}

struct Retreat<'a, T, const D: usize, const DIFFUSE: bool>(&'a Link<T, D>, &'a mut Normal<T, D>);

impl<T: Real, const D: usize, const DIFFUSE: bool> Kernel<T, D, 0> for Retreat<'_, T, D, DIFFUSE> {
    type Output = ();

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) {
        let (Self(link, belief), mut all) = (self, [[Source::<V, (), T>::none(); D]; 3]);
        let response = Response { columns: &link.columns, projected: false, noise: &belief.factor };
        response.fill::<V, (), DIFFUSE>(&mut all[0], &belief.factor);
        for (group, (columns, weights)) in all[1..].iter_mut().zip(&link.rest) {
            for k in 0..D {
                (group[k].column, group[k].weight) = (V::load(&columns[k]), weights[k]);
            }
        }
        let (groups, result) = (&mut [all.as_flattened_mut()], (&mut belief.factor, &mut [(); D]));
        triangularise::<T, V, (), D, DIFFUSE>(groups, result);
        belief.mean = combination(link.offset, &link.columns, &belief.mean);
    }
}

#[inline(always)]
fn combination<T: Real, const D: usize>(
    mut sum: [T; D],
    columns: &Matrix<T, D, D>,
    weights: &[T; D],
) -> [T; D] {
    for k in 0..D {
        sum.add_scaled(&columns[k], weights[k], 0);
    }
    sum
}

impl<T: Real, const D: usize> Link<T, D> {
    #[inline(always)]
    pub fn blank() -> Self {
        let zeros = [T::zero(); D];
        Self { offset: zeros, columns: [zeros; D], rest: [([zeros; D], zeros); 2] }
    }

    /// Predicts a factor in place, and links the old coordinates to the predicted ones.
    #[inline(never)]
    pub fn predict<const DIFFUSE: bool>(
        &mut self,
        level: SimdLevel,
        factor: &mut FactorOf<T, D>,
        response: Response<'_, T, D, D>,
    ) {
        Predict::<T, D, DIFFUSE> { link: self, factor, response }.run(level);
    }

    /// Updates that factor, and moves the link on to the updated coordinates.
    #[inline(never)]
    pub fn update<const P: usize, const DIFFUSE: bool>(
        &mut self,
        level: SimdLevel,
        factor: &mut FactorOf<T, D>,
        response: Response<'_, T, P, D>,
        data: (&[T; P], &[bool; P]),
    ) -> Correction<T, D, P> {
        let noise = if data.1.contains(&false) {
            marginal_noise(response.noise, data.1)
        } else {
            *response.noise
        };
        Update::<T, D, P, DIFFUSE> {
            link: self,
            factor,
            response: Response { noise: &noise, ..response },
            data,
        }
        .run(level)
    }

    /// Turns a `belief` about the later coordinates into one about the old ones.
    #[inline(never)]
    pub fn retreat<const DIFFUSE: bool>(&self, level: SimdLevel, belief: &mut Normal<T, D>) {
        Retreat::<T, D, DIFFUSE>(self, belief).run(level);
    }
}

/// What goes through an update beside the factor: a smoother's [`Link`], or nothing.
pub(in crate::kalman) trait Carried<T: Real, const D: usize> {
    fn absorb<const P: usize, const DIFFUSE: bool>(
        &mut self,
        level: SimdLevel,
        factor: &mut FactorOf<T, D>,
        response: Response<'_, T, P, D>,
        data: (&[T; P], &[bool; P]),
    ) -> Correction<T, D, P> {
        dense::update::<T, D, P, DIFFUSE>(level, factor, response, data)
    }

    fn columns(&mut self) -> Option<&mut Matrix<T, D, D>> {
        None
    }
}

impl<T: Real, const D: usize> Carried<T, D> for () {}

impl<T: Real, const D: usize> Carried<T, D> for Link<T, D> {
    fn absorb<const P: usize, const DIFFUSE: bool>(
        &mut self,
        level: SimdLevel,
        factor: &mut FactorOf<T, D>,
        response: Response<'_, T, P, D>,
        data: (&[T; P], &[bool; P]),
    ) -> Correction<T, D, P> {
        self.update::<P, DIFFUSE>(level, factor, response, data)
    }

    fn columns(&mut self) -> Option<&mut Matrix<T, D, D>> {
        Some(&mut self.columns)
    }
}

impl<T: Real, const D: usize> Normal<T, D> {
    /// This belief about the coordinates of a filter's `factor`, as a shift of that filter's mean
    /// and a factor of the states.
    pub(in crate::kalman) fn about<const DIFFUSE: bool>(
        &self,
        factor: &FactorOf<T, D>,
    ) -> ([T; D], FactorOf<T, D>) {
        let response = Response { columns: &factor.columns, projected: false, noise: factor };
        let columns = response.along::<[T; D], DIFFUSE>(&self.factor);
        (
            combination([T::zero(); D], &factor.columns, &self.mean),
            Factor::new(columns, self.factor.pivots),
        )
    }
}
