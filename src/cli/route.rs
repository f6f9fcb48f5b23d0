//! One key's route through a simulated overlay.

use std::io::{self, Write};

use crate::key::{Key, KeySpace};
use crate::peer::Answer;
use crate::sim::Outcome;

pub(super) fn print(outcome: &mut Outcome, key: &Key, out: &mut impl Write) -> io::Result<()> {
    let space = outcome.world.rules.key_space();
    let Some(route) = outcome.follow(key) else { return Ok(()) };
    let position = space.position(key);
    let place = if space == KeySpace::Ordered {
        String::new()
    } else {
        format!(", which hashes to {:016x}", position.point())
    };
    writeln!(out, "\nThe route of {key:?}{place}")?;
    for stop in route.stops {
        let step = stop.sender.map_or(format!("a client asks peer {}", stop.peer), |sender| {
            format!("peer {sender} sends it to {}", stop.peer)
        });
        let standing = stop.nearest.map_or("owns nothing".to_owned(), |(range, bits)| {
            let (start, end) = space.hex_bounds(&range);
            let shown = if space == KeySpace::Ordered {
                format!("{range:?}")
            } else {
                format!("{start}..{}", end.unwrap_or_default())
            };
            let why = if range.contains(&position) {
                "is where the key belongs".to_owned()
            } else {
                format!("shares {bits} leading bits with the key")
            };
            format!("owns {shown}, which {why}")
        });
        writeln!(out, "  {:>4} ms  {step}, who {standing}", stop.milliseconds)?;
    }
    match route.answer {
        Ok(Answer::Value { value: Some(_), hops }) => writeln!(out, "  Found, in {hops} hops."),
        Ok(_) => writeln!(out, "  Its owner has no such key."),
        Err(error) => writeln!(out, "  It failed: {error}."),
    }
}
