//! What an export is made of: how to build its filter, and what the header must know of it.

use core::ffi::c_void;
use core::fmt;
use core::mem::MaybeUninit;

use super::status::Fault;
use super::storage::{self, Status};
use crate::error::check_length;
use crate::model::{Array, Estimate, Filter, Parametric};
use crate::{Error, Real};

/// The name and the first index of each state, observation, input and parameter.
pub type Names = [&'static [(&'static str, usize)]; 4];

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub name: &'static str,
    pub names: Names,
    pub sizes: [usize; 4],
    pub tables: &'static [&'static str],
    pub regimes: usize,
    pub is_double: bool,
    pub bytes: usize,
    pub alignment: usize,
}

/// Builds a filter in its place, from a model and a seed.
type Build<M, F> = for<'a> fn(M, u64, &'a mut MaybeUninit<F>) -> Result<&'a mut F, Error>;

/// Builds a model from the parameters that C gave, if any, and from C's list of tables.
type Assemble<M> = unsafe fn(Option<&[f64]>, *const c_void) -> Result<M, Fault>;

/// The engines' `smoother` belongs to no trait, so the macro supplies the call.
type Smooth<F, T, const D: usize, const P: usize, const U: usize> =
    fn(F, &[[T; P]], &[[T; U]], &mut [Estimate<T, D>]) -> Result<f64, Error>;

/// Likewise their `likelihood_gradient`. It gives the log-likelihood, and shows its slopes to the closure.
type Differentiate<F, T, const P: usize, const U: usize> =
    fn(&F, &[[T; P]], &[[T; U]], &mut dyn FnMut(&[f64])) -> Result<f64, Error>;

/// The macro hides `C` behind the traits of the calls, so that its user never writes a filter's type.
#[derive(Clone, Copy)]
pub struct Export<C> {
    pub(super) shape: Shape,
    pub calls: C,
}

impl<C> fmt::Debug for Export<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shape.fmt(f)
    }
}

/// `M` is `()` if C gives no parameters.
#[derive(Debug)]
pub struct Typed<M, F, T: Real, const D: usize, const P: usize, const U: usize> {
    pub(super) tag: u64,
    parameters: usize,
    pub(super) assemble: Assemble<M>,
    build: Build<M, F>,
    /// Whether `build` writes to its place before it knows that it will succeed.
    overwrites: bool,
    pub(super) smooth: Option<Smooth<F, T, D, P, U>>,
    pub(super) differentiate: Option<Differentiate<F, T, P, U>>,
}

impl<M, F, T: Real, const D: usize, const P: usize, const U: usize> Copy
    for Typed<M, F, T, D, P, U>
{
}

impl<M, F, T: Real, const D: usize, const P: usize, const U: usize> Clone
    for Typed<M, F, T, D, P, U>
{
    fn clone(&self) -> Self {
        *self
    }
}

/// The given parameters, or else the defaults.
pub(super) fn values<M: Parametric>(given: Option<&[f64]>) -> Result<M::Parameters, Error> {
    let mut values = M::Parameters::repeat(0.0);
    for (i, (value, parameter)) in values.as_mut().iter_mut().zip(M::PARAMETERS).enumerate() {
        let missing =
            Error::out_of_range(parameter.name, f64::NAN, "given, since it has no default");
        *value = given.map_or(parameter.default, |given| given.get(i).copied()).ok_or(missing)?;
    }
    Ok(values)
}

impl<F: Filter<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Export<Typed<(), F, T, D, P, U>>
{
    pub const fn fixed(name: &'static str, build: Build<(), F>) -> Self {
        Self::new(name, ([&[]; 4], 0), |_, _| Ok(()), build, false)
    }
}

impl<M, F: Filter<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Export<Typed<M, F, T, D, P, U>>
{
    pub const fn of_model(name: &'static str, overwrites: bool, build: Build<M, F>) -> Self
    where
        M: Parametric,
    {
        let assemble: Assemble<M> = |given, _| Ok(M::from_parameters(values::<M>(given)?)?);
        Self::new(name, (M::__NAMES, M::PARAMETERS.len()), assemble, build, overwrites)
    }

    const fn new(
        name: &'static str,
        (names, parameters): (Names, usize),
        assemble: Assemble<M>,
        build: Build<M, F>,
        overwrites: bool,
    ) -> Self {
        let (mut tag, mut i) = (0x5f01_d57a_7e00_0002u64, 0);
        while i < name.len() {
            (tag, i) = ((tag ^ name.as_bytes()[i] as u64).wrapping_mul(0x0100_0000_01b3), i + 1);
        }
        let shape = Shape {
            name,
            names,
            sizes: [D, P, U, parameters],
            tables: &[],
            regimes: 0,
            is_double: size_of::<T>() == 8,
            bytes: storage::bytes::<F>(),
            alignment: align_of::<Status>(),
        };
        let (smooth, differentiate) = (None, None);
        let calls = Typed { tag, parameters, assemble, build, overwrites, smooth, differentiate };
        Self { shape, calls }
    }

    pub const fn with_smoother(mut self, smooth: Smooth<F, T, D, P, U>) -> Self {
        self.calls.smooth = Some(smooth);
        self
    }

    pub const fn with_gradient(mut self, differentiate: Differentiate<F, T, P, U>) -> Self {
        self.calls.differentiate = Some(differentiate);
        self
    }
}

impl<M, F, T: Real, const D: usize, const P: usize, const U: usize> Typed<M, F, T, D, P, U> {
    /// # Safety
    ///
    /// `values` points to `count` numbers, and `tables` to the model's tables, if it has any.
    pub(super) unsafe fn model(
        &self,
        (values, count): (*const f64, usize),
        tables: *const c_void,
    ) -> Result<M, Fault> {
        if count > 0 {
            super::status::checked::<f64>(values.cast())?;
            check_length("the list of parameters", self.parameters, count)?;
        }
        // SAFETY: the caller's promise is the one that these need.
        unsafe {
            let values = super::status::list(values.cast(), count)?;
            (self.assemble)((count > 0).then_some(values), tables)
        }
    }

    fn build_in(&self, model: M, seed: u64, place: &mut MaybeUninit<F>) -> Result<(), Error> {
        let address = place.as_mut_ptr();
        // A reference to the place itself is the proof that it now holds a filter.
        assert!(core::ptr::eq((self.build)(model, seed, place)?, address));
        Ok(())
    }

    #[cfg(feature = "alloc")]
    pub(super) fn filter(&self, model: M, seed: u64) -> Result<F, Error> {
        let mut place = MaybeUninit::uninit();
        self.build_in(model, seed, &mut place)?;
        // SAFETY: `build_in` has filled it.
        Ok(unsafe { place.assume_init() })
    }

    /// # Safety
    ///
    /// As for [`model`](Self::model), and `storage` points to `size` bytes.
    pub(super) unsafe fn start(
        &self,
        (storage, size): (*mut c_void, usize),
        values: (*const f64, usize),
        seed: u64,
        tables: *const c_void,
    ) -> super::Code {
        let status = match super::status::checked::<Status>(storage) {
            Ok(status) => (self.tag, status),
            Err(code) => return code,
        };
        // SAFETY: the storage is aligned, and is written only as far as `size` allows.
        unsafe {
            if let Err(error) = check_length("the storage", storage::bytes::<F>(), size) {
                let has_room = size >= size_of::<Status>();
                let fault = Fault::from(error);
                return if has_room { storage::refuse(status, fault) } else { fault.code() };
            }
            let mut model = None;
            let assembled = super::status::guarded(|| {
                model = Some(self.model(values, tables)?);
                Ok(())
            });
            // Bad parameters overwrite nothing.
            storage::init(status, tables, self.overwrites && model.is_some(), |place| {
                assembled?;
                Ok(self.build_in(model.expect("it was assembled"), seed, place)?)
            })
        }
    }

    /// Lends out the filter, if the storage holds one.
    ///
    /// # Safety
    ///
    /// Unless null or misaligned, `storage` points to a filter's storage that no other thread uses.
    #[inline(always)]
    pub(super) unsafe fn with_filter(
        &self,
        storage: *mut c_void,
        work: impl FnOnce(&mut F) -> Result<(), Fault>,
    ) -> super::Code {
        // SAFETY: the tag is this export's own.
        unsafe { storage::lend(self.tag, storage, |filter, _| work(filter)) }
    }
}
