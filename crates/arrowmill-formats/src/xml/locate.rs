//! Deciding which elements of the documents are the records.

use std::mem::take;
use std::sync::Arc;

use super::finder::Walker;
use super::outline::Outline;
use crate::document::{
    Choice, FILES_TO_GUESS_FROM, LeftOut, Path, Sight, has_pipe, listed, look_ahead,
};
use crate::text::TextInput;
use crate::{Depth, Findings, ReadOptions, Result, Survey};

/// Where the records are.
#[derive(Debug, Clone)]
pub(super) struct Location {
    /// With none, nothing is a record.
    pub(super) path: Option<Path>,
    pub(super) guess: Option<Guess>,
    /// What `path` might be set to, where the root is taken as the record.
    pub(super) advice: Option<String>,
    pub(super) max_depth: usize,
}

/// About a path that the options do not give.
#[derive(Debug, Clone, Default)]
pub(super) struct Guess {
    /// Whether it rests on a part of the input.
    pub(super) is_provisional: bool,
    /// What the user has been told that it leaves out.
    pub(super) named: LeftOut,
}

impl Location {
    /// The finder for one reading of a file from its start.
    pub(super) fn finder(&self) -> Walker {
        Walker::new(self.clone())
    }
}

/// Where the records of `inputs` are. What is guessed goes into `findings`.
pub(super) fn locate(
    inputs: &[TextInput],
    options: &ReadOptions,
    survey: &Survey,
    findings: &mut Findings,
) -> Result<Location> {
    let path = options.json.path.as_deref().map(parse).transpose()?;
    let max_depth = options.json.limits()?.depth;
    let mut location = Location { path, guess: None, advice: None, max_depth };
    let Some(first) = inputs.first().filter(|_| location.path.is_none()) else {
        return Ok(location);
    };
    let is_sampled = survey.depth == Depth::Sample || has_pipe(inputs);
    let outline = outline(inputs, &location, survey, is_sampled)?;
    let candidates = outline.candidates();
    let (path, reason) = match &candidates[..] {
        [only] if outline.has_one_root() => (only.clone(), "the one repeated element"),
        [] if let Some(path) = outline.wrapped() => (path, "the one element inside the root"),
        _ => {
            let repeated = if candidates.is_empty() { outline.repeated() } else { candidates };
            if !repeated.is_empty() {
                let advice = format!(
                    "It has repeated elements at {}: set `path` to one of them, or end it in `*` \
                     for all that stand side by side.",
                    listed(&repeated)
                );
                Choice::whole(&advice).tell(first, findings);
                location.advice = Some(advice);
            }
            return Ok(Location { path: Some(Path::root()), ..location });
        }
    };
    let path = Path::parse(&path)?;
    (location.path, location.guess) = (Some(path.clone()), Some(Guess::default()));
    let sight = |walker: &Walker| if walker.has_matched { Sight::Likely } else { Sight::Open };
    let named =
        look_ahead(first, survey, true, location.finder(), sight, |it| take(&mut it.left_out))?;
    Choice::inside(path, reason, &named).tell(first, findings);
    location.guess = Some(Guess { is_provisional: is_sampled && !candidates.is_empty(), named });
    Ok(location)
}

/// No name holds a slash, so `/orders/order` is taken too.
fn parse(spelling: &str) -> Result<Path> {
    match spelling.starts_with('/') && spelling.ends_with('/') {
        true => Path::parse(spelling),
        false => Path::parse(&spelling.replace('/', ".")),
    }
}

/// The outline of as many of `inputs` as a guess needs.
fn outline(
    inputs: &[TextInput],
    location: &Location,
    survey: &Survey,
    is_sampled: bool,
) -> Result<Outline> {
    let sight = |walker: &Walker| match walker.outline.candidates().len() {
        1 => Sight::Likely,
        _ => Sight::Open,
    };
    let walk = |input: &TextInput, so_far| {
        let mut walker = location.finder();
        walker.outline = so_far;
        look_ahead(input, survey, is_sampled, walker, sight, |it| take(&mut it.outline))
    };
    // Without what their records hold, the outlines of most files are alike.
    let alone = |index: usize| {
        let mut outer = Outline::default();
        outer.add(&walk(&inputs[index], Outline::default())?);
        Ok(Arc::new(outer))
    };
    let ahead = match survey.journal.is_kept() && !is_sampled {
        true => survey.journal.each(0..inputs.len(), true, alone)?,
        false => Vec::new(),
    };
    let mut outline = Outline::default();
    for (index, input) in inputs.iter().enumerate() {
        let is_likely = outline.candidates().len() == 1;
        if if is_likely { is_sampled } else { index >= FILES_TO_GUESS_FROM } {
            break;
        }
        match ahead.get(index) {
            Some(own) => outline.add(own),
            None => outline = walk(input, outline)?,
        }
    }
    Ok(outline)
}
