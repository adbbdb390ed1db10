//! The forms in which observations travel.

use std::iter::repeat_n;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use indexmap::IndexSet;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

use crate::{Error, ErrorKind, Place, Result};

pub(super) fn pack(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value)
        .map_err(|error| Error::failed(format!("a survey's result cannot be sent: {error}")))
}

pub(super) fn unpack<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text)
        .map_err(|error| Error::failed(format!("a survey's result cannot be read: {error}")))
}

/// A schema as an Arrow stream without rows, in Base64.
pub fn schema_to_text(schema: &Schema) -> Result<String> {
    Ok(BASE64_STANDARD.encode(StreamWriter::try_new(Vec::new(), schema)?.into_inner()?))
}

/// The schema that [`schema_to_text`] was given.
pub fn schema_from_text(text: &str) -> Result<SchemaRef> {
    let stream = (BASE64_STANDARD.decode(text))
        .map_err(|error| Error::failed(format!("a stored schema cannot be read: {error}")))?;
    Ok(StreamReader::try_new(stream.as_slice(), None)?.schema())
}

/// A schema as text, for `#[serde(with)]`.
pub mod schema {
    use super::*;

    /// Writes it.
    pub fn serialize<S: Serializer>(it: &SchemaRef, to: S) -> Result<S::Ok, S::Error> {
        schema_to_text(it).map_err(ser::Error::custom)?.serialize(to)
    }

    /// Reads it.
    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<SchemaRef, D::Error> {
        schema_from_text(&String::deserialize(from)?).map_err(de::Error::custom)
    }
}

/// A value for each of many inputs, most of which are alike. It travels as the distinct values, and
/// as runs that each give one of those and a length.
pub(crate) struct Runs<T>(pub(crate) Vec<T>);

impl<T: Serialize> Serialize for Runs<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let (mut distinct, mut runs) = (IndexSet::new(), Vec::<(usize, usize)>::new());
        for value in &self.0 {
            let (which, _) = distinct.insert_full(pack(value).map_err(ser::Error::custom)?);
            match runs.last_mut() {
                Some((last, length)) if *last == which => *length += 1,
                _ => runs.push((which, 1)),
            }
        }
        (distinct, runs).serialize(to)
    }
}

impl<'a, T: Clone + DeserializeOwned> Deserialize<'a> for Runs<T> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        let (distinct, runs) = <(Vec<String>, Vec<(usize, usize)>)>::deserialize(from)?;
        let distinct: Result<Vec<T>> = distinct.iter().map(|text| unpack(text)).collect();
        let (distinct, mut all) = (distinct.map_err(de::Error::custom)?, Vec::new());
        for (which, length) in runs {
            let value = distinct.get(which).ok_or_else(|| de::Error::custom("a run is empty"))?;
            all.extend(repeat_n(value.clone(), length));
        }
        Ok(Self(all))
    }
}

/// An error that the content or the storage of a file has caused.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Failure {
    #[serde(with = "Kind")]
    kind: ErrorKind,
    message: String,
    help: Option<String>,
    place: (Option<Arc<str>>, Option<u64>, Option<String>),
    keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ErrorKind")]
enum Kind {
    Invalid,
    Failed,
    Contradicted,
    Stopped,
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        let Place { file, line, column } = error.place().clone();
        Self {
            kind: error.kind(),
            message: error.message().to_owned(),
            help: error.help().map(str::to_owned),
            place: (file, line, column),
            keys: error.keys().to_vec(),
        }
    }
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(Failure { kind, message, help, place: (file, line, column), keys }: Failure) -> Self {
        let error = Self::new(kind, message).at(Place { file, line, column });
        let error = help.into_iter().fold(error, Self::with_help);
        keys.into_iter().rfold(error, Self::under)
    }
}
