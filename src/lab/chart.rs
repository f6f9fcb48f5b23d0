//! Labelled charts, drawn as SVG.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const SIZE: (u32, u32) = (640, 360);
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
    RGBColor(160, 150, 30),
];
const FONT: (&str, u32) = ("sans-serif", 15);
/// Longer lines are drawn without a dot at each point.
const DOTTED_POINTS: usize = 24;
const LABEL_CHARS: usize = 34;
const LEGEND_ROW: u32 = 18;

pub(crate) type Point = (f64, f64);

#[derive(Clone, Debug)]
pub(crate) struct Chart {
    pub title: String,
    x_label: String,
    y_label: String,
    shape: Shape,
    series: Vec<(String, Vec<Point>)>,
    /// Both ends of each confidence interval on a line, and whose it is.
    whiskers: Vec<(usize, [Point; 2])>,
}

#[derive(Clone, Debug, PartialEq)]
enum Shape {
    Lines,
    Dots,
    /// Columns from 0, each one wide and centred on its x.
    Columns,
    /// A horizontal bar for each series, from 0 to its first x. Its second and third are an interval.
    Bars,
    /// Pairs of points, joined. The y axis points down.
    Tree,
}

impl Chart {
    pub(crate) fn lines(title: impl Into<String>, x_label: &str, y_label: &str) -> Self {
        let (x_label, y_label) = (x_label.to_owned(), y_label.to_owned());
        Self {
            title: title.into(),
            x_label,
            y_label,
            shape: Shape::Lines,
            series: Vec::new(),
            whiskers: Vec::new(),
        }
    }

    pub(crate) fn dots(title: impl Into<String>, x_label: &str, y_label: &str) -> Self {
        Self { shape: Shape::Dots, ..Self::lines(title, x_label, y_label) }
    }

    pub(crate) fn columns(
        title: &str,
        x_label: &str,
        y_label: &str,
        heights: impl IntoIterator<Item = Point>,
    ) -> Self {
        Self { shape: Shape::Columns, ..Self::lines(title, x_label, y_label) }.with("", heights)
    }

    pub(crate) fn tree(title: &str, x_label: &str, y_label: &str, edges: Vec<[Point; 2]>) -> Self {
        let downward = edges.into_iter().flatten().map(|(x, depth)| (x, -depth));
        Self { shape: Shape::Tree, ..Self::lines(title, x_label, y_label) }.with("", downward)
    }

    /// Each bar has a name, a length, and a margin of error on both sides.
    pub(crate) fn bars(title: &str, unit: &str, bars: impl IntoIterator<Item = (String, f64, f64)>) -> Self {
        let empty = Self { shape: Shape::Bars, ..Self::lines(title, unit, "") };
        bars.into_iter().fold(empty, |chart, (name, length, margin)| {
            let row = -(chart.series.len() as f64);
            chart.with(name, [length, (length - margin).max(0.0), length + margin].map(|x| (x, row)))
        })
    }

    pub(crate) fn with(mut self, name: impl Into<String>, points: impl IntoIterator<Item = Point>) -> Self {
        let finite = points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite());
        self.series.push((shortened(&name.into()), finite.collect()));
        self
    }

    /// A series whose points each have a margin of error above and below.
    pub(crate) fn with_margins(mut self, name: String, points: Vec<(Point, f64)>) -> Self {
        let ends = points
            .iter()
            .map(|&((x, y), margin)| (self.series.len(), [(x, (y - margin).max(0.0)), (x, y + margin)]));
        self.whiskers.extend(ends.filter(|(_, [_, (x, high)])| x.is_finite() && high.is_finite()));
        self.with(name, points.into_iter().map(|(point, _)| point))
    }

    pub(crate) fn svg(&self) -> String {
        let mut svg = String::new();
        // Drawing into a string cannot fail.
        let _ = self.draw(&mut svg);
        svg
    }

    fn draw(&self, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let rows = self.series.len() as u32;
        let widest = self.series.iter().map(|(name, _)| name.chars().count() as u32).max().unwrap_or(0);
        let is_bars = self.shape == Shape::Bars;
        let legend_columns = (SIZE.0 / (7 * widest + 44)).max(1);
        let legend_rows = if is_bars || widest == 0 { 0 } else { rows.div_ceil(legend_columns) };
        let height = if is_bars { 100 + 24 * rows } else { SIZE.1 };
        let page =
            SVGBackend::with_string(svg, (SIZE.0, height + LEGEND_ROW * legend_rows)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, legend) = page.split_vertically(height);

        let (x_range, y_range) = self.extent();
        let mut axes = ChartBuilder::on(&plot)
            .caption(&self.title, ("sans-serif", 19))
            .margin(10)
            .margin_right(28)
            .x_label_area_size(42)
            .y_label_area_size(if is_bars { 7 * widest + 16 } else { 66 })
            .build_cartesian_2d(x_range, y_range)?;
        let y_tick = |y: &f64| if self.shape == Shape::Tree { number(y.abs()) } else { number(*y) };
        axes.configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(232, 232, 232))
            .label_style(FONT)
            .x_labels(8)
            .y_labels(if is_bars { 0 } else { 7 })
            .x_label_formatter(&|x| number(*x))
            .y_label_formatter(&y_tick)
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .draw()?;

        for (nth, (name, points)) in (0..).zip(&self.series) {
            let colour = COLOURS[if is_bars { 0 } else { nth as usize % COLOURS.len() }];
            let hollow = nth as usize >= COLOURS.len();
            let dot = if hollow { colour.stroke_width(2) } else { colour.filled() };
            let dots = |radius: u32| points.iter().map(move |&point| Circle::new(point, radius, dot));
            match (&self.shape, points.as_slice()) {
                (Shape::Lines, _) => {
                    axes.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
                    let whiskers = self.whiskers.iter().filter(|(series, _)| *series == nth as usize);
                    axes.draw_series(whiskers.map(|&(_, ends)| PathElement::new(ends, colour)))?;
                    axes.draw_series(dots(3).filter(|_| points.len() <= DOTTED_POINTS))?
                }
                (Shape::Columns, _) => {
                    let half = if points.len() > 100 { 0.5 } else { 0.42 };
                    let column = |&(x, y): &Point| Rectangle::new([(x - half, 0.0), (x + half, y)], dot);
                    axes.draw_series(points.iter().map(column))?
                }
                (Shape::Tree, _) => {
                    axes.draw_series(points.chunks(2).map(|edge| PathElement::new(edge, colour)))?
                }
                (Shape::Bars, &[(length, row), low, high]) => {
                    let (left, top) = axes.backend_coord(&(0.0, row));
                    let right_aligned = Pos::new(HPos::Right, VPos::Center);
                    page.draw_text(name, &TextStyle::from(FONT).pos(right_aligned), (left - 8, top))?;
                    axes.draw_series([Rectangle::new([(0.0, row - 0.35), (length, row + 0.35)], dot)])?;
                    axes.draw_series([PathElement::new([low, high], BLACK.stroke_width(2))])?;
                    let value = Text::new(number(length), (5, -6), FONT);
                    axes.draw_series([EmptyElement::at(high) + value])?
                }
                _ => axes.draw_series(dots(5))?,
            };
            if legend_rows > 0 {
                let left = (24 + nth % legend_columns * (SIZE.0 / legend_columns)) as i32;
                let top = (nth / legend_columns * LEGEND_ROW) as i32;
                legend.draw(&Circle::new((left, top + 6), 5, dot))?;
                legend.draw_text(name, &FONT.into(), (left + 11, top))?;
            }
        }
        page.present()
    }

    /// Every axis includes 0, so that no chart makes a small difference look large.
    fn extent(&self) -> (std::ops::Range<f64>, std::ops::Range<f64>) {
        let span = |of: fn(&Point) -> f64| {
            let values = self
                .series
                .iter()
                .flat_map(|(_, points)| points)
                .chain(self.whiskers.iter().flat_map(|(_, ends)| ends))
                .map(of);
            let (low, high) = values.fold((0.0, 0.0), |(low, high), value| (value.min(low), value.max(high)));
            (low, if high > low { high } else { low + 1.0 })
        };
        let ((left, right), (bottom, top)) = (span(|point| point.0), span(|point| point.1));
        match self.shape {
            Shape::Bars => (0.0..1.14 * right, 0.4 - self.series.len() as f64..0.6),
            Shape::Columns => (left - 0.5..right + 0.5, bottom..1.05 * top),
            Shape::Tree => (left - 0.5..right + 0.5, 1.03 * bottom..0.0),
            Shape::Lines | Shape::Dots => (left..1.03 * right, bottom..1.08 * top),
        }
    }
}

fn shortened(name: &str) -> String {
    let printable = name.chars().map(|character| if character.is_control() { ' ' } else { character });
    if name.chars().count() <= LABEL_CHARS {
        return printable.collect();
    }
    ['…'].into_iter().chain(printable.skip(name.chars().count() + 1 - LABEL_CHARS)).collect()
}

/// About three significant digits, with `k` and `M` for large numbers.
pub(crate) fn number(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        size if size >= 1e6 => (value / 1e6, "M"),
        size if size >= 1e4 => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = (2.0 - scaled.abs().log10().floor()).clamp(0.0, 5.0) as usize;
    let digits = format!("{scaled:.decimals$}");
    let digits = if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{}{suffix}", if digits == "-0" { "0" } else { digits })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let values = [0.0, 0.012_34, 1.5, 99.99, 1234.0, 45_678.0, 3_100_000.0];
        assert_eq!(values.map(number), ["0", "0.0123", "1.5", "100", "1234", "45.7k", "3.1M"]);
    }

    #[test]
    fn names_stay_text_and_odd_data_still_draws() {
        let name = "<script>&";
        let lines = Chart::lines(name, name, name).with(name, [(f64::NAN, 1.0), (0.0, 0.0)]);
        for chart in [lines, Chart::bars(name, name, [(name.to_owned(), f64::INFINITY, 0.0)])] {
            let svg = chart.svg();
            assert!(svg.contains("&lt;script&gt;&amp;") && !svg.contains(name) && svg.contains("</svg>"));
        }
    }
}
