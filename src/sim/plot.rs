//! Charts as one SVG image.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::report::{Chart, Mean, Scale};

const PANEL: (u32, u32) = (520, 400);
const LEGEND_HEIGHT: u32 = 60;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(0, 0, 0),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Draws the charts two abreast.
pub(crate) fn svg(charts: &[Chart]) -> Result<String> {
    let rows = charts.len().div_ceil(2);
    let mut svg = String::new();
    {
        let size = (2 * PANEL.0, rows as u32 * PANEL.1);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (chart, panel) in charts.iter().zip(page.split_evenly((rows, 2))) {
            let (above, below) = panel.split_vertically(PANEL.1 - LEGEND_HEIGHT);
            draw_lines(chart, &above)?;
            draw_legend(chart, &below)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn draw_lines(chart: &Chart, area: &Area) -> Result<()> {
    let points = || chart.series.iter().flat_map(|(_, points)| points);
    let x = Axis::around(chart.x, points().map(|point| point.0));
    let heights = points().flat_map(|&(_, mean)| error_bar(mean).unwrap_or([mean.value; 2]));
    // A linear scale starts at zero, so that small differences look small.
    let y = Axis::around(chart.y, heights.chain([0.0]));
    let (Scale::Linear(x_label) | Scale::Log(x_label)) = chart.x;
    let (Scale::Linear(y_label) | Scale::Log(y_label)) = chart.y;
    let mut frame = ChartBuilder::on(area)
        .caption(&chart.title, (FONT, 18))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(68)
        .build_cartesian_2d(x, y)?;
    let tick = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
    frame
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, 14))
        .x_labels(8)
        .y_labels(8)
        .x_desc(x_label)
        .y_desc(y_label)
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .draw()?;
    for ((_, points), colour) in chart.series.iter().zip(COLOURS.iter().cycle()) {
        let line = points.iter().map(|&(x, mean)| (x, mean.value));
        frame.draw_series(LineSeries::new(line, colour.stroke_width(2)).point_size(2))?;
        frame.draw_series(points.iter().filter_map(|&(x, mean)| {
            Some(PathElement::new(error_bar(mean)?.map(|y| (x, y)), colour))
        }))?;
    }
    Ok(())
}

/// One standard error to each side.
fn error_bar(mean: Mean) -> Option<[f64; 2]> {
    let error = mean.standard_error()?;
    Some([mean.value - error, mean.value + error])
}

fn draw_legend(chart: &Chart, area: &Area) -> Result<()> {
    for (index, ((name, _), colour)) in (0..).zip(chart.series.iter().zip(COLOURS.iter().cycle())) {
        let (x, y) = (80 + index % 2 * 215, index / 2 * 17);
        area.draw(&Rectangle::new(
            [(x, y + 4), (x + 16, y + 8)],
            colour.filled(),
        ))?;
        area.draw(&Text::new(name.as_str(), (x + 22, y), (FONT, 14)))?;
    }
    Ok(())
}

/// An axis that is linear or logarithmic at run time; plotters makes that a matter of type.
struct Axis {
    log: bool,
    range: Range<f64>,
}

impl Axis {
    fn around(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let log = matches!(scale, Scale::Log(_));
        let shown: Vec<f64> = values.filter(|&value| !log || value > 0.0).collect();
        let low = shown.iter().copied().reduce(f64::min).unwrap_or(1.0);
        let high = shown.iter().copied().fold(low, f64::max);
        let range = if log {
            low / 1.3..high * 1.3
        } else if high > low {
            low..high + (high - low) / 20.0
        } else {
            low..low + 1.0
        };
        Self { log, range }
    }

    fn stretch(&self, value: f64) -> f64 {
        let value = value.max(self.range.start);
        if self.log { value.log10() } else { value }
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        let stretched = self.stretch(self.range.start)..self.stretch(self.range.end);
        RangedCoordf64::from(stretched).map(&self.stretch(*value), pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if !self.log {
            return RangedCoordf64::from(self.range()).key_points(hint);
        }
        let narrow = self.range.end / self.range.start < 200.0;
        let steps: &[f64] = if narrow { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let ticks = (-6..12).flat_map(|power| steps.iter().map(move |s| s * 10f64.powi(power)));
        let shown = ticks.filter(|tick| self.range.contains(tick));
        shown.take(hint.max_num_points()).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}
