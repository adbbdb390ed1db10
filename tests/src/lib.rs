//! Tests that use the library as other programs do.
