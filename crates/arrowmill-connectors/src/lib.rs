//! Arrowmill's sources and sinks, one folder for each system.
//!
//! This crate is a part of Arrowmill's inside: depend on the `arrowmill` crate, whose API is the
//! stable one.

#[cfg(any(feature = "delta", feature = "postgres"))]
mod columns;
pub mod files;
