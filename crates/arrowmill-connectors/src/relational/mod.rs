//! What the connectors of SQL databases share.

pub(crate) mod cursor;
mod dialect;
mod names;
pub(crate) mod read;
pub(crate) mod write;

pub(crate) use self::dialect::{Dialect, hex};
pub(crate) use self::names::{Name, TableName, list};
