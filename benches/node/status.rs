//! What the benchmark reads of `/status`.

use serde::Deserialize;

#[derive(Deserialize)]
pub(crate) struct Status {
    pub id: u64,
    pub ready: bool,
    pub state: String,
    pub key_count: u64,
    pub bytes: u64,
    pub tombstones: u64,
    pub replicas: u64,
    pub laggards: Vec<Laggard>,
    pub counters: Counters,
}

#[derive(Deserialize)]
pub(crate) struct Laggard {
    pub id: u64,
}

#[derive(Deserialize)]
pub(crate) struct Counters {
    pub bytes_sent: u64,
    pub keys_moved_in: u64,
}

impl Status {
    /// `None` if the node is down, or too busy to answer.
    pub(crate) fn fetch(http_address: &str) -> Option<Self> {
        let request = format!("GET /status HTTP/1.0\r\nHost: {http_address}\r\n\r\n");
        let reply = crate::process::exchange(http_address, &request).ok()?;
        let (head, body) = reply.split_once("\r\n\r\n")?;
        (head.split(' ').nth(1)? == "200").then(|| serde_json::from_str(body).expect("a status"))
    }
}
