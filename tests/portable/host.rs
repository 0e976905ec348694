//! The shared results at each level of the host, as a program outside the checkout.

#[path = "src/agreement.rs"]
mod agreement;

fn main() {
    for level in statefold::SimdLevel::available() {
        let mut lines = String::new();
        agreement::run(level, &mut lines);
        print!("level {level}\n{lines}");
    }
}
