//! Stored bytes to runs of whole records of text, for every text format.
//!
//! A [`TextInput`] opens as a [`TextStream`], which is decompressed and has no byte order mark. A
//! [`Cutter`] cuts that into [`Piece`]s at the format's [`Boundary`], and [`examine`] takes a
//! survey through the pieces of many inputs. Whether a piece is valid UTF-8 is for the format to
//! check, since it does so on all threads and knows which row to blame.

mod codec;
mod cutter;
mod input;
mod options;
mod stream;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use self::cutter::{Boundary, Cut, Cutter, LineEnds, Piece, Pieces};
pub(crate) use self::input::TextInput;
pub use self::options::TextOptions;
pub(crate) use self::stream::{Fill, TextStream};
pub(crate) use self::survey::{Coverage, Spread, examine};
