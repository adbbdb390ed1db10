//! From documents to columns.

pub(super) mod cursor;
mod declared;
mod decode;
mod layout;
mod query;
mod shape;

pub(super) use self::declared::Declared;
pub(super) use self::layout::Layout;
pub(super) use self::query::{Narrowing, Query, documents};
pub(super) use self::shape::Fields;
