//! `statefold header`: the C headers that `export_c!` left in a library.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::{Result, output};

const OPENING: &str = "/* The filter ";
const SEQUEL: &str = ", as exported by statefold";

#[derive(clap::Args)]
pub struct Options {
    /// A static or shared library, built for any target
    library: PathBuf,
    /// Where to write NAME.h for each export
    #[arg(long, default_value = ".")]
    folder: PathBuf,
}

/// Each header by its export's name. A header is a string that ends with a zero.
fn headers(library: &[u8]) -> BTreeMap<&str, &str> {
    let header = |string| {
        let string: &[u8] = string;
        let start = string.windows(OPENING.len()).position(|own| own == OPENING.as_bytes())?;
        let text = str::from_utf8(&string[start..]).ok()?;
        let name = text[OPENING.len()..].split_once(SEQUEL)?.0;
        // The template has `@` for a name, and a library's metadata may hold it too.
        let is_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        (is_name && text.ends_with("#endif\n")).then_some((name, text))
    };
    library.split(|&byte| byte == 0).filter_map(header).collect()
}

pub fn run(Options { library, folder }: &Options) -> Result {
    let named = |error| format!("{}: {error}", library.display());
    let bytes = std::fs::read(library).map_err(|error| named(error.to_string()))?;
    let headers = headers(&bytes);
    if headers.is_empty() {
        return Err(named("it holds no filter; export one with `export_c!`".into()).into());
    }
    for (name, text) in headers {
        let path = folder.join(format!("{name}.h"));
        output::overwrite_whole(&path, text)?;
        output::say(format_args!("wrote {}", path.display()));
    }
    Ok(())
}
