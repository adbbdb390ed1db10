//! DataFusion's SQL, held to Arrowmill's promises: names resolve as users expect, arithmetic never
//! wraps, memory is bounded, and errors say where and what next.

mod checked;
mod clauses;
mod errors;
mod expression;
mod literals;
mod pool;
mod query;
mod session;
mod spelling;
mod times;
mod vars;

pub(crate) use self::errors::failure_of;
pub use self::expression::Expression;
pub(crate) use self::query::Query;
pub(crate) use self::session::{
    Scratch, Session, batch_rows, bounded, size_batches, use_spilling_joins,
};
