//! The address of an object or a prefix in a bucket.
//!
//! A URL parser is of no use here. As in the clouds' own tools, all that follows the bucket is the
//! key, letter for letter: `%`, `#`, `?` and `+` are ordinary characters.

use std::fmt;

use arrowmill_formats::{Error, Result};

/// Whose protocol a bucket speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cloud {
    S3,
    Gcs,
    Azure,
}

impl Cloud {
    pub(crate) fn of(scheme: &str) -> Option<Self> {
        match scheme.to_ascii_lowercase().as_str() {
            "s3" | "s3a" => Some(Self::S3),
            "gs" | "gcs" => Some(Self::Gcs),
            "az" | "azure" | "abfs" | "abfss" => Some(Self::Azure),
            _ => None,
        }
    }

    fn scheme(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Gcs => "gs",
            Self::Azure => "az",
        }
    }
}

/// An object, a prefix or a glob. It holds no secret, and shows as the user wrote it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Remote {
    pub(super) cloud: Cloud,
    /// Up to the slash before the key.
    root: String,
    pub(super) bucket: String,
    /// What follows the `@` of `abfss://container@account.dfs.core.windows.net`.
    pub(super) host: Option<String>,
    key: String,
}

impl Remote {
    pub(crate) fn parse(cloud: Cloud, url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (authority, key) = rest.split_once('/').unwrap_or((rest, ""));
        let (bucket, host) = match authority.split_once('@') {
            Some((container, host)) if cloud == Cloud::Azure => (container, Some(host)),
            _ => (authority, None),
        };
        if authority.contains(':') && rest.contains('@') || is_signed(rest) {
            return Err(Error::invalid("a bucket's URL cannot hold credentials")
                .with_help("Set them in the cloud's environment variables."));
        }
        let is_name = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '$')
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._$".contains(c))
        };
        if !is_name(bucket) || !host.is_none_or(is_name) {
            return Err(Error::invalid("the URL does not start with a bucket's name").with_help(
                format!("Write {scheme}://bucket/key. A server is set in the environment."),
            ));
        }
        let (root, host) = (format!("{scheme}://{authority}"), host.map(str::to_owned));
        Self { cloud, root, bucket: bucket.to_owned(), host, key: String::new() }.join(key)
    }

    /// What lies at `path` beneath this, taken as a folder.
    pub(crate) fn join(&self, path: &str) -> Result<Self> {
        let joined = self.with_key(format!("{}{path}", self.prefix()));
        let is_odd = |part: &str| {
            matches!(part, "" | "." | "..") || part.contains(|c: char| c.is_ascii_control())
        };
        if path.split_terminator('/').any(is_odd) {
            let url = joined.to_string();
            return Err(Error::invalid(format!("{url:?} is not a key that can be used"))
                .with_help("Leave out `//`, `.` and `..` as folders, and control characters."));
        }
        Ok(joined)
    }

    /// Another key of the same bucket.
    pub(crate) fn with_key(&self, key: impl Into<String>) -> Self {
        Self { key: key.into(), ..self.clone() }
    }

    /// The folder that holds it.
    pub(crate) fn parent(&self) -> Self {
        self.with_key(self.key().trim_end_matches(|c| c != '/'))
    }

    /// The key, without a final slash.
    pub(crate) fn key(&self) -> &str {
        self.key.trim_end_matches('/')
    }

    /// What the keys beneath it start with.
    pub(crate) fn prefix(&self) -> String {
        match self.key() {
            "" => String::new(),
            key => format!("{key}/"),
        }
    }

    /// Whether it is written as a folder: a whole bucket, or with a final slash.
    pub(crate) fn is_folder(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    /// The same text for every spelling of one place.
    pub(crate) fn identity(&self) -> String {
        let host = self.host.as_ref().map(|host| format!("@{host}")).unwrap_or_default();
        format!("{}://{}{host}/{}", self.cloud.scheme(), self.bucket, self.key())
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.root, self.key)
    }
}

/// Whether a SAS token or the signature of a presigned URL was pasted in.
fn is_signed(text: &str) -> bool {
    let query = text.split_once('?').unwrap_or_default().1.to_ascii_lowercase();
    let mut names = query.split('&').filter_map(|pair| Some(pair.split_once('=')?.0));
    names.any(|name| name == "sig" || name.ends_with("signature"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_taken_letter_for_letter() {
        let remote = Remote::parse(Cloud::S3, "s3a://b/a b/%20#?+é/").unwrap();
        assert_eq!((remote.key(), remote.is_folder()), ("a b/%20#?+é", true));
        assert_eq!(remote.identity(), "s3://b/a b/%20#?+é");
        assert_eq!(remote.join("x").unwrap().to_string(), "s3a://b/a b/%20#?+é/x");
        assert!(remote.join("../x").is_err() && remote.join("/x").is_err());
    }

    #[test]
    fn a_refusal_repeats_no_secret() {
        for url in ["az://me:hunter2@b/a", "az://me:x/hunter2@b", "az://c/a?sv=1&sig=hunter2"] {
            let error = Remote::parse(Cloud::Azure, url).unwrap_err();
            assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
        }
    }
}
