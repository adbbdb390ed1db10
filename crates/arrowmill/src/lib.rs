//! A dataflow (ETL) engine.
