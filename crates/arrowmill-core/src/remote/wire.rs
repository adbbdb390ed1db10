//! What a client tells its executors, and what they answer. Both ends must be the same release.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Depth, Error, ErrorKind, Notice, Place, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::attempt::Attempt;
use crate::failure::{Cure, Failure};
use crate::{Delegation, Token};

const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// All that an executor knows about one attempt. The recipe holds the job's secrets.
#[derive(Serialize, Deserialize)]
pub(super) struct Briefing {
    pub(super) recipe: Token,
    pub(super) name: String,
    pub(super) vars: HashMap<String, String>,
    pub(super) threads: Option<usize>,
    pub(super) memory: usize,
    pub(super) limit: Option<u64>,
    pub(super) keeps_rejects: bool,
    pub(super) max_rejects: Option<u64>,
    /// What `now()` gives, in microseconds.
    pub(super) clock: Option<i64>,
    pub(super) is_surveyed: bool,
    pub(super) work: Work,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Work {
    Errand { source: Opening, errand: Token, shares: Vec<Token> },
    Load(Layout),
}

/// What the stages are planned from.
#[derive(Serialize, Deserialize)]
pub(super) struct Layout {
    pub(super) sources: Vec<Described>,
    pub(super) sinks: Vec<(String, Writing)>,
    /// Into how many partitions rows are shuffled.
    pub(super) partitions: usize,
    /// The least memory that a task has.
    pub(super) task_memory: usize,
    pub(super) spilling_joins: bool,
    pub(super) may_end_early: bool,
}

/// How the client opened a source.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Opening {
    pub(crate) name: String,
    pub(crate) target: Option<SchemaRef>,
    pub(crate) is_transformed: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Described {
    pub(super) opening: Opening,
    pub(super) schema: SchemaRef,
    pub(super) rows: Option<u64>,
    pub(super) bytes: Option<u64>,
    pub(super) description: Token,
    /// Each task's splits.
    pub(super) shares: Vec<Vec<Token>>,
}

/// Where a sink's rows go.
#[derive(Serialize, Deserialize)]
pub(super) enum Writing {
    Executors(Delegation),
    Client,
    Nowhere,
}

impl Briefing {
    pub(super) fn new(attempt: &Attempt, work: Work) -> Self {
        let settings = &attempt.settings;
        Self {
            recipe: settings.recipe.as_ref().map(|it| it.content.clone()).unwrap_or_default(),
            name: settings.name.clone(),
            vars: settings.vars.clone(),
            threads: settings.are_threads_given.then_some(settings.threads),
            memory: settings.memory.bytes(),
            limit: settings.limit,
            keeps_rejects: attempt.rejects.is_kept(),
            max_rejects: settings.max_rejects,
            clock: settings.clock.map(|clock| clock.timestamp_micros()),
            is_surveyed: attempt.approach.depth == Depth::Full,
            work,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum Entry {
    /// Whole lines of the rejects of one of a task's tallies.
    Rejects { task: String, tally: usize, lines: String },
    /// A task posts this when it starts, now and then, and when it ends.
    State(State),
}

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    pub(super) task: String,
    /// The sink, the stage and the partition.
    pub(super) duty: [usize; 3],
    pub(super) tallies: Vec<Tally>,
    pub(super) end: Option<End>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum End {
    Done,
    Failed(Fault),
    /// It was cancelled, or lost its input with another executor. That is the scheduler's business.
    Interrupted,
}

/// A share of one table's or sink's rows. Tasks that repeat work give tallies of the same key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Key {
    pub(super) role: Role,
    pub(super) name: String,
    /// A transform runs once for each of its readers, perhaps in other shares.
    pub(super) reader: [usize; 2],
    pub(super) partition: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Role {
    Source,
    Transform,
    Sink,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Tally {
    pub(super) key: Key,
    pub(super) rows: u64,
    pub(super) bytes: u64,
    pub(super) warnings: Vec<Warning>,
    /// A source's traces, a sink's receipt or the answer to an errand.
    pub(super) tokens: Vec<Token>,
}

#[derive(Serialize, Deserialize)]
struct Spot(Option<Arc<str>>, Option<u64>, Option<String>);

impl From<&Place> for Spot {
    fn from(place: &Place) -> Self {
        Self(place.file.clone(), place.line, place.column.clone())
    }
}

#[doc(hidden)]
impl From<Spot> for Place {
    fn from(Spot(file, line, column): Spot) -> Self {
        let mut place = Self::default();
        (place.file, place.line, place.column) = (file, line, column);
        place
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Warning {
    message: String,
    place: Spot,
    count: u64,
    unit: Option<String>,
    is_withdrawal: bool,
}

impl From<Notice> for Warning {
    fn from(Notice { message, place, count, unit, is_withdrawal, .. }: Notice) -> Self {
        Self { message, place: (&place).into(), count, unit: unit.map(Into::into), is_withdrawal }
    }
}

#[doc(hidden)]
impl From<Warning> for Notice {
    fn from(warning: Warning) -> Self {
        let mut notice = Self::new(warning.message, warning.place.into());
        (notice.count, notice.is_withdrawal) = (warning.count, warning.is_withdrawal);
        notice.unit = warning.unit.map(interned);
        notice
    }
}

/// Units are literals in the executors' code, so there are only a few.
fn interned(unit: String) -> &'static str {
    static UNITS: LazyLock<Mutex<HashSet<&'static str>>> = LazyLock::new(Mutex::default);
    let mut units = UNITS.lock();
    let unit = units.get(unit.as_str()).copied().unwrap_or_else(|| unit.leak());
    units.insert(unit);
    unit
}

/// A [`Failure`].
#[derive(Serialize, Deserialize)]
pub(super) struct Fault {
    is_invalid: bool,
    is_contradiction: bool,
    message: String,
    place: Spot,
    help: Option<String>,
    keys: Vec<String>,
    cure: Option<Cure>,
}

impl From<&Failure> for Fault {
    fn from(Failure { error, cure }: &Failure) -> Self {
        Self {
            is_invalid: error.kind() == ErrorKind::Invalid,
            is_contradiction: error.kind() == ErrorKind::Contradicted,
            message: error.message().to_owned(),
            place: error.place().into(),
            help: error.help().map(Into::into),
            keys: error.keys().to_vec(),
            cure: *cure,
        }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let kind = match (fault.is_invalid, fault.is_contradiction) {
            (true, _) => ErrorKind::Invalid,
            (_, true) => ErrorKind::Contradicted,
            _ => ErrorKind::Failed,
        };
        let error = Error::new(kind, fault.message).at(fault.place.into());
        let error = fault.help.into_iter().fold(error, Error::with_help);
        Self { error: fault.keys.into_iter().rev().fold(error, Error::under), cure: fault.cure }
    }
}

/// The release on a line of its own, and then JSON.
pub(super) fn pack(message: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = format!("{RELEASE}\n").into_bytes();
    serde_json::to_writer(&mut bytes, message).map_err(std::io::Error::from)?;
    Ok(bytes)
}

/// The parser's own message is left out, since it may quote a secret.
pub(super) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let json = bytes.strip_prefix(RELEASE.as_bytes()).and_then(|rest| rest.strip_prefix(b"\n"));
    json.and_then(|json| serde_json::from_slice(json).ok()).ok_or_else(other_build)
}

pub(super) fn other_build() -> Error {
    Error::failed("the client and an executor do not understand the job in the same way")
        .with_help("Run the same build of arrowmill-cluster on every machine.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_arrives_with_its_place_its_keys_and_its_cure() {
        let error = Error::new(ErrorKind::Contradicted, "no number").with_help("Set types.n.");
        let error = error.at(Place::file("a.csv").line(7).column("n")).under("a").under("sources");
        let sent = Failure::from(error);
        let arrived: Failure = unpack::<Fault>(&pack(&Fault::from(&sent)).unwrap()).unwrap().into();
        assert_eq!(format!("{:?}", arrived.error), format!("{:?}", sent.error));
        assert_eq!(arrived.error.keys(), ["sources", "a"]);
        assert_eq!(arrived.cure, Some(Cure::OtherTypes));
    }

    #[test]
    fn a_message_of_another_release_is_refused() {
        assert_eq!(unpack::<u8>(&pack(&7).unwrap()).unwrap(), 7);
        let error = unpack::<u8>(b"0.0.0\n7").unwrap_err();
        assert!(error.to_string().contains("the same build"), "{error}");
    }
}
