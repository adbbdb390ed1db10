//! Upserts: the stored rows of the input's keys are taken out, and the input's last rows put in.
//!
//! The input is kept whole, in the temporary folder if need be. Statistics rule out files, the key
//! columns of the others are read, and a file with a match is copied without those rows. The
//! deltalake crate's merge holds files in memory, and fails on a key that comes twice.

mod intake;
mod load;
mod merge;
mod options;
mod outcome;
mod rewrite;
mod stored;

pub(super) use self::intake::Intake;
pub(super) use self::load::UpsertLoad;
