//! Arrowmill's sources and sinks, one folder for each system.
//!
//! This crate is a part of Arrowmill's inside: depend on the `arrowmill` crate, whose API is the
//! stable one.

#![warn(unreachable_pub)]
// Each connector uses a part of the shared code, so only a build with all can tell what is unused.
#![cfg_attr(
    not(all(
        feature = "bigquery",
        feature = "cloud",
        feature = "delta",
        feature = "elasticsearch",
        feature = "firebird",
        feature = "http",
        feature = "mongodb",
        feature = "mqtt",
        feature = "mssql",
        feature = "mysql",
        feature = "postgres"
    )),
    allow(dead_code, unused_imports, unused_macros)
)]

#[cfg(feature = "bigquery")]
pub mod bigquery;
mod builders;
mod columns;
#[cfg(feature = "delta")]
pub mod delta;
#[cfg(feature = "elasticsearch")]
pub mod elasticsearch;
pub mod files;
#[cfg(feature = "firebird")]
pub mod firebird;
#[cfg(feature = "http")]
pub mod http;
pub mod io;
mod keys;
mod live;
#[cfg(feature = "mongodb")]
pub mod mongodb;
#[cfg(feature = "mqtt")]
pub mod mqtt;
#[cfg(feature = "mssql")]
pub mod mssql;
#[cfg(feature = "mysql")]
pub mod mysql;
mod parts;
#[cfg(feature = "postgres")]
pub mod postgres;
mod relational;
mod retry;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod size;
mod store;
#[cfg(any(feature = "mqtt", feature = "mysql", feature = "postgres"))]
pub mod tls;

pub use retry::Retry;
