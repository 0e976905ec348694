//! Bundles of numbers that an engine can take apart into columns.

use core::fmt::Debug;
use core::mem::MaybeUninit;

use crate::numeric::place::{Blank, each_in, part_in};
use crate::numeric::sealed::Sealed;
use crate::{Number, Real};

/// The shape of a bundle of numbers: `f64` or `f32`, an array of layouts, or a tuple of up to three.
///
/// [`With`] gives the same shape with another [`Number`] in each place. So
/// `With<([f64; 2], f64), S>` is `([S; 2], S)`.
pub trait Layout: Sealed + Clone + Debug + 'static {
    /// This shape, made of `S`.
    type With<S: Number>: Copy + Debug;

    /// How many numbers it holds.
    #[doc(hidden)]
    const COUNT: usize;
    #[doc(hidden)]
    type Columns<C: Clone + Debug + Default>: Clone + Debug;
    #[doc(hidden)]
    fn columns_in<C: Clone + Debug + Default + Blank>(
        place: &mut MaybeUninit<Self::Columns<C>>,
    ) -> &mut Self::Columns<C>;
    #[doc(hidden)]
    fn zeros<S: Number>() -> Self::With<S>;
    #[doc(hidden)]
    fn zip<S: Number, R: Number>(
        value: &mut Self::With<S>,
        other: &Self::With<R>,
        visit: &mut impl FnMut(&mut S, &R),
    );
    #[doc(hidden)]
    fn read<S: Number, C: Clone + Debug + Default>(
        value: &mut Self::With<S>,
        columns: &Self::Columns<C>,
        visit: &mut impl FnMut(&mut S, &C),
    );
    #[doc(hidden)]
    fn write<S: Number, C: Clone + Debug + Default>(
        columns: &mut Self::Columns<C>,
        value: &Self::With<S>,
        visit: &mut impl FnMut(&mut C, &S),
    );
}

/// The [`Layout`] `L`, made of `S`.
pub type With<L, S> = <L as Layout>::With<S>;

/// Writes the three visitors of a layout from one body, in which `$walk` is the visitor's own name.
macro_rules! visitors {
    (|$a:ident, $b:ident, $visit:ident, $walk:ident| $body:block) => {
        visitors!(@one zip<S, R: Number>($a: With<S>, $b: With<R>, $visit: S, R) $walk $body);
        visitors!(@one read<S, C: Clone + Debug + Default>($a: With<S>, $b: Columns<C>, $visit: S, C) $walk $body);
        visitors!(@one write<S, C: Clone + Debug + Default>($a: Columns<C>, $b: With<S>, $visit: C, S) $walk $body);
    };
    (@one $name:ident<S, $other:ident: $bound:ident $(+ $bounds:ident)*>
        ($a:ident: $left:ident<$l:ident>, $b:ident: $right:ident<$r:ident>, $visit:ident: $x:ident, $y:ident)
        $walk:ident $body:block
    ) => {
        #[inline(always)]
        fn $name<S: Number, $other: $bound $(+ $bounds)*>(
            $a: &mut Self::$left<$l>,
            $b: &Self::$right<$r>,
            $visit: &mut impl FnMut(&mut $x, &$y),
        ) {
            #[allow(unused_macros)]
            macro_rules! $walk {
                ($part:ty, $first:expr, $second:expr) => {
                    <$part as $crate::model::Layout>::$name::<S, $other>(&mut $first, &$second, $visit)
                };
            }
            $body
        }
    };
}
pub(crate) use visitors;

impl<T: Real> Layout for T {
    type With<S: Number> = S;
    const COUNT: usize = 1;
    type Columns<C: Clone + Debug + Default> = C;

    #[inline(always)]
    fn columns_in<C: Clone + Debug + Default + Blank>(place: &mut MaybeUninit<C>) -> &mut C {
        C::blank_in(place)
    }

    #[inline(always)]
    fn zeros<S: Number>() -> S {
        S::of(0.0)
    }

    visitors!(|a, b, visit, walk| { visit(a, b) });
}

impl<L: Layout, const N: usize> Layout for [L; N] {
    type With<S: Number> = [L::With<S>; N];
    const COUNT: usize = N * L::COUNT;
    type Columns<C: Clone + Debug + Default> = [L::Columns<C>; N];

    #[inline(always)]
    fn columns_in<C: Clone + Debug + Default + Blank>(
        place: &mut MaybeUninit<Self::Columns<C>>,
    ) -> &mut Self::Columns<C> {
        each_in(place, L::columns_in::<C>)
    }

    #[inline(always)]
    fn zeros<S: Number>() -> Self::With<S> {
        [L::zeros(); N]
    }

    visitors!(|a, b, visit, walk| {
        for i in 0..N {
            walk!(L, a[i], b[i]);
        }
    });
}

macro_rules! impl_tuple {
    ($($part:ident $place:tt),*) => {
        impl<$($part),*> Sealed for ($($part),*) {}

        impl<$($part: Layout),*> Layout for ($($part),*) {
            type With<S: Number> = ($($part::With<S>),*);
            const COUNT: usize = 0 $(+ $part::COUNT)*;
            type Columns<C: Clone + Debug + Default> = ($($part::Columns<C>),*);

            #[inline(always)]
            #[allow(unsafe_code)]
            fn columns_in<C: Clone + Debug + Default + Blank>(
                place: &mut MaybeUninit<Self::Columns<C>>,
            ) -> &mut Self::Columns<C> {
                // SAFETY: each field lies within the place, which is borrowed exclusively, and
                // `part_in` has initialised them all before it is read.
                unsafe {
                    let whole = place.as_mut_ptr();
                    $(part_in(&raw mut (*whole).$place, $part::columns_in::<C>);)*
                    place.assume_init_mut()
                }
            }

            #[inline(always)]
            fn zeros<S: Number>() -> Self::With<S> {
                ($($part::zeros()),*)
            }

            visitors!(|a, b, visit, walk| { $(walk!($part, a.$place, b.$place);)* });
        }
    };
}
impl_tuple!(X 0, Y 1);
impl_tuple!(X 0, Y 1, Z 2);

// These take their visitor by value, the one place where a closure can be marked for inlining.

#[inline(always)]
pub(crate) fn zip<L: Layout, S: Number>(
    value: &mut With<L, S>,
    other: &With<L, S>,
    mut visit: impl FnMut(&mut S, &S),
) {
    L::zip(value, other, &mut visit);
}

#[inline(always)]
pub(crate) fn read<L: Layout, S: Number, C: Clone + Debug + Default>(
    value: &mut With<L, S>,
    columns: &L::Columns<C>,
    mut visit: impl FnMut(&mut S, &C),
) {
    L::read(value, columns, &mut visit);
}

#[inline(always)]
pub(crate) fn write<L: Layout, S: Number, C: Clone + Debug + Default>(
    columns: &mut L::Columns<C>,
    value: &With<L, S>,
    mut visit: impl FnMut(&mut C, &S),
) {
    L::write(columns, value, &mut visit);
}

/// Visits each number in turn, with its position.
#[cfg(feature = "alloc")]
#[inline(always)]
pub(crate) fn each<L: Layout, S: Number>(
    value: &mut With<L, S>,
    mut visit: impl FnMut(usize, &mut S),
) {
    let mut position = 0;
    zip::<L, S>(
        value,
        &L::zeros(),
        #[inline(always)]
        |number, _| {
            visit(position, number);
            position += 1;
        },
    );
}

/// [`Number::select`], for a whole bundle.
#[inline(always)]
pub(crate) fn select<L: Layout, S: Number>(
    condition: S::Mask,
    then: &With<L, S>,
    mut otherwise: With<L, S>,
) -> With<L, S> {
    zip::<L, S>(
        &mut otherwise,
        then,
        #[inline(always)]
        |otherwise, &then| *otherwise = S::select(condition, then, *otherwise),
    );
    otherwise
}
