//! What the dashboard and the reports share: one HTML file that needs nothing else.

use maud::{DOCTYPE, Markup, PreEscaped, html};

/// `refresh` is in seconds. `style` is added to the common one.
pub(crate) fn page(title: &str, refresh: Option<u32>, style: &'static str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if let Some(seconds) = refresh { meta http-equiv="refresh" content=(seconds); }
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) (PreEscaped(style)) }
            }
            body { main { h1 { (title) } (body) } }
        }
    }
}
