//! Requests, latency and moves over the last minutes.

use std::fmt::Write;

use maud::{Markup, html};

use super::units::{count, latency};
use crate::net::status::{SAMPLE_TIME, SAMPLES_KEPT, Sample, Status};

/// The plot within each picture.
const LEFT: f64 = 52.0;
const TOP: f64 = 8.0;
const WIDTH: f64 = 330.0;
const HEIGHT: f64 = 84.0;

/// The samples of all nodes added up, the latest first.
pub(super) struct History(Vec<Sample>);

/// A name, a style, and a value for each sample that has one.
struct Line(&'static str, &'static str, Vec<Option<f64>>);

/// Its ticks are equally far apart in the picture.
struct Axis {
    ticks: Vec<f64>,
    warp: fn(f64) -> f64,
    label: fn(f64) -> String,
}

impl History {
    pub(super) fn of(nodes: &[Status]) -> Self {
        let sum_at = |age: usize| {
            let mut samples = nodes.iter().filter_map(|node| node.samples.get(age)).peekable();
            samples.peek()?;
            Some(samples.fold(Sample::default(), |sum, sample| sum.plus(sample)))
        };
        Self((0..SAMPLES_KEPT).map_while(sum_at).collect())
    }

    pub(super) fn latest(&self) -> Sample {
        self.0.first().cloned().unwrap_or_default()
    }

    fn rates(&self, counted: impl Fn(&Sample) -> u64) -> Vec<Option<f64>> {
        self.0.iter().map(|sample| Some(counted(sample) as f64 / SAMPLE_TIME.as_secs_f64())).collect()
    }

    fn latencies(&self, share: f64) -> Vec<Option<f64>> {
        self.0.iter().map(|sample| sample.latency_quantile(share)).collect()
    }
}

pub(super) fn render(history: &History) -> Markup {
    let requests = [
        Line("all", "main", history.rates(Sample::requests)),
        Line("errors", "alarm", history.rates(|sample| sample.errors)),
    ];
    let latencies = [
        Line("median", "main", history.latencies(0.5)),
        Line("99th percentile", "second", history.latencies(0.99)),
    ];
    let moves = [Line("for balance and repair", "main", history.rates(|sample| sample.keys_moved_in))];
    html! {
        .history {
            (chart("Requests a second", &requests, Axis::linear))
            (chart("Latency", &latencies, Axis::logarithmic))
            (chart("Keys copied a second", &moves, Axis::linear))
        }
    }
}

fn chart(title: &str, lines: &[Line], axis_up_to: fn(f64) -> Axis) -> Markup {
    let axis =
        axis_up_to(lines.iter().flat_map(|Line(.., values)| values).flatten().copied().fold(0.0, f64::max));
    let minutes = SAMPLES_KEPT as u64 * SAMPLE_TIME.as_secs() / 60;
    html! {
        figure {
            p { b { (title) } @for Line(name, style, _) in lines { span.key { i class=(style) {} (name) } } }
            svg viewBox="0 0 390 112" role="img" aria-label=(title) {
                @for &tick in &axis.ticks {
                    path.grid d=(format!("M{LEFT} {:.1}h{WIDTH}", axis.y(tick))) {}
                    text x=(LEFT - 5.0) y=(format!("{:.1}", axis.y(tick) + 4.0)) text-anchor="end" { ((axis.label)(tick)) }
                }
                text x=(LEFT) y="108" { (minutes) " min ago" }
                text x=(LEFT + WIDTH) y="108" text-anchor="end" { "now" }
                @for Line(_, style, values) in lines.iter().rev() { path class=(style) d=(outline(values, &axis)) {} }
            }
        }
    }
}

/// It breaks where there is no value. A lone one shows as a dot.
fn outline(values: &[Option<f64>], axis: &Axis) -> String {
    let (mut path, mut is_drawing) = (String::new(), false);
    for (age, value) in values.iter().enumerate() {
        if let Some(value) = *value {
            let x = LEFT + WIDTH * (1.0 - age as f64 / (SAMPLES_KEPT - 1) as f64);
            let _ = write!(path, "{}{x:.1} {:.1}h0", if is_drawing { 'L' } else { 'M' }, axis.y(value));
        }
        is_drawing = value.is_some();
    }
    path
}

impl Axis {
    /// From zero to a round number.
    fn linear(highest: f64) -> Self {
        let decade = 10f64.powf(highest.max(10.0).log10().floor());
        let top = [1.0, 2.0, 4.0, 6.0].map(|step| step * decade).into_iter().find(|&top| top >= highest);
        let top = top.unwrap_or(10.0 * decade);
        Self { ticks: vec![0.0, top / 2.0, top], warp: |value| value, label: |value| count(value as u64) }
    }

    /// Of seconds, since one stall would flatten all the rest.
    fn logarithmic(highest: f64) -> Self {
        let last = highest.max(0.01).log10().ceil() as i32;
        Self { ticks: (-4..=last).map(|power| 10f64.powi(power)).collect(), warp: f64::log10, label: latency }
    }

    fn y(&self, value: f64) -> f64 {
        let [bottom, top, value] = [self.ticks[0], self.ticks[self.ticks.len() - 1], value].map(self.warp);
        TOP + HEIGHT * (1.0 - ((value - bottom) / (top - bottom)).clamp(0.0, 1.0))
    }
}
