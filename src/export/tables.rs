//! Tables that C owns, and that a filter borrows.

use core::ffi::{c_int, c_void};

use super::shape::{Export, Typed, values};
use super::status::{BAD_SIZE, Fault, list};
use crate::model::Parametric;
use crate::table::{Axis, Table, Values};
use crate::{Error, Real};

/// A declared model that holds tables.
#[diagnostic::on_unimplemented(message = "`{Self}` declares no `table`")]
pub trait Tabled: Parametric {
    const TABLES: &'static [&'static str];

    fn with_tables(values: Self::Parameters, tables: &[Lent]) -> Result<Self, Error>;
}

#[repr(C)]
struct CAxis {
    count: usize,
    knots: *const c_void,
    first: f64,
    last: f64,
}

#[repr(C)]
struct CTable {
    axes: [CAxis; 2],
    values: *const c_void,
    is_float: c_int,
    extrapolates: c_int,
}

/// One of C's tables. It is made only where C has promised that the table outlives the filter.
#[repr(transparent)]
#[expect(missing_debug_implementations, reason = "it holds nothing but C's addresses")]
pub struct Lent(CTable);

impl Lent {
    pub fn table<const N: usize>(&self) -> Result<Table<'static, N>, Error> {
        let reason = "a table's values are null, or they or its knots are misaligned or too many";
        let table = self.checked().map_err(|_| Error::UnsuitableModel { reason })??;
        Ok(if self.0.extrapolates == 0 { table } else { table.extrapolating() })
    }

    fn checked<const N: usize>(&self) -> Result<Result<Table<'static, N>, Error>, Fault> {
        let CTable { axes, values, is_float, .. } = &self.0;
        // SAFETY: C vouches for as many knots and values as the counts say, for the filter's life.
        let numbers = |first, count| unsafe {
            Ok::<Values, Fault>(match is_float {
                0 => list::<f64>(first, count)?.into(),
                _ => list::<f32>(first, count)?.into(),
            })
        };
        let mut own = [0; N].map(|_| Axis::even(0.0, 1.0, 2));
        let mut size = 1usize;
        for (axis, &CAxis { count, knots, first, last }) in own.iter_mut().zip(axes) {
            size = size.checked_mul(count).ok_or(BAD_SIZE)?;
            *axis = match knots.is_null() {
                true => Axis::even(first, last, count),
                false => Axis::knots(numbers(knots, count)?),
            };
        }
        Ok(Table::new(own, numbers(*values, size)?))
    }
}

/// # Safety
///
/// Unless null or misaligned, `tables` points to one of C's tables for each that the model declares.
unsafe fn assemble<M: Tabled>(given: Option<&[f64]>, tables: *const c_void) -> Result<M, Fault> {
    // SAFETY: the caller's promise is the one that this needs.
    let tables = unsafe { list(tables, M::TABLES.len())? };
    Ok(M::with_tables(values::<M>(given)?, tables)?)
}

impl<M: Tabled, F, T: Real, const D: usize, const P: usize, const U: usize>
    Export<Typed<M, F, T, D, P, U>>
{
    pub const fn with_tables(mut self) -> Self {
        (self.shape.tables, self.calls.assemble) = (M::TABLES, assemble::<M>);
        self
    }
}

calls! {
    Tables where [M: Tabled];

    fn init_with_tables(&self, storage: *mut c_void, size: usize, values: *const f64, count: usize, seed: u64, tables: *const c_void) {
        self.start((storage, size), (values, count), seed, tables)
    }
}
