//! Connection settings as libpq finds them: in the URL, else a service file, else a variable.
//!
//! The driver's own parser knows neither the variables nor most `ssl*` keys, and the `url` crate
//! refuses a list of hosts. No message here repeats any part of the URL: in a malformed one, any
//! part may be a piece of the password.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrowmill_core::Secret;
use arrowmill_formats::{Error, Result, names};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_TIMEOUT_SECONDS: i64 = 30;
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// Who gives a setting its meaning.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Us,
    Driver,
    /// Nobody, so only these values are taken: they ask for nothing.
    Only(&'static [&'static str]),
}

/// Each setting, and its environment variable.
const KEYS: &[(&str, &str, Reader)] = &[
    ("host", "PGHOST", Reader::Us),
    ("hostaddr", "PGHOSTADDR", Reader::Us),
    ("port", "PGPORT", Reader::Us),
    ("dbname", "PGDATABASE", Reader::Us),
    ("user", "PGUSER", Reader::Us),
    ("password", "PGPASSWORD", Reader::Us),
    ("passfile", "PGPASSFILE", Reader::Us),
    ("service", "PGSERVICE", Reader::Us),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Reader::Us),
    ("sslmode", "PGSSLMODE", Reader::Us),
    ("sslrootcert", "PGSSLROOTCERT", Reader::Us),
    ("sslcert", "PGSSLCERT", Reader::Us),
    ("sslkey", "PGSSLKEY", Reader::Us),
    ("options", "PGOPTIONS", Reader::Driver),
    ("application_name", "PGAPPNAME", Reader::Driver),
    ("channel_binding", "PGCHANNELBINDING", Reader::Driver),
    ("sslnegotiation", "PGSSLNEGOTIATION", Reader::Driver),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Reader::Driver),
    ("keepalives", "", Reader::Driver),
    ("keepalives_idle", "", Reader::Driver),
    ("keepalives_interval", "", Reader::Driver),
    ("tcp_user_timeout", "", Reader::Driver),
    ("client_encoding", "", Reader::Only(&["utf8", "utf-8", "auto"])),
    ("gssencmode", "PGGSSENCMODE", Reader::Only(&["disable", "prefer"])),
    ("sslcrl", "PGSSLCRL", Reader::Only(&[])),
    ("sslcrldir", "PGSSLCRLDIR", Reader::Only(&[])),
    ("require_auth", "PGREQUIREAUTH", Reader::Only(&[])),
    ("requirepeer", "PGREQUIREPEER", Reader::Only(&[])),
];

/// One server to try.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Endpoint {
    /// A name, an address, or the folder of a Unix socket.
    pub(super) host: String,
    /// The address to use instead of looking `host` up.
    pub(super) address: Option<std::net::IpAddr>,
    pub(super) port: u16,
}

impl Endpoint {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }

    pub(super) fn is_default_socket(&self) -> bool {
        SOCKET_FOLDERS.contains(&self.host.as_str())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            host if self.is_socket() => write!(f, "{host}/.s.PGSQL.{}", self.port),
            host if host.contains(':') => write!(f, "[{host}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

/// Where and how to connect. It displays as the database and its servers.
#[derive(Debug, Clone)]
pub(in crate::postgres) struct Settings {
    values: HashMap<&'static str, Secret>,
    pub(super) endpoints: Vec<Endpoint>,
    home: Option<PathBuf>,
    login: Option<String>,
}

impl Settings {
    pub(in crate::postgres) fn new(url: &Secret) -> Result<Self> {
        Self::with_variables(url.expose(), &|name| std::env::var(name).ok())
    }

    fn with_variables(url: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut settings = Self {
            values: HashMap::new(),
            endpoints: Vec::new(),
            home: variable("HOME").map(PathBuf::from).or_else(std::env::home_dir),
            login: ["USER", "LOGNAME", "USERNAME"].into_iter().find_map(variable),
        };
        // The first value of a key stays, and in a URL the last one counts.
        for (key, value) in parse_url(url)?.into_iter().rev() {
            settings.offer(&key, value, "the PostgreSQL URL")?;
        }
        let service = settings.get("service").map(str::to_owned).or_else(|| variable("PGSERVICE"));
        if let Some(service) = service.filter(|service| !service.is_empty()) {
            let file = variable("PGSERVICEFILE").map(PathBuf::from);
            let file = file.or_else(|| settings.in_home(".pg_service.conf")).unwrap_or_default();
            for (key, value) in read_service(&file, &service)? {
                settings.offer(&key, value, "the service file")?;
            }
        }
        for (key, name, _) in KEYS.iter().filter(|(_, name, _)| !name.is_empty()) {
            settings.offer(key, variable(name).unwrap_or_default(), name)?;
        }
        settings.endpoints = settings.find_endpoints()?;
        Ok(settings)
    }

    fn offer(&mut self, key: &str, value: String, origin: &str) -> Result<()> {
        let Some(&(key, _, reader)) = KEYS.iter().find(|(known, ..)| *known == key) else {
            let known = KEYS.iter().filter(|(.., reader)| !matches!(reader, Reader::Only(_)));
            return Err(Error::invalid(format!("{origin} has a parameter that is not known"))
                .with_help(names::suggest(key, known.map(|(key, ..)| *key))));
        };
        if value.is_empty() || self.values.contains_key(key) {
            return Ok(());
        }
        if let Reader::Only(harmless) = reader
            && !harmless.contains(&value.to_lowercase().as_str())
        {
            return Err(Error::invalid(format!("{origin} sets `{key}`, which is not supported")));
        }
        self.values.insert(key, value.into());
        Ok(())
    }

    fn find_endpoints(&self) -> Result<Vec<Endpoint>> {
        let split = |key| self.get(key).map_or(Vec::new(), |list| list.split(',').collect());
        let (hosts, addresses, ports) = (split("host"), split("hostaddr"), split("port"));
        let count = hosts.len().max(addresses.len()).max(1);
        if ports.len() > 1 && ports.len() != count {
            return Err(invalid("port", "one port, or one for each host"));
        }
        let endpoint = |index: usize| {
            let given = |text: &&&str| !text.is_empty();
            let port = ports.get(index).or(ports.first()).filter(given);
            let port = port.map_or(Ok(DEFAULT_PORT), |port| port.parse());
            let port = port.map_err(|_| invalid("port", "a number up to 65535"))?;
            let address = addresses.get(index).filter(given);
            let host = hosts.get(index).filter(given).or(address);
            let address = address.map(|address| address.parse()).transpose();
            Ok(Endpoint {
                host: host.copied().unwrap_or_else(|| default_host(port)).to_owned(),
                address: address.map_err(|_| invalid("hostaddr", "an IP address"))?,
                port,
            })
        };
        (0..count).map(endpoint).collect()
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(Secret::expose)
    }

    pub(super) fn in_home(&self, path: &str) -> Option<PathBuf> {
        self.home.as_ref().map(|home| home.join(path))
    }

    /// With none, the driver asks the operating system.
    pub(super) fn user(&self) -> Option<&str> {
        self.get("user").or(self.login.as_deref())
    }

    pub(super) fn database(&self) -> Option<&str> {
        self.get("dbname").or(self.user())
    }

    /// How long one server may take to let us in.
    pub(super) fn timeout(&self) -> Result<Duration> {
        let seconds = self.get("connect_timeout").map_or(Ok(DEFAULT_TIMEOUT_SECONDS), str::parse);
        Ok(match seconds.map_err(|_| invalid("connect_timeout", "a number of seconds"))? {
            ..=0 => Duration::MAX,
            seconds => Duration::from_secs(seconds.unsigned_abs()),
        })
    }

    /// The driver's configuration for one server, short of the password and TLS.
    pub(super) fn config(&self, endpoint: &Endpoint) -> Result<Config> {
        // The driver sends no keepalive for two hours, so a vanished server would hang a run.
        let mut text = "application_name=arrowmill keepalives_idle=60".to_owned();
        let mut config = Config::new();
        for (key, ..) in KEYS.iter().filter(|(.., reader)| *reader == Reader::Driver) {
            if let Some(value) = self.get(key) {
                text += &format!(" {key}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
            }
            config =
                text.parse().map_err(|_| invalid(key, "one of the values that libpq takes"))?;
        }
        config.host(&endpoint.host).port(endpoint.port);
        if let Some(address) = endpoint.address {
            config.hostaddr(address);
        }
        if let Some(user) = self.user() {
            config.user(user);
        }
        if let Some(database) = self.database() {
            config.dbname(database);
        }
        Ok(config)
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<_> = self.endpoints.iter().map(Endpoint::to_string).collect();
        match self.database() {
            Some(database) => write!(f, "database {database:?} at {}", servers.join(" or ")),
            None => write!(f, "PostgreSQL at {}", servers.join(" or ")),
        }
    }
}

pub(super) fn invalid(key: &str, wanted: &str) -> Error {
    Error::invalid(format!("the PostgreSQL setting `{key}` must be {wanted}"))
}

fn default_host(port: u16) -> &'static str {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    SOCKET_FOLDERS.into_iter().find(has_socket).unwrap_or("localhost")
}

fn parse_url(url: &str) -> Result<Vec<(String, String)>> {
    let malformed = |why: &str| {
        Error::invalid(format!("the PostgreSQL URL is malformed: {why}")).with_help(
            "Write postgres://user:password@host:port/database, with %40 for @, %2F for /, %3F \
             for ?, %26 for & and %25 for % in a name or password.",
        )
    };
    let is_ours = |scheme: &str| matches!(&*scheme.to_lowercase(), "postgres" | "postgresql");
    let (_, rest) = (url.split_once("://").filter(|(scheme, _)| is_ours(scheme)))
        .ok_or_else(|| malformed("it does not start with postgres://"))?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(malformed("an @ follows a /"));
    }
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let mut hosts = Vec::new();
    let mut ports = Vec::new();
    for server in servers.split(',') {
        let (host, port) = match server.strip_prefix('[') {
            Some(address) => address.split_once(']').ok_or_else(|| malformed("a [ has no ]"))?,
            None => server.split_at(server.find(':').unwrap_or(server.len())),
        };
        let port = port.strip_prefix(':').unwrap_or(port);
        if !port.is_empty() && port.parse::<u16>().is_err() {
            return Err(malformed("its port is not a number up to 65535"));
        }
        hosts.push(host);
        ports.push(port);
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut pairs = vec![("user", user), ("password", password), ("dbname", database)];
    pairs.extend([("host", hosts.as_str()), ("port", ports.as_str())]);
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        pairs.push(match parameter.split_once('=') {
            // JDBC's spelling, which libpq takes too.
            Some(("ssl", "true")) => ("sslmode", "require"),
            pair => pair.ok_or_else(|| malformed("a parameter has no value"))?,
        });
    }
    let decode = |text| match percent_decode_str(text).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err(malformed("a % escape does not stand for text")),
    };
    pairs.into_iter().map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

fn read_service(file: &Path, service: &str) -> Result<Vec<(String, String)>> {
    let missing = |why: &dyn fmt::Display| {
        Error::invalid(format!("the service {service:?} is not in {}: {why}", file.display()))
    };
    let text = std::fs::read_to_string(file).map_err(|error| missing(&error))?;
    let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    let heading = format!("[{service}]");
    lines.find(|line| *line == heading).ok_or_else(|| missing(&"it has no such section"))?;
    let pairs = lines.take_while(|line| !line.starts_with('[')).filter_map(|l| l.split_once('='));
    Ok(pairs.map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned())).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(url: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        let variables = HashMap::<_, _>::from_iter(variables.iter().copied());
        Settings::with_variables(url, &|name| variables.get(name).map(|&value| value.to_owned()))
    }

    #[test]
    fn the_url_comes_before_the_variables() {
        let variables = [("PGHOST", "other"), ("PGPORT", "6000"), ("PGUSER", "ann")];
        let found = settings("postgresql://one/a%20b?password=x%26y", &variables).unwrap();
        assert_eq!(found.to_string(), "database \"a b\" at one:6000");
        assert_eq!((found.user(), found.get("password")), (Some("ann"), Some("x&y")));
        assert!(!format!("{found:?}").contains("x&y"));
    }

    #[test]
    fn hosts_may_be_several_or_sockets() {
        let found = settings("postgres://u:p@ss@[::1]:1,two,%2Frun:3/db", &[]).unwrap();
        assert_eq!(found.to_string(), "database \"db\" at [::1]:1 or two:5432 or /run/.s.PGSQL.3");
        assert_eq!(found.get("password"), Some("p@ss"));
    }

    #[test]
    fn a_malformed_url_is_never_repeated() {
        for url in [
            "postgres://u:zzz/zzz@host/db",
            "postgres://u:12/zzz@host/db",
            "postgres://u:zzz?zzz@host/db",
            "postgres://u:12?zzz=zzz@host/db",
            "postgres://u:zzz",
            "postgres://host/db?password=a&zzz",
            "postgres://host/db?password=zzz%ff",
            "postgres:/u:zzz@host",
        ] {
            let error = settings(url, &[]).unwrap_err().to_string();
            assert!(error.contains("URL") && !error.contains("zzz"), "{url}: {error}");
        }
    }

    #[test]
    fn a_safeguard_that_we_lack_is_refused() {
        let error = settings("postgres://host/db", &[("PGSSLCRL", "list")]).unwrap_err();
        assert_eq!(error.message(), "PGSSLCRL sets `sslcrl`, which is not supported");
    }
}
