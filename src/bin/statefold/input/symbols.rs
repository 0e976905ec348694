//! Long tables, which hold the rows of several symbols.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use super::Table;
use super::table::{Role, quoted};
use super::time::Stamp;
use super::words::{fold, is_in, words};
use crate::Result;

/// The symbols that a message lists.
const LISTED: usize = 8;
/// Prices belong to different symbols if they jump this many times further between them than within.
const JUMP: f64 = 10.0;

fn key(symbol: &str) -> Cow<'_, str> {
    fold(symbol.trim().trim_end_matches('.'))
}

/// A column's different cells, and which of them each of some rows has.
struct Labels<'a> {
    names: Vec<&'a str>,
    of_row: Vec<usize>,
}

impl Labels<'_> {
    fn list(&self) -> String {
        let shown: Vec<_> = self.names.iter().take(LISTED).map(|name| quoted(name)).collect();
        match self.names.len() - shown.len() {
            0 => shown.join(", "),
            more => format!("{} and {more} more", shown.join(", ")),
        }
    }

    /// Trades on both sides of one market differ just as two symbols do.
    fn are_sides(&self) -> bool {
        const SIDES: &str = "buy sell bid ask true false";
        let are = |list: &str| self.names.iter().all(|name| is_in(list, &fold(name)));
        are(SIDES) || are("b s") || are("买盘 卖盘 中性盘")
    }

    fn changes(&self) -> usize {
        self.of_row.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    /// Whether the labels take turns, and each keeps to prices of its own.
    fn part_prices(&self, prices: impl Iterator<Item = f64>) -> bool {
        let (mut latest, mut before) = (vec![f64::NAN; self.names.len()], f64::NAN);
        let (mut across, mut within) = (0.0, 0.0);
        for (&label, price) in self.of_row.iter().zip(prices).filter(|(_, price)| !price.is_nan()) {
            // The maximum makes 0 of the NaN that a first price gives.
            across += (price - before).abs().max(0.0);
            within += (price - latest[label]).abs().max(0.0);
            (latest[label], before) = (price, price);
        }
        self.changes() >= self.names.len().max(self.of_row.len() / 20)
            && within > 0.0
            && across > JUMP * within
    }
}

impl Table {
    /// Whether a column could tell symbols apart.
    pub(super) fn is_label(&self, place: usize) -> bool {
        matches!(self.roles[place], Role::Symbol | Role::Text)
            || words(self.heading(place)).last().is_some_and(|word| is_in("id code", word))
    }

    /// Those that are named for it come first.
    fn label_columns(&self) -> Vec<usize> {
        let mut places: Vec<_> =
            (0..self.names.len()).filter(|&place| self.is_label(place)).collect();
        places.sort_by_key(|&place| self.roles[place] != Role::Symbol);
        places
    }

    /// An empty cell repeats the label above it, as merged cells leave it.
    fn labels(&self, place: usize, rows: impl Iterator<Item = usize>) -> Labels<'_> {
        let (mut known, mut labels) = (HashMap::new(), Labels { names: vec![], of_row: vec![] });
        for cell in rows.map(|row| self.cell(row, place).trim()) {
            let label = match labels.of_row.last() {
                _ if !cell.is_empty() => *known.entry(key(cell)).or_insert(labels.names.len()),
                above => above.copied().unwrap_or(0),
            };
            labels.names.extend((label == labels.names.len() && !cell.is_empty()).then_some(cell));
            labels.of_row.push(label);
        }
        labels
    }

    /// Keeps the rows of `--symbol`. Only a catalog may be without it.
    pub fn choose_symbol(&mut self) -> Result {
        let needed = !self.format.is_catalog;
        let Some(symbol) = self.format.symbol.clone() else { return Ok(()) };
        let places = match self.format.symbol_column.as_ref().map(|name| self.find(name)) {
            Some(Err(error)) if needed => return Err(error),
            Some(place) => place.into_iter().collect(),
            None => self.label_columns(),
        };
        for &place in &places {
            let Labels { names, of_row } = self.labels(place, 0..self.len());
            if let Some(label) = names.iter().position(|name| key(name) == key(&symbol)) {
                let rows: Vec<_> = (0..self.len()).filter(|&row| of_row[row] == label).collect();
                self.note(format_args!("`{symbol}` has {} of the {} rows", rows.len(), self.len()));
                self.retain(&rows);
                return Ok(());
            }
        }
        let hint = places.first().map_or("see --symbol-column".into(), |&place| {
            format!(
                "column `{}` has {}",
                self.names[place],
                self.labels(place, 0..self.len()).list()
            )
        });
        if needed {
            Err(self.error(format!("there is no symbol `{symbol}`; {hint}")))
        } else {
            Ok(())
        }
    }

    /// Refuses rows that belong to several symbols, going by the `free` columns.
    pub(super) fn check_symbols(
        &self,
        rows: &[usize],
        stamps: Option<&[Stamp]>,
        prices: Option<&[f64]>,
        free: impl Fn(usize) -> bool,
    ) -> Result {
        let mut order: Vec<_> = (0..rows.len()).collect();
        let instant = |n: usize| stamps.map(|stamps| stamps[rows[n]].instant());
        for place in self.label_columns().into_iter().filter(|&place| free(place)) {
            let is_named = self.roles[place] == Role::Symbol;
            let mut labels = self.labels(place, rows.iter().copied());
            let is_doubtful = 2 * labels.names.len() > rows.len()
                || labels.are_sides()
                || self.format.order.is_some()
                || self.format.symbol.is_some();
            if labels.names.len() < 2 || !is_named && is_doubtful {
                continue;
            }
            order.sort_by_key(|&n| instant(n));
            labels.of_row = order.iter().map(|&n| labels.of_row[n]).collect();
            let ties = order.windows(2).filter(|pair| instant(pair[0]) == instant(pair[1])).count();
            let is_panel = || {
                let pairs: HashSet<_> =
                    order.iter().map(|&n| instant(n)).zip(&labels.of_row).collect();
                stamps.is_some() && 4 * ties >= rows.len() && pairs.len() == rows.len()
            };
            let is_mixed = match is_named {
                true => stamps.is_none() || labels.changes() >= labels.names.len() || is_panel(),
                false => {
                    is_panel()
                        || prices.is_some_and(|prices| {
                            labels.part_prices(order.iter().map(|&n| prices[rows[n]]))
                        })
                }
            };
            let found = format!("column `{}` has {}", self.names[place], labels.list());
            if is_mixed && self.format.order.is_none() {
                let other = format!("or pass {} if they are one series", self.format.order_flag());
                return Err(self.error(format!("{found}; choose one with --symbol, {other}")));
            } else if is_named {
                self.note(format_args!("{found}, which were taken for one series; see --symbol"));
            }
        }
        Ok(())
    }
}
