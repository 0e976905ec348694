//! The filter for C. Its `init` takes the fitted parameters when it is given none.

#![cfg_attr(target_os = "none", no_std)]

statefold::export_c!(@export@);

#[cfg(target_os = "none")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    unsafe extern "C" {
        safe fn abort() -> !;
    }
    abort()
}
