//! From a file's bytes to UTF-8, with nothing mended on the way.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::str::FromStr;

use encoding_rs::{DecoderResult, UTF_8};

/// Stands for what could not be decoded. UTF-8 never has this byte, whereas a file may well have U+FFFD.
const MALFORMED: u8 = 0xff;
/// How many bytes a message shows on each side of a bad one.
const SHOWN: usize = 20;

/// How an input file's text is encoded. A byte-order mark overrides it; the default is UTF-8.
///
/// Parse one from a label such as `windows-1252` or `utf-16le`, or from `bytes`, which takes keys
/// exactly as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Encoding(Kind);

#[derive(Clone, Copy, Debug, Default)]
enum Kind {
    #[default]
    Utf8,
    Bytes,
    Converted(&'static encoding_rs::Encoding),
}

impl FromStr for Encoding {
    type Err = String;

    fn from_str(label: &str) -> Result<Self, String> {
        if label == "bytes" {
            return Ok(Self(Kind::Bytes));
        }
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .map(Self::of)
            .ok_or_else(|| "unknown encoding; try utf-8, utf-16le, windows-1252 or bytes".to_owned())
    }
}

impl Encoding {
    fn of(encoding: &'static encoding_rs::Encoding) -> Self {
        Self(if encoding == UTF_8 { Kind::Utf8 } else { Kind::Converted(encoding) })
    }

    pub(super) fn is_bytes(self) -> bool {
        matches!(self.0, Kind::Bytes)
    }

    pub(super) fn is_converted(self) -> bool {
        matches!(self.0, Kind::Converted(_))
    }

    /// Where decoded `text` first has a byte that is not of this encoding, and what to tell the user.
    pub(super) fn fault_in(self, text: &[u8]) -> Option<(usize, String)> {
        let at = str::from_utf8(text).err()?.valid_up_to();
        let start = at.saturating_sub(SHOWN);
        let problem = match self.0 {
            Kind::Bytes => return None,
            Kind::Utf8 => format!(
                "`{}` is not UTF-8; name the file's encoding, as in --encoding windows-1252, \
                 or take it as it is with --encoding bytes",
                text[start..text.len().min(at + SHOWN)].escape_ascii()
            ),
            Kind::Converted(encoding) => {
                let line = text[start..at].rsplit(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
                let place = match String::from_iter(line.utf8_chunks().map(|chunk| chunk.valid())) {
                    before if before.is_empty() => "at the start of this line".to_owned(),
                    before => format!("after `{}`", before.escape_debug()),
                };
                format!(
                    "the bytes {place} are not {}; the file is damaged, or needs another --encoding",
                    encoding.name()
                )
            }
        };
        Some((at, problem))
    }
}

/// A file's text, a piece at a time. Bad bytes stay bad, for [`Encoding::fault_in`] to find.
pub(super) struct Decoder {
    source: Box<dyn BufRead>,
    encoding: Encoding,
    converter: Option<encoding_rs::Decoder>,
    is_spent: bool,
}

impl Decoder {
    pub(super) fn new(mut source: Box<dyn Read>, named: Encoding) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(3).read_to_end(&mut start)?;
        let (encoding, mark_len) = match encoding_rs::Encoding::for_bom(&start) {
            Some((marked, len)) if !named.is_bytes() => (Encoding::of(marked), len),
            _ => (named, 0),
        };
        let converter = match encoding.0 {
            Kind::Converted(encoding) => Some(encoding.new_decoder_without_bom_handling()),
            Kind::Utf8 | Kind::Bytes => None,
        };
        let source = Box::new(Cursor::new(start.split_off(mark_len)).chain(BufReader::new(source)));
        Ok(Self { source, encoding, converter, is_spent: false })
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// Adds the next piece to `text`, or returns false if there is none.
    pub(super) fn read_onto(&mut self, text: &mut Vec<u8>) -> io::Result<bool> {
        if self.is_spent {
            return Ok(false);
        }
        let piece = self.source.fill_buf()?;
        self.is_spent = piece.is_empty();
        match &mut self.converter {
            Some(converter) => convert(converter, piece, text),
            None => text.extend_from_slice(piece),
        }
        let len = piece.len();
        self.source.consume(len);
        Ok(true)
    }
}

/// An empty `piece` ends the file, which shows up a character that was cut short.
fn convert(converter: &mut encoding_rs::Decoder, mut piece: &[u8], text: &mut Vec<u8>) {
    let (is_last, mut buffer) = (piece.is_empty(), [0; 1024]);
    loop {
        let (result, read, written) =
            converter.decode_to_utf8_without_replacement(piece, &mut buffer, is_last);
        text.extend_from_slice(&buffer[..written]);
        piece = &piece[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => text.push(MALFORMED),
        }
    }
}
