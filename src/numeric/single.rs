//! `f32` arithmetic for a processor whose doubles are emulated.
//!
//! The maths library computes many `f32` functions in doubles, and its square root in software. So a
//! Cortex-M gets that as an instruction, and the other functions are the lanes'.

#[cfg(not(cortex_m_fpu))]
#[inline(always)]
pub(super) fn sqrt(x: f32) -> f32 {
    num_traits::Float::sqrt(x)
}

/// Stable Rust cannot name a floating-point register as an operand on these targets, so the number
/// passes through an integer one. That is also why there is no fused multiply-add: the moves would cost
/// more than the compiler's own `vmla`.
#[cfg(cortex_m_fpu)]
#[inline(always)]
#[allow(unsafe_code)]
pub(super) fn sqrt(x: f32) -> f32 {
    let mut bits = x.to_bits();
    // SAFETY: the target has these instructions, which touch only the declared registers and the
    // floating-point status flags.
    unsafe {
        core::arch::asm!(
            "vmov s15, {0}", "vsqrt.f32 s15, s15", "vmov {0}, s15",
            inout(reg) bits, out("s15") _, options(pure, nomem, nostack),
        );
    }
    f32::from_bits(bits)
}

/// The methods of `Number` for `f32` that must not reach the maths library. The others have defaults
/// that are built on these.
macro_rules! functions {
    () => {
        #[inline(always)]
        fn sqrt(self) -> Self {
            super::single::sqrt(self)
        }

        #[inline(never)]
        fn sin_cos(self) -> (Self, Self) {
            let (sin, cos) = super::Lanes::<f32, super::Baseline>::splat(self).sin_cos();
            (sin.sum(), cos.sum())
        }

        super::single::functions!(exp ln atan);
    };
    ($($name:ident)*) => {$(
        #[inline(never)]
        fn $name(self) -> Self {
            super::Lanes::<f32, super::Baseline>::splat(self).$name().sum()
        }
    )*};
}
pub(super) use functions;
