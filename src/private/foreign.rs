//! The types that an `extern fn` may take and return. Matrices go row by row.

use nalgebra::{Point, Quaternion, RealField, Rotation3, SMatrix, SVector, UnitQuaternion};

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a vector of {N}",
    note = "an `extern fn` takes and returns arrays, and nalgebra's vectors and points"
)]
pub trait AsVector<F, const N: usize> {
    fn from_entries(entries: [F; N]) -> Self;
    fn into_entries(self) -> [F; N];
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a {R} x {C} matrix",
    note = "an `extern fn` takes and returns arrays of rows, and nalgebra's matrices"
)]
pub trait AsMatrix<F, const R: usize, const C: usize> {
    fn from_entries(rows: [[F; C]; R]) -> Self;
    fn into_entries(self) -> [[F; C]; R];
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a rotation",
    note = "an `extern fn` takes and returns nalgebra's `UnitQuaternion` and `Rotation3`"
)]
pub trait AsRotation<F> {
    fn from_entries(quaternion: [F; 4]) -> Self;
    fn into_entries(self) -> [F; 4];
}

impl<F, const N: usize> AsVector<F, N> for [F; N] {
    fn from_entries(entries: Self) -> Self {
        entries
    }

    fn into_entries(self) -> Self {
        self
    }
}

impl<F: RealField, const N: usize> AsVector<F, N> for SVector<F, N> {
    fn from_entries(entries: [F; N]) -> Self {
        entries.into()
    }

    fn into_entries(self) -> [F; N] {
        self.into()
    }
}

impl<F: RealField, const N: usize> AsVector<F, N> for Point<F, N> {
    fn from_entries(entries: [F; N]) -> Self {
        entries.into()
    }

    fn into_entries(self) -> [F; N] {
        self.into()
    }
}

impl<F, const R: usize, const C: usize> AsMatrix<F, R, C> for [[F; C]; R] {
    fn from_entries(rows: Self) -> Self {
        rows
    }

    fn into_entries(self) -> Self {
        self
    }
}

impl<F: RealField, const R: usize, const C: usize> AsMatrix<F, R, C> for SMatrix<F, R, C> {
    fn from_entries(rows: [[F; C]; R]) -> Self {
        SMatrix::<F, C, R>::from(rows).transpose()
    }

    fn into_entries(self) -> [[F; C]; R] {
        self.transpose().into()
    }
}

impl<F: RealField> AsRotation<F> for UnitQuaternion<F> {
    fn from_entries([w, i, j, k]: [F; 4]) -> Self {
        Self::new_unchecked(Quaternion::new(w, i, j, k))
    }

    fn into_entries(self) -> [F; 4] {
        let [i, j, k, w] = self.into_inner().coords.into();
        [w, i, j, k]
    }
}

impl<F: RealField> AsRotation<F> for Rotation3<F> {
    fn from_entries(quaternion: [F; 4]) -> Self {
        UnitQuaternion::from_entries(quaternion).to_rotation_matrix()
    }

    fn into_entries(self) -> [F; 4] {
        UnitQuaternion::from_rotation_matrix(&self).into_entries()
    }
}
