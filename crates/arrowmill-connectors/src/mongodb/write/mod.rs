//! From rows to commands.
//!
//! The driver's own bulk calls would not do: `bulkWrite` needs MongoDB 8.0, and the others send one
//! update at a time. `plan` gives each column its part, `encode` turns values into BSON,
//! `statements` makes one statement of each row, and `lanes` packs those into commands that
//! `sender` sends.

mod catalog;
mod encode;
mod lanes;
mod load;
mod plan;
mod sender;
mod statements;

pub(super) use self::catalog::Target;
pub(super) use self::load::Commands;
pub(super) use self::plan::Plan;
