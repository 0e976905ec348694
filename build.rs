//! Names the facts about the target that stable Rust's `cfg` cannot see.

use std::env::var;

fn main() {
    let [target, arch, features] = ["TARGET", "CARGO_CFG_TARGET_ARCH", "CARGO_CFG_TARGET_FEATURE"]
        .map(|key| var(key).unwrap_or_default());
    let has = |feature| features.split(',').any(|own| own == feature);
    let has_vectors = match &*arch {
        "x86" | "x86_64" => has("sse2"),
        "aarch64" => has("neon"),
        "wasm32" => has("simd128"),
        _ => false,
    };
    let is_cortex_m = ["thumbv6m", "thumbv7m", "thumbv7em", "thumbv8m"]
        .iter()
        .any(|name| target.starts_with(name));
    let is_small_riscv = target.starts_with("riscv32i") || target.starts_with("riscv32e");

    let facts = [
        // A lane is one float.
        ("scalar_kernels", !has_vectors),
        // Doubles are emulated, so an `f32` step avoids them.
        ("soft_doubles", is_cortex_m || is_small_riscv || arch == "xtensa"),
        // Every floating-point unit of a Cortex-M has `vsqrt.f32`.
        ("cortex_m_fpu", is_cortex_m && target.ends_with("hf")),
        // The checkout's own tests compile each kernel once, which halves their build.
        (
            "avx2_only",
            var("STATEFOLD_TEST_LEVEL").is_ok_and(|level| level == "avx2")
                && is_local_test(&target),
        ),
    ];
    for (name, holds) in facts {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if holds {
            println!("cargo::rustc-cfg={name}");
        }
    }
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=STATEFOLD_TEST_LEVEL");
}

/// Whether this is a debug profile for the machine at hand, and that has AVX2.
fn is_local_test(_target: &str) -> bool {
    #[cfg(target_arch = "x86_64")]
    if var("PROFILE").is_ok_and(|profile| profile == "debug")
        && var("HOST").is_ok_and(|host| host == _target)
    {
        return is_x86_feature_detected!("avx2");
    }
    false
}
