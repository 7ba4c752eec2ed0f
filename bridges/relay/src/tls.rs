//! TLS 1.3 with certificates, which prefers a post-quantum key exchange but does not need one.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, kx_group};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::StartError;

/// A connection, with or without TLS.
pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// The cryptography for TLS on the web: a hybrid key exchange first, and then the usual ones.
pub fn provider() -> Arc<CryptoProvider> {
    let kx_groups =
        vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() })
}

pub(crate) fn certificates(
    key: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, StartError> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.map_err(|cause| unusable(key, path, cause))?;
    if all.is_empty() { Err(unusable(key, path, "it holds no certificate")) } else { Ok(all) }
}

pub(crate) fn acceptor(certificate: &Path, private_key: &Path) -> Result<TlsAcceptor, StartError> {
    let chain = certificates("endpoint.certificate", certificate)?;
    let bad_key = |cause: String| unusable("endpoint.private_key", private_key, cause);
    let key =
        PrivateKeyDer::from_pem_file(private_key).map_err(|cause| bad_key(cause.to_string()))?;
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config =
        builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|cause| bad_key(cause.to_string()))?).into())
}

/// It trusts the system's authorities, and `extra`. Blocks.
pub(crate) fn connector(extra: Vec<CertificateDer<'static>>) -> io::Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    let system = rustls_native_certs::load_native_certs();
    roots.add_parsable_certificates(system.certs.into_iter().chain(extra));
    if roots.is_empty() {
        let cause = system.errors.first().map_or("there are none".to_owned(), ToString::to_string);
        return Err(io::Error::other(format!(
            "cannot load the system's certificate authorities ({cause}); install them, or set lookup.ca_file"
        )));
    }
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("the provider has suites for TLS 1.3");
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}

fn unusable(key: &'static str, path: &Path, cause: impl ToString) -> StartError {
    StartError::Pem { key, path: path.to_owned(), cause: cause.to_string() }
}
