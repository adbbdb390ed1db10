//! Arrowmill's engine: the [`Source`], [`Transform`] and [`Sink`] traits, and the [`Job`] that runs
//! them over DataFusion and commits in two phases.
//!
//! This crate is a part of Arrowmill's inside: depend on the `arrowmill` crate, whose API is the
//! stable one.

mod align;
mod appetite;
mod attempt;
mod batching;
mod budget;
mod context;
mod ends;
mod engine;
mod events;
mod failure;
mod feed;
mod graph;
mod inspect;
mod job;
mod kept;
mod loading;
#[doc(hidden)]
pub mod mask;
mod monitor;
mod opaque;
mod opening;
pub mod operators;
mod outside;
mod pass;
mod plan;
mod positions;
mod provider;
mod reading;
#[cfg(feature = "serde")]
mod records;
mod rejects;
#[doc(hidden)]
pub mod remote;
mod report;
mod rows;
mod runtime;
mod secret;
mod settings;
mod sink;
mod source;
mod sql;
mod steps;
mod streaming;
mod targets;
mod token;
mod transform;
mod warnings;
mod wiring;

#[doc(hidden)]
pub use appetite::Appetite;
pub use arrowmill_formats::{Error, ErrorKind, Result};
pub use batching::Batch;
pub use context::{Context, SinkContext, SourceContext};
pub use ends::{BoxError, Feedback, FnSink, SinkResult, SinkResults, StreamSource};
pub use events::{Event, EventKind, InputName, JsonLog, Listener, Tracing};
pub use inspect::{Inspection, inspect};
pub use job::Job;
pub use monitor::Monitor;
pub use outside::outside_job;
pub use positions::Positions;
pub use provider::table_provider;
#[doc(hidden)]
pub use remote::Crew;
pub use report::{Report, SinkReport, SourceReport, Status, TransformReport};
pub use rows::Rows;
pub use secret::Secret;
#[doc(hidden)]
pub use sink::Delegation;
pub use sink::{Commit, Guarantee, Load, Mode, NewColumns, Sink};
pub use source::{Backlog, Epoch, Extent, Profile, Scan, Source, Table};
#[doc(hidden)]
pub use sql::Expression;
pub use token::Token;
pub use transform::{Stepping, Transform, TransformContext};
