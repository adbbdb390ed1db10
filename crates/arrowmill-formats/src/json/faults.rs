//! What is wrong with records that are valid JSON, by position in their piece.

use super::plan::{Layout, Node};
use crate::values::sql_type_name;
use crate::{Error, ErrorKind, Notice, Place, quoted};

/// Things to report once the records that they stand in are known to be JSON.
#[derive(Debug)]
pub(super) struct Faults {
    /// Whether the survey saw every key.
    is_surveyed: bool,
    /// The first value with which a full survey might have come to another plan.
    pub(super) contradiction: Option<(usize, Error)>,
    /// Values that make their records bad rows.
    pub(super) misfits: Vec<(usize, Error)>,
    /// The paths of keys that stood twice in one object.
    pub(super) repeats: Vec<(usize, String)>,
    /// What takes back the survey's warnings about columns that have turned out to be plain text.
    pub(super) withdrawals: Vec<Notice>,
}

impl Faults {
    pub(super) fn new(is_surveyed: bool) -> Self {
        Self {
            is_surveyed,
            contradiction: None,
            misfits: Vec::new(),
            repeats: Vec::new(),
            withdrawals: Vec::new(),
        }
    }

    /// Notes a contradiction or a misfit at `at`.
    pub(super) fn add(&mut self, at: usize, error: Error) {
        if error.kind() != ErrorKind::Contradicted {
            self.misfits.push((at, error));
        } else if self.contradiction.as_ref().is_none_or(|(first, _)| at < *first) {
            self.contradiction = Some((at, error));
        }
    }

    /// Forgets what has been read from `start` on.
    pub(super) fn forget_from(&mut self, start: usize) {
        self.contradiction.take_if(|(at, _)| *at >= start);
        while self.misfits.pop_if(|(at, _)| *at >= start).is_some() {}
        while self.repeats.pop_if(|(at, _)| *at >= start).is_some() {}
    }

    /// A value, spelled `value`, is not of a kind that `node` holds.
    #[cold]
    pub(super) fn wrong_kind(&mut self, node: &Node, at: usize, value: &str) {
        if self.contradiction.is_some() {
            return;
        }
        let (path, value) = (&node.path, describe(value));
        let holds = match &node.layout {
            Layout::Scalars(data_type, _) => sql_type_name(data_type),
            Layout::Text(_) => "empty objects".to_owned(),
            Layout::Struct(_) | Layout::Map(_) => "objects".to_owned(),
            Layout::List(_) => "arrays".to_owned(),
        };
        let error = match (node.is_provisional, node.is_record) {
            (false, true) => Error::failed(format!("the record is {value}, not an object")),
            (true, true) => Error::new(
                ErrorKind::Contradicted,
                format!("the record is {value}, and objects were expected"),
            ),
            (false, false) => Error::failed(format!("{value} does not fit a column of {holds}"))
                .with_help(format!("Correct it, or set `types.{path}=text`.")),
            (true, false) => Error::new(
                ErrorKind::Contradicted,
                format!("{value} does not fit a column of {holds}, as guessed from earlier rows"),
            )
            .with_help(format!("Set `types.{path}=text`.")),
        };
        self.add(at, if node.is_record { error } else { error.at(column(path)) });
    }

    /// An object of `node` has a key that the plan lacks.
    #[cold]
    pub(super) fn unknown_key(&mut self, node: &Node, key: &str, at: usize, value: &str) {
        if self.contradiction.is_some() {
            return;
        }
        let path = if node.is_record { key.to_owned() } else { format!("{}.{key}", node.path) };
        let found = format!("the key {}, with {},", quoted(key), describe(value));
        let error = match self.is_surveyed {
            true if node.has_declared && !node.is_record => {
                Error::failed(format!("{found} is not in the declared type"))
            }
            true => Error::failed(format!("{found} was not there when the file was surveyed"))
                .with_help("Run again once the file has stopped changing."),
            false => Error::new(
                ErrorKind::Contradicted,
                format!(
                    "{found} is in none of the earlier rows, from which the columns were guessed"
                ),
            )
            .with_help(format!("Declare it, as in `types.{path}=text`.")),
        };
        self.add(at, error.at(column(&path)));
    }

    /// A record is the member of an object, and there is no column for its key.
    #[cold]
    pub(super) fn unexpected_record_key(&mut self, at: usize) {
        let kind = if self.is_surveyed { ErrorKind::Failed } else { ErrorKind::Contradicted };
        let error = Error::new(kind, "the record stands under a key, and earlier ones did not")
            .with_help("Set a `path` that matches only arrays, or only the members of objects.");
        self.add(at, error);
    }

    /// The key of `node` stands again, and its earlier value is dropped.
    #[cold]
    pub(super) fn repeated_key(&mut self, node: &Node, at: usize) {
        self.repeats.push((at, node.path.clone()));
    }

    /// An object that is read as a map has `key` twice.
    #[cold]
    pub(super) fn repeated_map_key(&mut self, node: &Node, key: &str, at: usize) {
        let error = Error::failed(format!("the key {} is repeated in a map", quoted(key)))
            .with_help(format!("To keep both values, set `types.{}=text`.", node.path));
        self.add(at, error.at(column(&node.path)));
    }
}

fn column(path: &str) -> Place {
    Place::default().column(path)
}

/// A value's kind and its start, from its spelling.
fn describe(value: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    let kind = match value.bytes().next() {
        Some(b'"') => "the string",
        Some(b'{') => "the object",
        Some(b'[') => "the array",
        Some(b'-' | b'0'..=b'9') => "the number",
        _ => "the value",
    };
    let shown = value.chars().take(SHOWN_CHARS).map(|it| if it.is_control() { ' ' } else { it });
    let more = if value.chars().nth(SHOWN_CHARS).is_some() { "…" } else { "" };
    format!("{kind} {}{more}", shown.collect::<String>())
}
