//! Line charts as SVG.

use std::path::Path;

use plotters::prelude::*;

/// Distinct also to colour-blind eyes (Okabe and Ito).
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(130, 130, 130),
];

pub type Line = (String, Vec<(f64, f64)>);

/// An axis's label, and whether it is logarithmic.
pub type Axis<'a> = (&'a str, bool);

/// Lines of few points get a dot on each.
pub fn lines(
    path: &Path,
    title: &str,
    axes: [Axis<'_>; 2],
    lines: &[Line],
) -> Result<(), Box<dyn std::error::Error>> {
    let place = |k: usize, value: f64| if axes[k].1 { value.log10() } else { value };
    let lines: Vec<Line> = lines
        .iter()
        .map(|(name, points)| {
            (name.clone(), points.iter().map(|p| (place(0, p.0), place(1, p.1))).collect())
        })
        .collect();
    let range = |pick: fn(&(f64, f64)) -> f64| {
        let values = || lines.iter().flat_map(|line| &line.1).map(pick);
        let (low, high) = (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
        low - 0.04 * (high - low)..high + 0.04 * (high - low)
    };
    let label = |k: usize, at: f64| {
        let value = if axes[k].1 { 10f64.powf(at) } else { at };
        // Ticks on a plain axis are round already, and a year needs all its digits.
        format!("{value:.*e}", if axes[k].1 { 2 } else { 8 })
            .parse::<f64>()
            .map_or(String::new(), |rounded| (rounded + 0.0).to_string())
    };
    let area = SVGBackend::new(path, (980, 520)).into_drawing_area();
    area.fill(&WHITE)?;
    let (left, legend) = area.split_horizontally(750);
    let mut chart = ChartBuilder::on(&left)
        .caption(title, ("sans-serif", 20))
        .margin(14)
        .x_label_area_size(44)
        .y_label_area_size(70)
        .build_cartesian_2d(range(|p| p.0), range(|p| p.1))?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(230, 230, 230))
        .x_labels(6)
        .y_labels(6)
        .label_style(("sans-serif", 15))
        .x_desc(axes[0].0)
        .y_desc(axes[1].0)
        .x_label_formatter(&|&at| label(0, at))
        .y_label_formatter(&|&at| label(1, at))
        .draw()?;
    for (n, (name, points)) in lines.into_iter().enumerate() {
        let (colour, row) = (COLOURS[n % COLOURS.len()], 70 + 24 * n as i32);
        let dot = if points.len() < 20 { 4 } else { 0 };
        chart.draw_series(
            LineSeries::new(points, colour.filled().stroke_width(2)).point_size(dot),
        )?;
        legend.draw(&PathElement::new([(0, row), (22, row)], colour.stroke_width(4)))?;
        legend.draw(&Text::new(name, (30, row - 6), ("sans-serif", 16)))?;
    }
    Ok(area.present()?)
}
