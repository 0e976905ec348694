//! `--stream`: answering each line as it comes, and going on from a checkpoint.

use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use statefold::Checkpoint;
use statefold::running::Coverage;

use super::family::Engine;
use super::running::{self, Running};
use super::saved::{self, Model, Switching};
use super::series::HOLIDAYS;
use super::{Options, checksum, engines, row};
use crate::Result;
use crate::input::{Feed, Line, Lines, Tick};
use crate::output::{self, Rows, count, say};

const FORMAT: &str = "statefold volatility stream";
const VERSION: u32 = 3;
/// A stream cannot go back to widen its grid, so it starts with twice a file's.
const REACH: f64 = 12.0;

/// The file of `--checkpoint`. `docs/formats.md` describes it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Saved {
    format: String,
    version: u32,
    flags: String,
    filter: Checkpoint,
    progress: Progress,
    /// The rows of the latest lines, while they may not have been written.
    unsent: String,
    /// Version 1 has none.
    checksum: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trained: Option<Trained>,
}

/// A switching model that the stream trained for itself. Another machine's rounding would train a
/// slightly different one, so it travels with the checkpoint.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Trained {
    /// The parameters and the seed that it was trained for.
    recipe: String,
    model: Switching,
}

impl Saved {
    fn open(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let saved: Self = saved::open(&text, (FORMAT, VERSION), "checkpoint")?;
        if saved.checksum != (saved.version > 1).then_some(checksum::of(text.parse()?)) {
            return Err("the checkpoint is damaged: its checksum does not match".into());
        }
        Ok(saved)
    }
}

fn recipe(model: &Model, seed: u64) -> String {
    let values = model.family.values().into_iter().map(|(name, value)| format!("{name}={value}"));
    format!("--params {} --seed {seed}", values.collect::<Vec<_>>().join(","))
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Progress {
    feed: Feed,
    /// The latest value, and the labels of the empty cells since, until they make a gap.
    value: Option<f64>,
    skipped: Vec<String>,
    in_gap: bool,
    variance: Option<f64>,
    coverage: Option<Coverage>,
}

impl Progress {
    /// All that can be checked of version 1.
    fn is_possible(&self, options: &Options) -> bool {
        self.feed.is_consistent()
            && self.value.is_none_or(|price| options.returns || price > 0.0)
            && self.variance.is_none_or(|variance| variance >= 0.0)
            && self.skipped.len() <= HOLIDAYS
            && self.coverage.is_some() == options.risk.is_some()
    }
}

struct Stream<'a> {
    options: &'a Options,
    filter: Box<dyn Running>,
    trained: Option<Trained>,
    progress: Progress,
    /// That of the next return.
    tail: Option<[f64; 2]>,
    rows: Rows<Vec<u8>>,
}

pub fn run(options: &Options, loaded: Option<Model>) -> Result {
    let (mut model, fixed) = engines::given(options, loaded)?;
    if model.engine != Engine::Online && fixed.len() < model.family.values().len() {
        return Err("a stream cannot be fitted first; give every parameter with --params, --load a model, or use --engine online".into());
    }
    let mut lines = Lines::open(options.file(), &options.format, options.checkpoint.is_some())?;
    let path = options.checkpoint.as_deref().filter(|path| path.exists());
    let named = |error| format!("{}: {error}", path.unwrap_or(Path::new("")).display());
    let saved = path.map(Saved::open).transpose().map_err(named)?;
    let recipe = recipe(&model, options.seed);
    let must_train = model.engine == Engine::Switching && model.switching.is_none();
    if must_train {
        let trained = saved.as_ref().and_then(|saved| saved.trained.as_ref());
        model.switching = trained.filter(|own| own.recipe == recipe).map(|own| own.model.clone());
    }
    let filter = running::start(&mut model, &fixed, options.seed, REACH)?;
    let trained = model.switching.filter(|_| must_train).map(|model| Trained { recipe, model });
    let progress =
        Progress { coverage: options.risk.map(Coverage::new).transpose()?, ..Progress::default() };
    let mut stream =
        Stream { options, filter, trained, progress, tail: None, rows: Rows::in_memory() };
    let mut unsent = String::new();
    match saved {
        Some(saved) => unsent = stream.resume(saved).map_err(named)?,
        None => Rows::new(row::header(options.risk.is_some()))?.finish()?,
    }
    stream.tail = options.risk.map(|level| stream.filter.tail(level)).transpose()?;

    let (mut bad, mut settled) = (0, stream.progress.feed.lines());
    while lines.fill()? {
        while let Some((number, text)) =
            lines.next(&stream.progress.feed.delimiters(&options.format))
        {
            let outcome = match stream.progress.feed.read(
                text,
                &options.format,
                options.column.as_deref(),
                options.replay,
            )? {
                Line::Tick(tick) => stream.take(&tick),
                Line::Bad(reason) => Err(reason.into()),
                Line::Replayed => {
                    send(std::mem::take(&mut unsent).as_bytes())?;
                    continue;
                }
                Line::Other => continue,
            };
            if let Err(error) = outcome {
                bad += 1;
                say(format_args!("warning: line {number} is skipped: {error}"));
            }
        }
        if std::mem::replace(&mut settled, stream.progress.feed.lines()) != settled {
            stream.answer()?;
        }
    }
    if let Some(number) = lines.unfinished() {
        say(format_args!("warning: line {number} has no end yet, so it is left for the next run"));
    }
    stream.progress.feed.finish(options.replay)?;
    let skipped =
        if bad > 0 { format!("; skipped {}", count(bad, "bad line")) } else { String::new() };
    say(format_args!("log-likelihood {:.3}{skipped}", stream.filter.log_likelihood()));
    stream.progress.coverage.into_iter().for_each(say);
    Ok(())
}

fn send(rows: &[u8]) -> Result {
    let mut output = io::stdout().lock();
    Ok(output.write_all(rows).and_then(|()| output.flush())?)
}

impl Stream<'_> {
    /// The flags that give the saved numbers their meaning, and that the filter does not know.
    fn flags(&self) -> String {
        let Options { returns, risk, column, .. } = self.options;
        let flags = [
            returns.then(|| "--returns".into()),
            risk.map(|level| format!("--risk {level}")),
            column.as_ref().map(|name| format!("--column {name}")),
        ];
        flags.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }

    /// Returns the rows that may never have been written.
    fn resume(&mut self, saved: Saved) -> Result<String> {
        let Saved { version, flags, filter, mut progress, unsent, .. } = saved;
        if flags != self.flags() {
            return Err(format!(
                "the checkpoint was written with the flags `{flags}`, and not `{}`",
                self.flags()
            )
            .into());
        }
        if !progress.is_possible(self.options) {
            return Err("the checkpoint is damaged: no stream leaves such a `progress`".into());
        } else if version == 1 {
            progress.feed.join_words(&self.options.format);
        }
        self.filter.restore(&filter)?;
        self.progress = progress;
        say(format_args!("resuming after {}", self.progress.feed.resume()));
        Ok(unsent)
    }

    /// Saves before it writes, so that a row which was seen is never lost to the filter. The rows go
    /// into the checkpoint until they are out, so that none is lost to a replay.
    fn answer(&mut self) -> Result {
        let rows = self.rows.take()?;
        self.save(&rows)?;
        send(&rows)?;
        if rows.is_empty() { Ok(()) } else { self.save(&[]) }
    }

    fn save(&self, unsent: &[u8]) -> Result {
        let Some(path) = &self.options.checkpoint else { return Ok(()) };
        let mut saved = Saved {
            format: FORMAT.into(),
            version: VERSION,
            flags: self.flags(),
            filter: self.filter.checkpoint(),
            progress: self.progress.clone(),
            unsent: String::from_utf8_lossy(unsent).into(),
            checksum: None,
            trained: self.trained.clone(),
        };
        saved.checksum = Some(checksum::of(serde_json::to_value(&saved)?));
        output::overwrite_whole(path, &(serde_json::to_string(&saved)? + "\n"))
    }

    /// Treats holidays and gaps as a file's are.
    fn take(&mut self, Tick { label, value }: &Tick) -> Result {
        let (progress, value) = (&mut self.progress, *value);
        if value.is_nan() {
            progress.skipped.extend(progress.value.map(|_| label.clone()));
            progress.in_gap |= progress.skipped.len() > HOLIDAYS;
            if progress.in_gap {
                std::mem::take(&mut progress.skipped)
                    .iter()
                    .try_for_each(|label| self.step(label, f64::NAN))?;
            }
            return Ok(());
        }
        match progress.value {
            _ if self.options.returns => self.step(label, value)?,
            _ if value <= 0.0 => {
                return Err(format!(
                    "{value} is not a positive price; if these are returns, pass --returns"
                )
                .into());
            }
            Some(_) if progress.in_gap => self.step(label, f64::NAN)?,
            Some(before) => self.step(label, 100.0 * (value / before).ln())?,
            None => {}
        }
        (self.progress.value, self.progress.in_gap) = (Some(value), false);
        self.progress.skipped.clear();
        Ok(())
    }

    fn step(&mut self, label: &str, y: f64) -> Result {
        let (estimate, progress) = (self.filter.step(y, None)?, &mut self.progress);
        let faults: Vec<_> = running::faults(y, progress.variance, &estimate).collect();
        if !faults.is_empty() {
            say(format_args!("warning: {label}: {}", faults.join("; ")));
        }
        progress.variance =
            Some(running::variance(&estimate)).filter(|variance| variance.is_finite());
        // The step has been taken, so a tail that cannot be had only leaves its cells empty.
        let next = self.options.risk.map(|level| self.filter.tail(level).unwrap_or([f64::NAN; 2]));
        let own = std::mem::replace(&mut self.tail, next);
        if let (Some(coverage), Some([quantile, _]), false) =
            (&mut progress.coverage, own, y.is_nan())
        {
            coverage.record(y < quantile);
        }
        row::write(
            &mut self.rows,
            label,
            y,
            engines::state(&estimate),
            own.zip(next).map(Into::into),
        )
    }
}
