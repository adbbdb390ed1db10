//! A listing, in the form in which it travels.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Input, Result};
use serde::{Deserialize, Serialize};

use crate::files::read::{Listed, Stamp};
use crate::files::{LocalFile, Location, unreadable};

/// The files that the client found, under the names that it shows.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::files) struct Roster {
    /// The client's working folder, if some path starts from it.
    folder: OsString,
    files: Vec<Line>,
}

/// One file. There may be very many, so it has no keys.
#[derive(Debug, Serialize, Deserialize)]
struct Line(
    /// How many bytes its name shares with the one before, and the rest of the name.
    usize,
    String,
    /// The size, time and tag of its stamp.
    (u64, Option<u64>, Option<u64>),
    /// Its depth.
    usize,
    /// Its path, if that is not UTF-8 and so differs from its name.
    Option<OsString>,
);

impl Roster {
    pub(in crate::files) fn of(listed: &[Listed]) -> Result<Self> {
        let (mut files, mut before) = (Vec::new(), "");
        for Listed { input, stamp, depth, path } in listed {
            let (name, Stamp { size, modified, tag }) = (&**input.name(), stamp.ok_or_else(piped)?);
            let alike = name.chars().zip(before.chars()).take_while(|(a, b)| a == b);
            let shared = alike.map(|(letter, _)| letter.len_utf8()).sum();
            let path = path.as_deref().filter(|path| path.to_str() != Some(name));
            let (rest, path) = (name[shared..].to_owned(), path.map(OsString::from));
            files.push(Line(shared, rest, (size, modified, tag), *depth, path));
            before = name;
        }
        let folder =
            match listed.iter().filter_map(|it| it.path.as_ref()).any(|it| it.is_relative()) {
                true => {
                    std::env::current_dir().map_err(|error| unreadable(Path::new("."), &error))?
                }
                false => PathBuf::new(),
            };
        Ok(Self { folder: folder.into(), files })
    }

    /// The same files on an executor, each held to the state in which the client found it. This
    /// reads nothing, and they can still be read when the task that `context` serves has ended.
    pub(super) fn listed(&self, location: &Location, context: &Context) -> Result<Vec<Listed>> {
        let object = objects_of(location, context)?;
        let mut name = String::new();
        let restore = |Line(shared, rest, (size, modified, tag), depth, path): &Line| {
            name = format!("{}{rest}", name.get(..*shared).unwrap_or_default());
            let stamp = Stamp { size: *size, modified: *modified, tag: *tag };
            let input = object(&name, stamp).unwrap_or_else(|| {
                let path = Path::new(&self.folder).join(path.as_deref().unwrap_or(name.as_ref()));
                Arc::new(LocalFile::of_client(&name, path, stamp))
            });
            Listed { input, stamp: Some(stamp), depth: *depth, path: None }
        };
        Ok(self.files.iter().map(restore).collect())
    }
}

/// What makes an input of an object's name and stamp. It gives none for a file on a disk.
#[cfg(feature = "cloud")]
fn objects_of(
    location: &Location,
    context: &Context,
) -> Result<impl Fn(&str, Stamp) -> Option<Arc<dyn Input>>> {
    use crate::store::{Bucket, Object};

    let bucket = match location {
        Location::Remote(remote) => {
            Some((Bucket::open_lasting(remote, context)?, remote.with_key("").to_string()))
        }
        _ => None,
    };
    Ok(move |name: &str, stamp: Stamp| {
        let (bucket, top) = bucket.as_ref()?;
        let object = Object::tagged(bucket, name.strip_prefix(top)?, stamp.size, stamp.tag);
        Some(Arc::new(object) as Arc<dyn Input>)
    })
}

#[cfg(not(feature = "cloud"))]
fn objects_of(
    location: &Location,
    _: &Context,
) -> Result<impl Fn(&str, Stamp) -> Option<Arc<dyn Input>>> {
    match location {
        Location::Remote(_) => Err(crate::store::left_out()),
        _ => Ok(|_: &str, _| None),
    }
}

fn piped() -> Error {
    Error::failed("the file has become a pipe or a device, which a cluster cannot read")
}
