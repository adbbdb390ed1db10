//! Matching rows by key in flat memory, and the ways in which an upsert carries deletes.
//!
//! DataFusion's hash join does not spill, and its sort-merge join would sort whole rows and lose
//! their order. Here only keys are spread over the disk, and what is remembered of a row is a bit.

mod bits;
mod changes;
mod codec;
mod deletes;
mod inherit;
mod matcher;
mod ranges;
mod span;
mod spill;
#[cfg(test)]
mod tests;

pub(crate) use self::bits::Bits;
pub(crate) use self::changes::Changes;
pub(crate) use self::deletes::{DeleteFlag, DeleteOptions};
pub(crate) use self::inherit::{Heirs, OldRows};
pub(crate) use self::matcher::{Matched, Matcher, Matches};
pub(crate) use self::ranges::{Ranges, may_hold};
pub(crate) use self::span::Span;
pub(crate) use self::spill::Room;
