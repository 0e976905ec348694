//! Messages, progress bars, CSV on stdout, and files that are written whole or not at all.

use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use statefold::model::Progress;

use crate::Result;

/// Text from a file, without the characters that would steer a terminal or break an SVG.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') { ' ' } else { c })
        .collect()
}

/// A line on stderr. Nothing can be done if that is closed.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// As in "1 row" and "2 rows".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Draws only on a terminal, and clears itself when dropped.
pub fn progress(task: &'static str) -> impl FnMut(Progress) {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {elapsed}")
        .unwrap_or(ProgressStyle::default_bar());
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(task)
        .with_finish(ProgressFinish::AndClear);
    move |progress| {
        bar.set_length(progress.total as u64);
        bar.set_position(progress.done as u64);
    }
}

/// CSV on stdout. Its errors stay `io::Error`s, so that a closed pipe can be told.
pub struct Rows<W: Write = io::StdoutLock<'static>>(csv::Writer<W>);

impl Rows {
    pub fn new<'a>(header: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let writer =
            csv::WriterBuilder::new().buffer_capacity(1 << 16).from_writer(io::stdout().lock());
        let mut rows = Self(writer);
        header.into_iter().try_for_each(|name| rows.text(name))?;
        rows.end().map(|()| rows)
    }
}

impl Rows<Vec<u8>> {
    pub fn in_memory() -> Self {
        Self(csv::Writer::from_writer(vec![]))
    }

    /// The rows since the last call.
    pub fn take(&mut self) -> Result<Vec<u8>> {
        Ok(std::mem::replace(self, Self::in_memory())
            .0
            .into_inner()
            .map_err(|error| error.into_error())?)
    }
}

impl<W: Write> Rows<W> {
    pub fn text(&mut self, cell: &str) -> Result {
        self.0.write_field(cell).map_err(unwrapped)
    }

    /// NaN is an empty cell.
    pub fn number(&mut self, value: impl ryu::Float + Into<f64>) -> Result {
        if value.into().is_nan() {
            self.text("")
        } else {
            self.text(ryu::Buffer::new().format(value))
        }
    }

    pub fn end(&mut self) -> Result {
        self.0.write_record(None::<&[u8]>).map_err(unwrapped)
    }

    pub fn finish(mut self) -> Result {
        Ok(self.0.flush()?)
    }
}

fn unwrapped(error: csv::Error) -> Box<dyn std::error::Error> {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error.into(),
        other => format!("{other:?}").into(),
    }
}

/// Refuses, before any work is done, outputs that cannot be written or would replace an input.
pub fn check_paths(inputs: &[&Path], outputs: &[&Option<PathBuf>]) -> Result {
    let mut taken: Vec<_> = inputs.iter().filter_map(|path| path.canonicalize().ok()).collect();
    for path in outputs.iter().copied().flatten() {
        let target =
            resolved(path).map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        if target.is_dir() {
            return Err(format!("cannot write {}: it is a folder", path.display()).into());
        } else if taken.contains(&target) && (target.is_file() || !target.exists()) {
            return Err(format!(
                "{} is already an input or an output; choose another name",
                path.display()
            )
            .into());
        }
        taken.push(target);
    }
    Ok(())
}

fn resolved(path: &Path) -> io::Result<PathBuf> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    path.canonicalize()
        .or_else(|_| Ok(folder.canonicalize()?.join(path.file_name().unwrap_or_default())))
}

/// Writes beside the target and renames, unless it is a device or a pipe.
pub fn write_whole(path: &Path, contents: &str) -> Result {
    write_through(path, contents, |target| {
        target.with_file_name(format!(".statefold-{}.partial", std::process::id()))
    })
}

/// The same for a process that expects to be killed: what it leaves half written, the next clears.
pub fn overwrite_whole(path: &Path, contents: &str) -> Result {
    write_through(path, contents, |target| {
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let partial = target.with_file_name(format!(".{name}.partial"));
        drop(fs::remove_file(&partial));
        partial
    })
}

fn write_through(path: &Path, contents: &str, partial: impl Fn(&Path) -> PathBuf) -> Result {
    let write = || {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return fs::write(path, contents);
        }
        let target = resolved(path)?;
        let partial = partial(&target);
        let mut file = fs::File::create_new(&partial)?;
        let written = existing
            .map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))
            .and_then(|()| file.write_all(contents.as_bytes()))
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&partial, &target));
        written.inspect_err(|_| drop(fs::remove_file(&partial)))
    };
    write().map_err(|error| format!("cannot write {}: {error}", path.display()).into())
}
