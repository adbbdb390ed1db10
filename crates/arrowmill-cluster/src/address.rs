//! Where a scheduler listens.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use arrowmill::{Error, Result};
use tonic::transport::{Endpoint, Uri};

/// A scheduler's `HOST:PORT`, from [`str::parse`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    /// An IPv6 address keeps its brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Address {
    pub(crate) fn endpoint(&self) -> Result<Endpoint, tonic::transport::Error> {
        Endpoint::from_shared(format!("http://{self}"))
    }

    pub(crate) fn unreachable(&self, error: &dyn std::error::Error) -> Error {
        let cause = std::iter::successors(Some(error), |error| error.source()).last();
        let cause = cause.unwrap_or(error);
        Error::failed(format!("the scheduler at {self} cannot be reached: {cause}"))
            .with_help("Check --scheduler, and that `arrowmill-cluster scheduler` runs there.")
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let uri = text.parse::<Uri>().ok()?;
            let address = Self { host: uri.host()?.to_owned(), port: uri.port_u16()? };
            (!address.host.is_empty() && address.to_string() == text).then_some(address)
        };
        parse().ok_or_else(|| {
            Error::invalid("a scheduler's address is a host and a port")
                .with_help("Write it like 127.0.0.1:50050.")
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// An IP address as it stands before a port.
pub(crate) fn host_of(ip: IpAddr) -> String {
    if ip.is_ipv6() { format!("[{ip}]") } else { ip.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_and_a_port_are_an_address() {
        for text in ["127.0.0.1:1", "[::1]:50050", "localhost:65535"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        for text in ["", "localhost", ":1", "a:65536", "http://a:1", "a:1/b", "me:secret@a:1"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
