//! Which of the things detected in a set's first file hold for the others too.

use std::sync::Arc;

use super::Dataset;
use crate::{Detected, Findings, Input, Notice, Place, ReadOptions, Reader, Survey};

/// In a larger set, this many files are compared, spread evenly.
const COMPARED_FILES: usize = 500;
/// Little, since types are not compared.
const SAMPLE_BYTES: usize = 64 << 10;

/// Takes out of `findings` each option that some file needs another value for. An option holds for
/// every file, so a `skip` that fits the first would drop rows of one that has no title.
pub(super) fn keep_shared(
    findings: &mut Findings,
    inputs: &[Arc<dyn Input>],
    options: &ReadOptions,
) {
    let is_of_set = |it: &Detected| it.option == "format" || it.option.starts_with("types.");
    let mut options = options.clone();
    // A file alone may lack a column that they name.
    options.values.types = None;
    let survey = Survey { sample_bytes: SAMPLE_BYTES, ..Survey::default() };
    let step = inputs.len().div_ceil(COMPARED_FILES).max(1);
    for input in inputs.iter().step_by(step) {
        // A file that cannot be read is the run's to report.
        let Ok(alone) = Dataset::open(vec![Arc::clone(input)], &options, &survey) else { continue };
        if alone.schema().fields().is_empty() {
            continue;
        }
        let own = &alone.findings().detected;
        let differs = |it: &mut Detected| {
            let found = own.iter().find(|own| own.option == it.option);
            // The encoding is listed only if the files agree on it, and plain ASCII shows none.
            !is_of_set(it) && found.map_or(it.option != "encoding", |own| own.value != it.value)
        };
        findings.notices.extend(findings.detected.extract_if(.., differs).map(|it| {
            let message = format!(
                "`{}` is not {} here as in other files, so it is left to be detected for each.",
                it.option, it.value
            );
            Notice::new(message, Place::file(Arc::clone(input.name())))
        }));
    }
    for it in findings.detected.iter_mut().filter(|it| step > 1 && !is_of_set(it)) {
        it.reason += &format!(" (compared in 1 file of every {step})");
    }
}
