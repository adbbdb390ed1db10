//! Records that stand somewhere inside a document, for JSON and XML.
//!
//! A format's [`Finder`] walks the text from start to end and notes where the records at a [`Path`]
//! are. [`Parts`] cuts the text after them, so that they can be decoded on any thread.

mod choice;
mod parts;
mod path;
mod probe;

pub(crate) use self::choice::{Choice, LeftOut, listed};
pub(crate) use self::parts::{Finder, Found, Part, Parts, Stretch};
pub(crate) use self::path::{DeadEnds, Fit, Path};
pub(crate) use self::probe::{Sight, look_ahead};
use crate::text::TextInput;
use crate::{Depth, ErrorKind, Result, Survey};

/// A guess at the place of the records is given up if this many files do not suggest one.
pub(crate) const FILES_TO_GUESS_FROM: usize = 16;

/// Whether some input can be read only once.
pub(crate) fn has_pipe(inputs: &[TextInput]) -> bool {
    inputs.iter().any(|input| input.size().is_none())
}

/// What `examine` gives, after a second and full survey if the sample does not suffice. It says so
/// with `true`, or by being contradicted.
pub(crate) fn surveyed<T>(
    inputs: &[TextInput],
    survey: &Survey,
    examine: impl Fn(&Survey) -> Result<(T, bool)>,
) -> Result<T> {
    let first = examine(survey);
    let needs_more = match &first {
        Ok((_, needs_more)) => *needs_more,
        Err(error) => error.kind() == ErrorKind::Contradicted,
    };
    if needs_more && survey.depth == Depth::Sample && !has_pipe(inputs) {
        return Ok(examine(&Survey { depth: Depth::Full, ..survey.clone() })?.0);
    }
    Ok(first?.0)
}
