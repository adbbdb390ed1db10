//! The `arrowmill` command.

fn main() {}
