//! What the SQL sinks share.
//!
//! A sink flattens in [`WriteOptions`], and its columns implement [`TableColumn`]. One that also
//! flattens in [`ActionOptions`] implements [`Scribe`] to write scripts, and [`Executor`] to execute
//! statements.

mod action;
mod execute;
mod fill;
mod guard;
mod options;
mod positions;
mod script;
mod search;

pub(crate) use self::action::{Action, ActionOptions, action_setters};
pub(crate) use self::execute::{ExecuteLoad, Executor, statement_column};
pub(crate) use self::fill::{Filled, TableColumn, Target};
pub(crate) use self::options::{WriteOptions, write_setters};
pub(crate) use self::positions::{Fate, POSITIONS_TABLE};
pub(crate) use self::script::{
    Scribe, ScriptLoad, script_destination, script_file, script_path, verbatim,
};
pub(crate) use self::search::{Search, Step};
