//! Array lengths carried by associated types, which keeps them out of the engines' type parameters.

use core::fmt::Debug;

use crate::Real;
use crate::numeric::sealed::Sealed;

/// `[T; N]`, for any `N`.
pub trait Array:
    Sealed + Copy + Debug + Send + Sync + AsRef<[Self::Item]> + AsMut<[Self::Item]> + 'static
{
    /// `T`
    type Item: Copy + Debug;
    /// `[E; N]`
    type Of<E: Clone + Debug>: Clone + Debug + AsRef<[E]> + AsMut<[E]>;
    /// `N`
    const LEN: usize;

    /// `value`, `N` times.
    fn repeat(value: Self::Item) -> Self;

    /// An array of the same length, with `element(i)` at `i`.
    fn build<E: Clone + Debug>(element: impl FnMut(usize) -> E) -> Self::Of<E>;

    /// The same with one `element`, which needs no copy on the stack.
    #[doc(hidden)]
    fn filled<E: Copy + Debug>(element: E) -> Self::Of<E>;
}

/// An array of `E` as long as the array `A`.
pub type Of<A, E> = <A as Array>::Of<E>;

impl<T, const N: usize> Sealed for [T; N] {}

impl<T: Copy + Debug + Send + Sync + 'static, const N: usize> Array for [T; N] {
    type Item = T;
    type Of<E: Clone + Debug> = [E; N];
    const LEN: usize = N;

    #[inline(always)]
    fn repeat(value: T) -> Self {
        [value; N]
    }

    #[inline(always)]
    fn build<E: Clone + Debug>(element: impl FnMut(usize) -> E) -> [E; N] {
        core::array::from_fn(element)
    }

    #[inline(always)]
    fn filled<E: Copy + Debug>(element: E) -> [E; N] {
        [element; N]
    }
}

/// The input array of a model without inputs.
#[diagnostic::on_unimplemented(
    message = "this model has inputs, but the call gives none",
    label = "call the `_with` form of this method, and pass the inputs"
)]
pub trait NoInputs: Array {
    /// The inputs of `steps` steps, which take no memory.
    fn none(steps: usize) -> &'static [Self];
}

impl<T: Real> NoInputs for [T; 0] {
    #[inline(always)]
    fn none(steps: usize) -> &'static [Self] {
        let endless: &[Self; usize::MAX] = const { &[[]; usize::MAX] };
        &endless[..steps]
    }
}

/// With only one implementation, the compiler would assume it and blame the model's type instead.
#[doc(hidden)]
#[diagnostic::do_not_recommend]
impl<T: Real> NoInputs for [T; usize::MAX] {
    fn none(_: usize) -> &'static [Self] {
        &[]
    }
}
