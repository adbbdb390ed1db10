//! The `arrowmill-cluster` command.

#[global_allocator]
static ALLOCATOR: arrowmill_cli::Allocator = arrowmill_cli::Allocator;

fn main() {
    arrowmill_cluster::main();
}
