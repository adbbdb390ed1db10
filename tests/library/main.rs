//! Tests that use the library as other programs do.

mod batching;
mod commit;
mod each;
mod elasticsearch;
mod endless;
mod ends;
mod events;
mod file_sets;
mod flow;
mod graph;
mod http;
mod maintenance;
mod memory;
mod operators;
mod records;
mod results;
mod sessions;
mod sql;
mod steps;
mod support;
mod traces;
mod widening;
mod wiring;
