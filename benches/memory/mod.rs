//! How much memory a process has.

/// In bytes, from Linux's `/proc`: `VmRSS` now, or `VmHWM` at most. `None` once the process has ended.
pub(crate) fn read(process: u32, figure: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(1024.0 * status.split_once(figure)?.1.split_whitespace().nth(1)?.parse::<f64>().ok()?)
}
