//! Stacked panels over one time axis, as SVG.

use plotters::prelude::*;

use crate::Result;
use crate::output::printable;

const WIDTH: u32 = 1100;
const PANEL_HEIGHT: u32 = 280;
/// A longer series is drawn by the extremes of this many stretches.
const STRETCHES: usize = 1000;
const GREY: RGBColor = RGBColor(110, 110, 110);
const BLUE: RGBColor = RGBColor(0, 114, 178);

/// A value at each step; NaN where there is none.
pub type Curve<'a> = Box<dyn Fn(usize) -> f64 + 'a>;

pub struct Panel<'a> {
    pub title: String,
    /// Drawn as a grey stroke from zero if there is no estimate, and as dots if there is.
    pub data: Option<Curve<'a>>,
    /// The lower end of a band, the estimate, and the upper end.
    pub estimate: Option<[Curve<'a>; 3]>,
}

/// The position, the least and the greatest value of each stretch that has any.
fn extremes(curve: &Curve<'_>, steps: usize) -> Vec<(usize, f64, f64)> {
    let length = steps.div_ceil(STRETCHES).max(1);
    let stretch = |start: usize| {
        let values =
            (start..steps.min(start + length)).map(curve).filter(|value| value.is_finite());
        values.fold(None, |ends: Option<(usize, f64, f64)>, value| {
            Some(ends.map_or((start, value, value), |(at, low, high)| {
                (at, low.min(value), high.max(value))
            }))
        })
    };
    (0..steps).step_by(length).filter_map(stretch).collect()
}

/// `ticks` are the steps to label.
pub fn draw(panels: &[Panel<'_>], steps: usize, ticks: &[(usize, String)]) -> Result<String> {
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (WIDTH, PANEL_HEIGHT * panels.len() as u32))
        .into_drawing_area();
    page.fill(&WHITE)?;
    for (panel, area) in panels.iter().zip(page.split_evenly((panels.len(), 1))) {
        let data = panel.data.as_ref().map_or(vec![], |curve| extremes(curve, steps));
        let [low, middle, high] = panel.estimate.as_ref().map_or_else(Default::default, |curves| {
            curves.each_ref().map(|curve| extremes(curve, steps))
        });
        let all = || data.iter().chain(&low).chain(&high);
        let (least, most) = (
            all().fold(1e150, |least, p| p.1.min(least)).max(-1e150),
            all().fold(-1e150, |most, p| p.2.max(most)).min(1e150),
        );
        let (least, most) = if least <= most { (least, most) } else { (0.0, 1.0) };
        // Strokes start at zero.
        let (least, most) =
            if middle.is_empty() { (least.min(0.0), most.max(0.0)) } else { (least, most) };
        let margin = (0.05 * (most - least)).max(1e-9 * most.abs()).max(1e-100);
        let mut chart = ChartBuilder::on(&area)
            .caption(printable(&panel.title), ("sans-serif", 19))
            .margin(10)
            .margin_right(70)
            .x_label_area_size(28)
            .y_label_area_size(70)
            .build_cartesian_2d(
                (0..steps.saturating_sub(1).max(1))
                    .with_key_points(ticks.iter().map(|tick| tick.0).collect()),
                least - margin..most + margin,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(232, 232, 232))
            .y_labels(7)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|&at| {
                ticks.iter().find(|tick| tick.0 == at).map_or(String::new(), |tick| tick.1.clone())
            })
            .y_label_formatter(&|value| {
                format!("{value:.9e}")
                    .parse::<f64>()
                    .map_or(String::new(), |value| (value + 0.0).to_string())
            })
            .draw()?;
        if middle.is_empty() {
            let stroke = |&(at, low, high): &(usize, f64, f64)| {
                PathElement::new([(at, low.min(0.0)), (at, high.max(0.0))], GREY)
            };
            chart.draw_series(data.iter().map(stroke))?;
            continue;
        }
        let outline: Vec<_> =
            high.iter().map(|p| (p.0, p.2)).chain(low.iter().rev().map(|p| (p.0, p.1))).collect();
        chart.draw_series([Polygon::new(outline, BLUE.mix(0.25))])?;
        chart
            .draw_series(LineSeries::new(middle.iter().map(|p| (p.0, 0.5 * (p.1 + p.2))), BLUE))?;
        chart.draw_series(
            data.iter().map(|p| Circle::new((p.0, 0.5 * (p.1 + p.2)), 2, GREY.filled())),
        )?;
    }
    page.present()?;
    drop(page);
    Ok(svg)
}

/// A 90% band reaches this many standard deviations.
pub const BAND: f64 = 1.645;
