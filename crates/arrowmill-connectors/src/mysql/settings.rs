//! Where the server is and how to reach it, from the URL and the options.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrowmill_core::Secret;
use arrowmill_formats::{Error, Interval, Result};
use mysql_async::{ClientIdentity, OptsBuilder, SslOpts};
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::tls::{self, Pem, TlsOptions};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE: Duration = Duration::from_secs(60);
/// The protocol's limit. A row that is read can be larger than the server's own.
const LARGEST_PACKET: usize = 1 << 30;

/// How to reach the server.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct ConnectOptions {
    /// How long to wait for a connection. By default 10s.
    pub(super) connect_timeout: Option<Interval>,
    /// How long to wait for any one answer of the server. By default there is no limit.
    pub(super) timeout: Option<Interval>,
    #[serde(flatten)]
    pub(super) tls: TlsOptions,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encryption {
    Disabled,
    Preferred,
    Required,
    Verified,
}

/// It shows as the server's address, and holds the password.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) driver: OptsBuilder,
    pub(super) encryption: Encryption,
    pub(super) database: Option<String>,
    pub(super) connect_timeout: Duration,
    pub(super) timeout: Option<Duration>,
    pub(super) address: String,
    tls: TlsOptions,
    folder: PathBuf,
}

impl Settings {
    /// Paths in `options` start at `folder`. No message quotes the URL: where it is malformed, any
    /// part of it may be a part of the password.
    pub(super) fn new(url: &Secret, options: &ConnectOptions, folder: &Path) -> Result<Self> {
        let malformed = |why: &str| {
            Error::invalid(format!("the MySQL URL {why}")).with_help(
                "Write mysql://user:password@host:port/database, and percent-encode any of \
                 / ? # % in the password.",
            )
        };
        let url = Url::parse(url.expose()).map_err(|_| malformed("is malformed"))?;
        if url.fragment().is_some() || url.path().contains('@') {
            return Err(malformed("is malformed"));
        }
        let decode = |text: &str| match percent_decode_str(text).decode_utf8() {
            Ok(text) => Ok(Some(text.into_owned()).filter(|text| !text.is_empty())),
            Err(_) => Err(malformed("is not UTF-8")),
        };
        let host = url.host_str().filter(|host| !host.is_empty());
        let host = host.ok_or_else(|| malformed("names no host"))?;
        let port = url.port().unwrap_or(3306);
        let database = decode(url.path().trim_start_matches('/'))?;
        let (mut socket, mut encryption) = (None, None);
        for (key, value) in url.query_pairs() {
            match &*key {
                "socket" => socket = Some(value.into_owned()),
                "ssl-mode" | "ssl_mode" | "sslmode" => {
                    encryption = Some(Encryption::parse(&value)?)
                }
                _ => return Err(malformed("has a parameter other than `ssl-mode` and `socket`")),
            }
        }
        let has_roots = options.tls.ca_file.is_some();
        let encryption = match encryption {
            None | Some(Encryption::Preferred | Encryption::Required) if has_roots => {
                Encryption::Verified
            }
            None if options.tls.cert_file.is_some() => Encryption::Required,
            None if socket.is_some() => Encryption::Disabled,
            given => given.unwrap_or(Encryption::Preferred),
        };
        if socket.is_some() && encryption != Encryption::Disabled {
            return Err(Error::invalid("TLS does not apply to a `socket`"));
        }
        options
            .tls
            .check(encryption != Encryption::Disabled, "mysql:// and no ssl-mode=disabled")?;
        let address = socket.clone().unwrap_or_else(|| format!("{host}:{port}"));
        let driver = OptsBuilder::default()
            .ip_or_hostname(host.trim_matches(['[', ']']))
            .tcp_port(port)
            .user(decode(url.username())?)
            .pass(decode(url.password().unwrap_or_default())?)
            .db_name(database.clone())
            .socket(socket)
            // Or the driver would move to whatever local socket the server names.
            .prefer_socket(false)
            .tcp_keepalive(Some(KEEPALIVE))
            .max_allowed_packet(Some(LARGEST_PACKET));
        Ok(Self {
            driver,
            encryption,
            database,
            connect_timeout: options.connect_timeout.map_or(CONNECT_TIMEOUT, Into::into),
            timeout: options.timeout.map(Into::into),
            address,
            tls: options.tls.clone(),
            folder: folder.to_owned(),
        })
    }

    /// The driver's TLS settings. It reads files.
    pub(super) fn ssl(&self) -> Result<Option<SslOpts>> {
        if self.encryption == Encryption::Disabled {
            return Ok(None);
        }
        // The driver asks for the process's provider, which rustls cannot choose among two.
        #[allow(deprecated, reason = "rustls prefers a provider with post-quantum key exchange")]
        drop(rustls::crypto::ring::default_provider().install_default());
        let pem = |option, path: &PathBuf| Pem { option, path: self.folder.join(path) };
        let mut ssl = SslOpts::default();
        if self.encryption == Encryption::Verified {
            let roots = match &self.tls.ca_file {
                Some(path) => pem("ca_file", path).certificates()?,
                None => tls::system_roots(),
            };
            // The driver gives up at the first that it cannot use.
            let mut store = rustls::RootCertStore::empty();
            let roots = roots.into_iter().filter(|root| store.add(root.clone()).is_ok());
            let roots = roots.map(|root| root.to_vec().into()).collect();
            ssl = ssl.with_root_certs(roots).with_disable_built_in_roots(true);
        } else {
            ssl = ssl.with_danger_accept_invalid_certs(true);
        }
        if let Some(path) = &self.tls.cert_file {
            // This names the file that is at fault, as the driver would not.
            self.tls.config(&self.folder)?;
            let key = self.folder.join(self.tls.key_file.as_ref().unwrap_or(path));
            let identity = ClientIdentity::new(self.folder.join(path).into(), key.into());
            ssl = ssl.with_client_identity(Some(identity));
        }
        Ok(Some(ssl))
    }
}

impl Encryption {
    fn parse(text: &str) -> Result<Self> {
        Ok(match text.to_ascii_lowercase().replace('-', "_").as_str() {
            "disabled" | "disable" => Self::Disabled,
            "preferred" | "prefer" => Self::Preferred,
            "required" | "require" => Self::Required,
            "verify_ca" | "verify_identity" | "verify_full" => Self::Verified,
            _ => {
                return Err(Error::invalid("the MySQL URL has an unknown ssl-mode")
                    .with_help("Use disabled, preferred, required or verify_identity."));
            }
        })
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "MySQL at {}", self.address)
    }
}
