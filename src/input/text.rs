//! From a file's bytes to UTF-8.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::str::FromStr;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::InputError;

/// How an input file's text is encoded. A byte-order mark overrides it; the default is UTF-8.
///
/// Parse one from a label such as `windows-1252` or `utf-16le`, or from `bytes`, which takes keys
/// exactly as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Encoding {
    legacy: Option<&'static encoding_rs::Encoding>,
    raw: bool,
}

impl FromStr for Encoding {
    type Err = String;

    fn from_str(label: &str) -> Result<Self, String> {
        if label == "bytes" {
            return Ok(Self { legacy: None, raw: true });
        }
        let encoding = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or("unknown encoding; try utf-8, utf-16le, windows-1252 or bytes")?;
        Ok(Self { legacy: Some(encoding).filter(|&encoding| encoding != encoding_rs::UTF_8), raw: false })
    }
}

impl Encoding {
    pub(super) fn decode(self, mut source: Box<dyn Read>) -> Result<Box<dyn BufRead>, InputError> {
        if self.raw {
            return Ok(Box::new(BufReader::new(source)));
        }
        // The decoder lets only the marks of UTF-16 override an encoding, if it is to leave UTF-8 unmended.
        let mut mark = Vec::new();
        source.by_ref().take(3).read_to_end(&mut mark)?;
        let legacy = self.legacy.filter(|_| mark != "\u{feff}".as_bytes());
        let mut builder = DecodeReaderBytesBuilder::new();
        builder.encoding(legacy).utf8_passthru(true).bom_override(true).strip_bom(true);
        let mut text = BufReader::new(builder.build(Cursor::new(mark).chain(source)));
        // One read is not enough: the decoder's first returns only the bytes that could have been a mark.
        let mut start = Vec::new();
        text.by_ref().take(4).read_to_end(&mut start)?;
        if [&b"PK\x03\x04"[..], b"\xd0\xcf\x11\xe0", b"\x1f\x8b"].iter().any(|magic| start.starts_with(magic))
        {
            return Err(InputError::new(
                "this is a spreadsheet or an archive; save it as CSV or unpack it first",
            ));
        }
        if start.contains(&0) {
            return Err(InputError::new(
                "this looks like UTF-16 without a byte-order mark; say so with --encoding utf-16le or utf-16be, \
                 or take it as it is with --encoding bytes",
            ));
        }
        Ok(Box::new(Cursor::new(start).chain(text)))
    }

    /// Refuses what would otherwise become a key that nobody typed.
    pub(super) fn check(self, line: u64, bytes: &[u8]) -> Result<(), InputError> {
        match str::from_utf8(bytes) {
            Err(error) if !self.raw => {
                let at = error.valid_up_to();
                let shown = bytes[at.saturating_sub(20)..bytes.len().min(at + 20)].escape_ascii();
                let problem = format!(
                    "`{shown}` is not UTF-8; name the file's encoding, as in --encoding windows-1252, \
                     or take it as it is with --encoding bytes"
                );
                Err(InputError::at(line, problem))
            }
            _ => Ok(()),
        }
    }
}

#[test]
fn a_spreadsheet_is_told_from_text() {
    for file in [&b"PK\x03\x04\x14\0"[..], b"\xd0\xcf\x11\xe0\xa1\xb1"] {
        let refusal = Encoding::default().decode(Box::new(file)).err().unwrap();
        assert!(refusal.problem.starts_with("this is a spreadsheet"), "{refusal}");
    }
}

#[test]
fn the_mark_of_utf_8_overrides_a_code_page() {
    let encoding: Encoding = "windows-1252".parse().unwrap();
    let text = encoding.decode(Box::new("\u{feff}café".as_bytes())).unwrap();
    assert_eq!(std::io::read_to_string(text).unwrap(), "café");
}
