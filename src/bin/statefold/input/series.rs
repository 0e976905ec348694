//! A column of a table, read as numbers.

use super::numbers::{evidence, is_missing, is_number, parse, undress};
use super::{Decimal, Delimiter, Table};
use crate::Result;

impl Table {
    /// A column's values. If they are `relative`, a common factor of 1000 does not matter.
    pub fn numbers(&self, place: usize, relative: bool) -> Result<Numbers> {
        let decimal = self.format.decimal.map_or_else(|| self.decimal(place, relative), Ok)?;
        let value = |row: usize| {
            let cell = self.cell(row, place);
            parse(cell, decimal).or_else(|| is_missing(cell).then_some(f64::NAN)).ok_or_else(|| {
                let hint = if is_number(cell) {
                    " with the decimal mark of this column; see --decimal"
                } else {
                    ""
                };
                self.fault(row, place, &format!("is not a number{hint}"))
            })
        };
        Ok(Numbers {
            values: (0..self.len()).map(value).collect::<Result<_>>()?,
            decimal_comma: decimal == Decimal::Comma,
        })
    }

    fn decimal(&self, place: usize, relative: bool) -> Result<Decimal> {
        let cells = || (0..self.len()).map(|row| self.cell(row, place));
        let elsewhere = || {
            (0..self.len().min(1000))
                .flat_map(|row| self.candidates().into_iter().map(move |own| self.cell(row, own)))
        };
        if let Some(decimal) = cells().find_map(evidence) {
            return Ok(decimal);
        }
        // Every mark in this column has three digits after it.
        let (marked, bare): (Vec<_>, Vec<_>) = cells()
            .enumerate()
            .filter(|(_, cell)| is_number(cell))
            .partition(|(_, cell)| cell.contains(['.', ',']));
        let usual =
            if self.delimiter == Delimiter::Semicolon { Decimal::Comma } else { Decimal::Point };
        let neighbour = elsewhere().find_map(evidence);
        let Some(&(row, example)) = marked.first() else { return Ok(neighbour.unwrap_or(usual)) };
        let (as_decimal, as_thousands) = if example.contains(',') {
            (Decimal::Comma, Decimal::Point)
        } else {
            (Decimal::Point, Decimal::Comma)
        };
        let beside_hundreds =
            !bare.is_empty() && bare.iter().all(|(_, cell)| undress(cell).1.len() == 3);
        match neighbour {
            Some(decimal) => Ok(decimal),
            None if usual == as_decimal && (!beside_hundreds || self.delimiter == Delimiter::Comma) => Ok(as_decimal),
            None if usual == as_thousands && beside_hundreds => Ok(as_thousands),
            None if relative && bare.is_empty() => Ok(as_decimal),
            None => Err(self.fault(row, place, "may have a decimal mark or a thousands separator; say which with --decimal point or --decimal comma")),
        }
    }
}

pub struct Numbers {
    /// NaN where a cell is missing.
    pub values: Vec<f64>,
    pub decimal_comma: bool,
}
