//! Where the files that the log names are.

use std::path::PathBuf;
use std::sync::Arc;

use arrowmill_formats::{Error, Input, Result};
use percent_encoding::percent_decode_str;
use url::Url;

use super::folder::Folder;
use crate::files::LocalFile;

/// Where a path of the log leads.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Whereabouts {
    /// To this path of the table's store.
    Inside(String),
    /// To a file on this machine, as in a shallow clone.
    Outside(PathBuf),
    /// To another store, with this scheme.
    Remote(String),
}

impl Whereabouts {
    /// It may block, since an absolute path can lead into the table through a link.
    pub(super) fn of(folder: &Folder, logged: &str) -> Result<Self> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let top = folder.store().local_path();
        // A relative path may hold a colon, so only a slash after it makes a URL.
        let path = match (Url::parse(logged).ok().filter(|url| !url.cannot_be_a_base()), top) {
            (None, _) => {
                let path = decode(logged);
                let parts: Vec<_> = path.split('/').filter(|it| !["", "."].contains(it)).collect();
                match top {
                    Some(top) if path.starts_with('/') || parts.contains(&"..") => top.join(&*path),
                    _ => return Ok(Self::Inside(parts.join("/"))),
                }
            }
            (Some(url), Some(_)) => match url.to_file_path() {
                Ok(path) if url.scheme() == "file" => path,
                _ => return Ok(Self::Remote(url.scheme().to_owned())),
            },
            (Some(url), None) => {
                let table = folder.log_store()?.root_url().clone();
                let (path, start) = (decode(url.path()), decode(table.path()));
                let inner = path.strip_prefix(start.trim_end_matches('/'));
                return Ok(match inner.and_then(|inner| inner.strip_prefix('/')) {
                    Some(inner) if url.host_str() == table.host_str() => Self::Inside(inner.into()),
                    _ => Self::Remote(url.scheme().to_owned()),
                });
            }
        };
        let real = path.canonicalize().unwrap_or_else(|_| path.clone());
        Ok(match top.and_then(|top| real.strip_prefix(top).ok()) {
            Some(inner) => {
                let parts: Vec<_> = inner.iter().map(|part| part.to_string_lossy()).collect();
                Self::Inside(parts.join("/"))
            }
            None => Self::Outside(path),
        })
    }

    /// Opens the file, which `version` of the table needs.
    pub(super) fn open(
        &self,
        folder: &Folder,
        version: u64,
        size: Option<u64>,
    ) -> Result<Arc<dyn Input>> {
        let opened: Result<Arc<dyn Input>> = match self {
            Self::Inside(path) => folder.store().input(path, size),
            Self::Outside(path) => LocalFile::at(path).map(|file| Arc::new(file) as _),
            Self::Remote(scheme) => {
                let cause = format!("it has files outside its folder, in {scheme}://");
                return Err(folder.unreadable(cause));
            }
        };
        opened.map_err(|error| maybe_vacuumed(error, version))
    }
}

/// Adds the likeliest reason why a file of `version` cannot be opened.
pub(super) fn maybe_vacuumed(error: Error, version: u64) -> Error {
    error.with_help(format!(
        "Version {version} of the Delta table needs this file. If it is gone, a vacuum may have \
         deleted it."
    ))
}
