//! A report: text, tables and charts, in one HTML file that needs nothing else.

use base64::prelude::{BASE64_STANDARD, Engine};
use maud::{Markup, PreEscaped, html};

use super::chart::Chart;
use crate::output::page;

/// Rows of cells, the first row being the header.
pub(crate) type Table = Vec<Vec<String>>;

/// `cells` has one for each row after the header.
pub(crate) fn add_column(table: &mut Table, heading: impl Into<String>, cells: Vec<String>) {
    let cells = [heading.into()].into_iter().chain(cells);
    table.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
}

pub(crate) struct Document {
    title: String,
    parts: Vec<Markup>,
    /// Each chart's file name, and its SVG.
    pub charts: Vec<(String, String)>,
}

impl Document {
    pub(crate) fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), parts: Vec::new(), charts: Vec::new() }
    }

    pub(crate) fn heading(&mut self, text: &str) -> &mut Self {
        self.add(html! { h2 { (text) } })
    }

    pub(crate) fn text(&mut self, text: &str) -> &mut Self {
        self.add(html! { p { (text) } })
    }

    pub(crate) fn warnings(&mut self, warnings: &[String]) -> &mut Self {
        self.add(html! { @for warning in warnings { p.warning { (warning) } } })
    }

    pub(crate) fn tiles(&mut self, tiles: &[(String, &str)]) -> &mut Self {
        self.add(html! { .tiles { @for (figure, caption) in tiles { div { b { (figure) } (caption) } } } })
    }

    /// A listing that starts unfolded.
    pub(crate) fn quotation(&mut self, summary: &str, text: &str) -> &mut Self {
        self.add(html! { details open { summary { (summary) } pre { (text) } } })
    }

    /// Folded away until it is clicked.
    pub(crate) fn listing(&mut self, summary: &str, text: &str) -> &mut Self {
        self.add(html! { details { summary { (summary) } pre { (text) } } })
    }

    pub(crate) fn table(&mut self, table: &Table) -> &mut Self {
        let Some((header, rows)) = table.split_first() else { return self };
        self.add(html! { .scroll { table.figures {
            tr { @for cell in header { th { (cell) } } }
            @for row in rows { tr { @for cell in row { td.bad[cell.starts_with("NO")] { (cell) } } } }
        } } })
    }

    pub(crate) fn charts(&mut self, charts: &[Chart]) -> &mut Self {
        let first = self.charts.len();
        for (nth, chart) in (first + 1..).zip(charts) {
            let words = chart
                .title
                .split(|character: char| !character.is_ascii_alphanumeric())
                .filter(|word| !word.is_empty());
            self.charts.push((
                format!("{nth:02}-{}.svg", words.take(8).collect::<Vec<_>>().join("-").to_lowercase()),
                chart.svg(),
            ));
        }
        let figures = html! { .charts { @for (chart, (name, svg)) in charts.iter().zip(&self.charts[first..]) {
            figure aria-label=(chart.title) {
                (PreEscaped(svg))
                figcaption { a download=(name) href={ "data:image/svg+xml;base64," (BASE64_STANDARD.encode(svg)) } { "Save as SVG" } }
            }
        } } };
        self.add(figures)
    }

    pub(crate) fn html(&self) -> String {
        page(&self.title, None, "", html! { @for part in &self.parts { (part) } }).into_string()
    }

    fn add(&mut self, part: Markup) -> &mut Self {
        self.parts.push(part);
        self
    }
}
