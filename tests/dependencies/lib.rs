//! No code. `scripts/check-features` selects this package beside the one that it checks, so that
//! Cargo reuses the workspace's build of the dependencies.
