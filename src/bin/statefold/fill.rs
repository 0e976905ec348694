//! `statefold fill`

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use statefold::analog::{Analogs, Catalog, GaussianSensor};
use statefold::prelude::*;

use crate::Result;
use crate::health::complaints;
use crate::input::{Format, Numbers, RowOrder, Table, Timeline};
use crate::output::{self, count, say};
use crate::plot::{self, BAND, Curve, Panel};

const MAX_COLUMNS: usize = 16;
const NEIGHBOURS: usize = 8;
/// The default noise, as a share of each column's variance in the catalog.
const NOISE_SHARE: f64 = 0.02;

#[derive(clap::Args)]
pub struct Options {
    /// The series with gaps, one row to a step; - reads stdin
    file: PathBuf,
    /// Recordings of the same system, at the same rate
    #[arg(long, value_name = "FILE")]
    catalog: PathBuf,
    /// The columns to use and fill, at most 16 [default: the numeric ones in both files]
    #[arg(long, value_name = "NAME,..")]
    columns: Vec<String>,
    /// The column that tells one recording from another
    #[arg(long, value_name = "COLUMN")]
    group: Option<String>,
    /// The variance of the noise on the series' cells [default: 2% of each column's variance]
    #[arg(long, value_name = "VARIANCE", allow_hyphen_values = true)]
    noise: Option<f64>,
    /// Draw each column with its 90% band
    #[arg(long, value_name = "OUT.svg")]
    plot: Option<PathBuf>,
    /// The seed of the pruning
    #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
    seed: u64,
    #[command(flatten)]
    format: Format,
    /// As --order, for the catalog
    #[arg(long, value_enum, value_name = "ORDER")]
    catalog_order: Option<RowOrder>,
}

/// A file's chosen columns, and the rows of each of its recordings in the order of time.
struct Recordings {
    places: Vec<usize>,
    columns: Vec<Numbers>,
    timeline: Timeline,
}

impl Recordings {
    /// A catalog that is grouped `keeps_all` its symbols.
    fn read(
        table: &mut Table,
        names: &[String],
        group: Option<usize>,
        keeps_all: bool,
    ) -> Result<Self> {
        let places = names.iter().map(|name| table.find(name)).collect::<Result<Vec<_>>>()?;
        if places
            .iter()
            .enumerate()
            .any(|(n, place)| places[..n].contains(place) || group == Some(*place))
        {
            return Err("a column is named twice in --columns and --group".into());
        }
        // With no other column to mark a row, an empty one is a step at which nothing was seen.
        table.load(places.len() == table.names.len())?;
        if !keeps_all {
            table.choose_symbol()?;
        }
        let columns =
            places.iter().map(|&place| table.numbers(place, false)).collect::<Result<_>>()?;
        Ok(Self { timeline: table.timeline(group, &places, None)?, places, columns })
    }

    fn frames<const D: usize>(&self, rows: &[usize], spare: f64) -> Vec<[f64; D]> {
        rows.iter()
            .map(|&row| {
                std::array::from_fn(|d| {
                    self.columns.get(d).map_or(spare, |column| column.values[row])
                })
            })
            .collect()
    }
}

/// Each column's mean and standard deviation, at each row.
type Filled = Vec<Vec<(f64, f64)>>;

pub fn run(options: &Options) -> Result {
    output::check_paths(&[&options.file, &options.catalog], &[&options.plot])?;
    if options.file == options.catalog && options.file.as_os_str() == "-" {
        return Err("only one of the two files can come from stdin".into());
    } else if options.noise.is_some_and(|noise| !(noise > 0.0 && noise.is_finite())) {
        return Err("--noise must be above 0".into());
    }
    // The first name ends at one of the commas.
    let first = options.columns.first().map_or("", String::as_str);
    let ends =
        first.match_indices(',').map(|(end, _)| end).chain([first.len()]).filter(|&end| end > 0);
    let wanted: Vec<_> = ends.map(|end| first[..end].trim_matches('"').into()).collect();
    let (mut table, mut library) = (
        Table::open(&options.file, &options.format, &wanted)?,
        Table::open(&options.catalog, &options.format.for_catalog(options.catalog_order), &wanted)?,
    );
    let group = options.group.as_deref().map(|name| library.find(name)).transpose()?;
    let mut names: Vec<_> = options.columns.iter().flat_map(|list| split(list, &library)).collect();
    if names.is_empty() {
        let shared = library
            .candidates()
            .into_iter()
            .filter(|&place| Some(place) != group)
            .map(|place| library.names[place].clone());
        names = shared.filter(|name| table.find(name).is_ok()).collect();
        names.sort_by_cached_key(|name| table.find(name).ok());
    }
    if !(1..=MAX_COLUMNS).contains(&names.len()) {
        let found = count(names.len(), "numeric column");
        return Err(format!(
            "the two files share {found}; choose 1 to {MAX_COLUMNS} with --columns"
        )
        .into());
    }
    let catalog = Recordings::read(&mut library, &names, group, group.is_some())?;
    let is_empty = |&d: &usize| catalog.columns[d].values.iter().all(|value| value.is_nan());
    if let Some(d) = (0..names.len()).find(is_empty) {
        let (file, name) = (options.catalog.display(), &names[d]);
        return Err(format!("{file}: column `{name}` is empty; leave it out with --columns").into());
    }
    let own_group = options.group.as_deref().and_then(|name| table.find(name).ok());
    let series = Recordings::read(&mut table, &names, own_group, false)?;
    let is_blank =
        |&row: &usize| (0..table.names.len()).all(|place| table.cell(row, place).trim().is_empty());
    let blank = (0..table.len()).rev().take_while(is_blank).count();
    if blank > 0 {
        table.note(format_args!("took {} at the end for steps to fill", count(blank, "empty row")));
    }
    let filled = match names.len() {
        ..=3 => smooth::<3>(options, &catalog, &series, &table),
        4..=8 => smooth::<8>(options, &catalog, &series, &table),
        _ => smooth::<MAX_COLUMNS>(options, &catalog, &series, &table),
    }?;
    let gaps = series
        .columns
        .iter()
        .flat_map(|column| &column.values)
        .filter(|value| value.is_nan())
        .count();
    say(format_args!("filled {} in {}", count(gaps, "cell"), names.join(", ")));

    if let Some(path) = &options.plot {
        let (order, filled, series) = (&series.timeline.runs.concat(), &filled, &series);
        let panel = |(d, name): (usize, &String)| Panel {
            title: format!("{name}: the cells given, and the estimate with its 90% band"),
            data: Some(Box::new(move |t| series.columns[d].values[order[t]])),
            estimate: Some([-BAND, 0.0, BAND].map(|reach| {
                Box::new(move |t: usize| filled[d][order[t]].0 + reach * filled[d][order[t]].1)
                    as Curve<'_>
            })),
        };
        let panels: Vec<_> = names.iter().enumerate().map(panel).collect();
        output::write_whole(
            path,
            &plot::draw(&panels, order.len(), &series.timeline.ticks(order))?,
        )?;
    }
    write(&table, &series, &filled)
}

/// Splits a list of names at its commas, but for those within the name of a column.
fn split(list: &str, table: &Table) -> Vec<String> {
    let pieces: Vec<_> = list.split(',').collect();
    // For each piece, the names that the list has from there on, if they are all known.
    let mut tails = vec![None; pieces.len()];
    tails.push(Some(vec![]));
    for start in (0..pieces.len()).rev() {
        tails[start] = (start + 1..=pieces.len()).find_map(|end| {
            let rest: &Vec<String> = tails[end].as_ref()?;
            let name = pieces[start..end].join(",").trim().trim_matches('"').to_string();
            table.find(&name).ok().map(|_| [&[name], &rest[..]].concat())
        });
    }
    tails.swap_remove(0).unwrap_or_else(|| pieces.into_iter().map(String::from).collect())
}

/// Columns beyond the chosen ones are constant in the catalog and never seen, so they play no part.
fn smooth<const D: usize>(
    options: &Options,
    catalog: &Recordings,
    series: &Recordings,
    table: &Table,
) -> Result<Filled> {
    let recordings: Vec<_> =
        catalog.timeline.runs.iter().map(|rows| catalog.frames::<D>(rows, 0.0)).collect();
    let catalog = Catalog::new(&recordings, Analogs::new(NEIGHBOURS).with_scaling())
        .map_err(|error| format!("{}: {error}", options.catalog.display()))?;
    let variance = |d: usize| {
        let states = catalog.states().len() as f64;
        let mean = catalog.states().map(|frame| frame[d]).sum::<f64>() / states;
        let own = catalog.states().map(|frame| (frame[d] - mean).powi(2)).sum::<f64>() / states;
        options.noise.unwrap_or(if own > 1e-24 * mean * mean { NOISE_SHARE * own } else { 1.0 })
    };
    let covariance =
        std::array::from_fn(|p| std::array::from_fn(|q| if p == q { variance(p) } else { 0.0 }));
    let sensor = GaussianSensor::<D, D>::new(std::array::from_fn(|d| d), covariance)?;
    let smoother = catalog
        .hmm(sensor, options.seed)
        .with_restart_when_lost()
        .with_memory_limit(4 << 30)
        .filter()?
        .smoother();

    let (mut filled, mut warned) =
        (vec![vec![(0.0, 0.0); table.len()]; series.columns.len()], BTreeMap::<_, Vec<_>>::new());
    for rows in &series.timeline.runs {
        for (estimate, &row) in
            smoother.smooth(&series.frames::<D>(rows, f64::NAN))?.estimates.iter().zip(rows)
        {
            (0..filled.len()).for_each(|d| {
                filled[d][row] = (estimate.mean[d], estimate.covariance[(d, d)].sqrt())
            });
            for warning in estimate.health.warnings().zip(complaints(estimate.health)) {
                warned.entry(warning).or_default().push(row);
            }
        }
    }
    for ((name, complaint), rows) in warned {
        let place = format!("{}, from line {}", count(rows.len(), "row"), table.line(rows[0]));
        say(match name {
            "lost_track" => format!(
                "warning: the catalog has nothing like {place}; record more, or raise --noise"
            ),
            _ => format!("warning: {place}: {complaint}"),
        });
    }
    Ok(filled)
}

/// With the file's own decimal marks, so that old and new cells agree.
fn write(table: &Table, series: &Recordings, filled: &Filled) -> Result {
    let bytes = table.rewrite(|row, place| {
        let d = series.places.iter().position(|&own| own == place)?;
        let (column, value) = (&series.columns[d], filled[d][row].0);
        let mark = if column.decimal_comma { "," } else { "." };
        column.values[row].is_nan().then(|| ryu::Buffer::new().format(value).replace('.', mark))
    })?;
    let mut stdout = std::io::stdout().lock();
    Ok(stdout.write_all(&bytes).and_then(|()| stdout.flush())?)
}
