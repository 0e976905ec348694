//! Printing and exiting, with no standard library.

use core::fmt::{self, Write};

pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        platform::print(text);
        Ok(())
    }
}

pub use platform::exit;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    let _ = writeln!(Console, "{info}");
    exit(1)
}

#[cfg(target_arch = "arm")]
mod platform {
    use cortex_m_semihosting::{debug, hprint};

    pub fn print(text: &str) {
        hprint!("{}", text);
    }

    pub fn exit(status: i32) -> ! {
        debug::exit(if status == 0 { debug::EXIT_SUCCESS } else { debug::EXIT_FAILURE });
        loop {
            cortex_m::asm::wfi();
        }
    }
}

/// From the C library, or from `wasm.js`.
#[cfg(not(target_arch = "arm"))]
mod platform {
    #[cfg_attr(target_arch = "wasm32", link(wasm_import_module = "host"))]
    #[cfg_attr(not(target_arch = "wasm32"), link(name = "c"))]
    unsafe extern "C" {
        fn write(file: i32, bytes: *const u8, length: usize) -> isize;
        pub safe fn exit(status: i32) -> !;
    }

    pub fn print(text: &str) {
        // SAFETY: the pointer and the length are those of a slice.
        unsafe { write(1, text.as_ptr(), text.len()) };
    }
}
