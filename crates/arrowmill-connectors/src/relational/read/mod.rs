//! The half of a SQL source that is the same for every system.
//!
//! A system implements [`Database`]: it describes a table or a query, and streams a [`Select`].
//! Its options flatten [`SelectOptions`] in and get their setters from [`select_setters`]. Its
//! `Source` answers with [`SelectOptions::extent`] and [`open`], which add the pushdown of columns,
//! filters and limits, the `types` option and the cursor.

mod database;
mod filters;
mod options;
mod query;
mod select;
mod shape;
mod table;

pub(crate) use self::database::{Column, Compare, Database, Description, Relation};
pub(crate) use self::options::{SelectOptions, select_setters};
pub(crate) use self::query::Query;
pub(crate) use self::select::Select;
pub(crate) use self::shape::{Shape, as_json};
pub(crate) use self::table::{open, reopen};
