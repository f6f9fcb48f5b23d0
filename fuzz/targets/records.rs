#![no_main]

mod sow;

libfuzzer_sys::fuzz_target!(init: sow::seeds(), |data: &[u8]| pgrid::fuzz::records(data));
