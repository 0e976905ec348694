//! Reading tables as people really have them.

mod dating;
mod encoding;
mod feed;
mod layout;
mod lines;
mod numbers;
mod order;
mod records;
mod rewrite;
mod roles;
mod row_names;
mod series;
mod swallowed;
mod symbols;
mod table;
mod text;
mod time;
mod words;

use encoding_rs::Encoding;

pub use feed::{Feed, Line, Tick, mix};
pub use lines::Lines;
pub use series::Numbers;
pub use table::Table;
pub use text::read_plain as read_text;
pub use time::Timeline;

/// What settles a file that is truly ambiguous.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "For ambiguous files")]
pub struct Format {
    /// What separates the cells
    #[arg(long, value_enum)]
    delimiter: Option<Delimiter>,
    /// The decimal mark
    #[arg(long, value_enum)]
    decimal: Option<Decimal>,
    /// The order of day, month and year
    #[arg(long, value_enum)]
    date_order: Option<DateOrder>,
    /// Take the rows as they stand, in this direction
    #[arg(long, value_enum)]
    order: Option<RowOrder>,
    /// The column with the dates, by name or number
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// Of a long table with several symbols, use only this one's rows
    #[arg(long, value_name = "NAME")]
    symbol: Option<String>,
    /// The column with the symbols, by name or number
    #[arg(long, value_name = "COLUMN", requires = "symbol")]
    symbol_column: Option<String>,
    /// The encoding, such as shift_jis or windows-1251
    #[arg(long, value_parser = encoding::named, value_name = "NAME")]
    encoding: Option<&'static Encoding>,
    /// The file may lack the symbol and the columns that are named here.
    #[arg(skip)]
    is_catalog: bool,
}

impl Format {
    /// A catalog's rows have an order of their own.
    pub fn for_catalog(&self, order: Option<RowOrder>) -> Self {
        Self { order, is_catalog: true, ..self.clone() }
    }

    fn order_flag(&self) -> &'static str {
        if self.is_catalog { "--catalog-order" } else { "--order" }
    }
}

/// In order of preference.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
pub enum Delimiter {
    #[serde(rename = ",")]
    Comma,
    #[serde(rename = ";")]
    Semicolon,
    #[serde(rename = "\t")]
    Tab,
    #[serde(rename = "|")]
    Pipe,
    /// Two or more spaces
    #[serde(rename = "  ")]
    Aligned,
    /// Any spaces
    #[serde(rename = " ")]
    Space,
}

impl Delimiter {
    pub fn byte(self) -> Option<u8> {
        b",;\t|".get(self as usize).copied()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum RowOrder {
    OldestFirst,
    NewestFirst,
}
