//! Numbers, as short as people want them.

use crate::net::status::SAMPLE_TIME;

/// With thousands separators.
pub(super) fn count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// For a second, from what one sample has counted.
pub(super) fn rate(in_a_sample: u64) -> String {
    count(in_a_sample.div_ceil(SAMPLE_TIME.as_secs()))
}

pub(super) fn bytes(bytes: u64) -> String {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    let power = (bytes.max(1).ilog(1024) as usize).min(UNITS.len() - 1);
    let scaled = bytes as f64 / 1024f64.powi(power as i32);
    format!("{scaled:.*} {}", usize::from(power > 0 && scaled < 100.0), UNITS[power])
}

pub(super) fn latency(seconds: f64) -> String {
    match seconds {
        1.0.. => format!("{} s", (seconds * 10.0).round() / 10.0),
        0.01.. => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{} ms", (seconds * 1e4).round() / 10.0),
    }
}
