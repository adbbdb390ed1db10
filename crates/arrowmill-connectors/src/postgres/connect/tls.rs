//! libpq's `sslmode` and certificate files, on rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_formats::{Error, Result};
use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::settings::{Settings, invalid};
use super::verify::Verifier;

/// How to secure a connection.
pub(super) struct Tls {
    /// What to ask of the server, in order, until it lets us in.
    pub(super) tries: &'static [SslMode],
    pub(super) connector: MakeRustlsConnect,
}

impl Tls {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let uses_system = settings.get("sslrootcert") == Some("system");
        let mode = settings.get("sslmode");
        let mode = mode.unwrap_or(if uses_system { "verify-full" } else { "prefer" });
        let tries: &[_] = match mode {
            // Anyone can get a certificate from a public authority, so only its name proves much.
            _ if uses_system && mode != "verify-full" => {
                return Err(invalid("sslmode", "verify-full when sslrootcert is `system`"));
            }
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer, SslMode::Disable],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => {
                let modes = "disable, allow, prefer, require, verify-ca or verify-full";
                return Err(invalid("sslmode", modes));
            }
        };
        // TLS does not apply to a Unix socket, so its files need not be there.
        let is_used = mode != "disable" && !settings.endpoints.iter().all(|e| e.is_socket());
        let roots = match file(settings, "sslrootcert", "root.crt") {
            _ if !is_used => None,
            _ if uses_system => Some(rustls_native_certs::load_native_certs().certs),
            Some(path) => Some(certificates(&path, "sslrootcert")?),
            None if mode.starts_with("verify") => {
                return Err(Error::failed(format!(
                    "sslmode={mode} needs a root certificate, and ~/.postgresql/root.crt is missing"
                ))
                .with_help(
                    "Set sslrootcert to the certificate's file, or to `system` for the \
                     authorities that this machine trusts.",
                ));
            }
            None => None,
        };

        #[allow(deprecated, reason = "rustls prefers a provider with post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = Verifier::new(roots, mode == "verify-full", &provider);
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::failed(format!("TLS cannot be set up: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match file(settings, "sslcert", "postgresql.crt").filter(|_| is_used) {
            Some(path) => builder.with_client_cert_resolver(identity(settings, &path, &provider)?),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(Self { tries, connector: MakeRustlsConnect::new(config) })
    }
}

/// The file that a setting names, or else libpq's default if it is there.
fn file(settings: &Settings, key: &str, default: &str) -> Option<PathBuf> {
    let default = || Some(settings.in_home(".postgresql")?.join(default)).filter(|f| f.exists());
    settings.get(key).map(PathBuf::from).or_else(default)
}

fn certificates(path: &Path, key: &str) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable(key, path, "it holds no PEM certificate")),
        Ok(found) => Ok(found),
        Err(error) => Err(unusable(key, path, &error.to_string())),
    }
}

fn identity(
    settings: &Settings,
    certificate: &Path,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    let chain = certificates(certificate, "sslcert")?;
    let path = file(settings, "sslkey", "postgresql.key")
        .ok_or_else(|| unusable("sslcert", certificate, "no sslkey goes with it"))?;
    let pem = std::fs::read(&path).map_err(|e| unusable("sslkey", &path, &e.to_string()))?;
    // The parser's error may quote the file.
    let key = PrivateKeyDer::from_pem_slice(&pem)
        .map_err(|_| unusable("sslkey", &path, "it holds no unencrypted PEM key"))?;
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|error| unusable("sslkey", &path, &error.to_string()))?;
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

fn unusable(key: &str, path: &Path, why: &str) -> Error {
    Error::failed(format!("the {key} file {} cannot be used: {why}", path.display()))
}
