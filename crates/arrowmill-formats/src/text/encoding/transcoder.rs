//! Any encoding to UTF-8, with no replacement characters.
//!
//! Each unit that cannot be decoded becomes one byte that UTF-8 does not allow there. The format
//! then finds it as it finds damage in UTF-8, and knows which row to blame.

use encoding_rs::{Decoder, DecoderResult, WINDOWS_1252};

use super::{Charset, Verdict};

/// UTF-8 allows this byte nowhere.
const INVALID: u8 = 0xff;
/// A decoder can blame bytes this far back.
const HISTORY_BYTES: usize = 8;

/// Decodes a file that comes in steps, which may end inside a character.
pub(in crate::text) struct Transcoder {
    charset: Charset,
    /// There is none for UTF-32.
    decoder: Option<Decoder>,
    /// Whether Windows-1252 is only a guess, so that what speaks against it must not pass.
    is_wary: bool,
    /// The end of the last step, which is still to be decoded.
    held: Vec<u8>,
    /// The last bytes that the decoder took.
    history: Vec<u8>,
    /// Whether the text ends in an undecoded byte with which a UTF-8 character can start.
    ends_in_lead: bool,
}

impl Transcoder {
    pub fn new(verdict: Verdict) -> Self {
        let charset = verdict.charset;
        let decoder = match charset {
            Charset::Standard(encoding) => Some(encoding.new_decoder_without_bom_handling()),
            Charset::Utf32 { .. } => None,
        };
        let is_wary = verdict.is_guess() && charset == Charset::Standard(WINDOWS_1252);
        let (held, history) = Default::default();
        Self { charset, decoder, is_wary, held, history, ends_in_lead: false }
    }

    /// The text of the next step. No step may follow the last.
    pub fn decode(&mut self, step: &[u8], is_last: bool) -> Vec<u8> {
        let mut stored = std::mem::take(&mut self.held);
        stored.extend_from_slice(step);
        let mut text = Vec::with_capacity(stored.len() + stored.len() / 2);
        let rest = match self.charset {
            Charset::Utf32 { big_endian } => utf32(&stored, big_endian, is_last, &mut text),
            _ if self.is_wary => self.warily(&stored, is_last, &mut text),
            _ => {
                self.standard(&stored, is_last, &mut text);
                &[]
            }
        };
        self.held = rest.to_vec();
        text
    }

    /// Refuses the five bytes that Windows-1252 leaves undefined, and the usual characters of
    /// UTF-8, which would come out as `Ã©` or `â€™`. Gives back what it cannot judge yet.
    fn warily<'a>(&mut self, stored: &'a [u8], is_last: bool, text: &mut Vec<u8>) -> &'a [u8] {
        let (mut done, mut at) = (0, 0);
        loop {
            at += encoding_rs::Encoding::ascii_valid_up_to(&stored[at..]);
            let refused = match stored[at..] {
                [] => break,
                [0xc3 | 0xe2] | [0xe2, 0x80 | 0x82] if !is_last => break,
                [0x81 | 0x8d | 0x8f | 0x90 | 0x9d, ..] => 1,
                [0xc3, 0x80..=0xbf, ..] => 2,
                [0xe2, 0x80 | 0x82, 0x80..=0xbf, ..] => 3,
                _ => 0,
            };
            if refused > 0 {
                self.standard(&stored[done..at], false, text);
                done = at + refused;
                self.refuse(&stored[at..done], text);
            }
            at += refused.max(1);
        }
        self.standard(&stored[done..at], false, text);
        &stored[at..]
    }

    fn standard(&mut self, mut stored: &[u8], is_last: bool, text: &mut Vec<u8>) {
        let mut room = [0; 4096];
        while let Some(decoder) = &mut self.decoder {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(stored, &mut room, is_last);
            text.extend_from_slice(&room[..written]);
            self.ends_in_lead &= written == 0;
            self.history.extend_from_slice(&stored[read.saturating_sub(HISTORY_BYTES)..read]);
            self.history.drain(..self.history.len().saturating_sub(HISTORY_BYTES));
            stored = &stored[read..];
            match result {
                DecoderResult::InputEmpty => return,
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(len, after) => {
                    let end = self.history.len().saturating_sub(after.into());
                    let malformed = self.history[end.saturating_sub(len.into())..end].to_vec();
                    self.refuse(&malformed, text);
                }
            }
        }
    }

    /// Keeps the bytes themselves where it can, so that a rejected row shows them.
    fn refuse(&mut self, malformed: &[u8], text: &mut Vec<u8>) {
        if malformed.is_empty() || self.charset.unit_bytes() > 1 {
            return text.push(INVALID);
        }
        for &byte in malformed {
            let would_pass = byte.is_ascii() || (self.ends_in_lead && byte < 0xc0);
            text.push(if would_pass { INVALID } else { byte });
            self.ends_in_lead = byte >= 0xc0;
        }
    }
}

/// Gives back the start of a character that the step has cut.
fn utf32<'a>(stored: &'a [u8], big_endian: bool, is_last: bool, text: &mut Vec<u8>) -> &'a [u8] {
    let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    let (units, rest) = stored.as_chunks();
    for unit in units {
        match char::from_u32(read(*unit)) {
            Some(character) => text.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
            None => text.push(INVALID),
        }
    }
    if is_last && !rest.is_empty() {
        text.push(INVALID);
    }
    rest
}
