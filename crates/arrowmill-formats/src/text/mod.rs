//! Stored bytes to runs of whole records of text, for every text format.
//!
//! A [`TextInput`] opens as a [`TextStream`], which is decompressed and turned into UTF-8. A
//! [`Cutter`] cuts that into [`Piece`]s at the format's [`Boundary`], and [`examine`] takes a
//! survey through the pieces of many inputs. Whether a piece is valid UTF-8 is for the format to
//! check, since it does so on all threads and knows which row to blame.

mod codec;
mod cutter;
mod encoding;
mod input;
mod log;
mod options;
mod stream;
mod survey;
#[cfg(test)]
pub(crate) mod tests;
mod undecodable;
mod unpacked;
mod zip;

pub(crate) use self::codec::may_be_packed;
pub(crate) use self::cutter::{Boundary, Cut, Cutter, LineEnds, Piece, Pieces};
pub(crate) use self::encoding::Charset;
pub(crate) use self::input::TextInput;
pub(crate) use self::log::TextLog;
pub use self::options::TextOptions;
pub(crate) use self::stream::{Fill, TextStream};
pub(crate) use self::survey::{Coverage, Spread, examine};
pub(crate) use self::undecodable::{readable, undecodable};
pub(crate) use self::zip::unzip;
