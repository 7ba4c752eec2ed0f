//! Certificates, and the TLS settings that are made from them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use kith_transport::http;
use rustls::client::WantsClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::StartError;

/// Reads the certificates in a PEM file, of which there must be one. An error names `setting`.
pub fn certificates(
    setting: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, StartError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(unusable(setting, path, "it holds no certificate")),
        all => all.map_err(|cause| unusable(setting, path, cause)),
    }
}

/// Reads the private key in a PEM file, and gives it to `accept`. An error names `setting`.
pub fn with_private_key<T>(
    setting: &'static str,
    path: &Path,
    accept: impl FnOnce(PrivateKeyDer<'static>) -> Result<T, rustls::Error>,
) -> Result<T, StartError> {
    let key = PrivateKeyDer::from_pem_file(path).map_err(|cause| unusable(setting, path, cause))?;
    accept(key).map_err(|cause| unusable(setting, path, cause))
}

/// Settings for a client that trusts the system's authorities, and the `extra` ones that `setting`
/// gives. Blocks.
pub fn client(
    setting: &str,
    extra: Vec<CertificateDer<'static>>,
) -> io::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    let system = rustls_native_certs::load_native_certs();
    roots.add_parsable_certificates(system.certs.into_iter().chain(extra));
    if roots.is_empty() {
        let cause = system.errors.first().map_or("there are none".to_owned(), ToString::to_string);
        return Err(io::Error::other(format!(
            "cannot load the system's certificate authorities ({cause}); install them, or set {setting}"
        )));
    }
    Ok(http::tls(ClientConfig::builder_with_provider).with_root_certificates(roots))
}

pub(crate) fn acceptor(certificate: &Path, private_key: &Path) -> Result<TlsAcceptor, StartError> {
    let chain = certificates("endpoint.certificate", certificate)?;
    let builder = http::tls(ServerConfig::builder_with_provider).with_no_client_auth();
    let accept = |key| builder.with_single_cert(chain, key);
    Ok(Arc::new(with_private_key("endpoint.private_key", private_key, accept)?).into())
}

fn unusable(key: &'static str, path: &Path, cause: impl ToString) -> StartError {
    StartError::Pem { key, path: path.to_owned(), cause: cause.to_string() }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustls::SupportedProtocolVersion;
    use rustls::crypto::aws_lc_rs::default_provider;
    use rustls::version::{TLS12, TLS13};
    use tempfile::TempDir;
    use tokio::net::TcpListener;
    use tokio_rustls::TlsConnector;

    use super::*;
    use crate::client::Client;

    /// A folder with `cert.pem` and `key.pem`, for 127.0.0.1.
    fn identity() -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        fs::write(folder.path().join("cert.pem"), made.cert.pem()).unwrap();
        fs::write(folder.path().join("key.pem"), made.signing_key.serialize_pem()).unwrap();
        folder
    }

    async fn endpoint_accepts(version: &'static SupportedProtocolVersion) -> bool {
        let folder = identity();
        let certificate = folder.path().join("cert.pem");
        let endpoint = acceptor(&certificate, &folder.path().join("key.pem")).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates("", &certificate).unwrap());
        let config = ClientConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = "127.0.0.1".try_into().unwrap();
        let connecting = TlsConnector::from(Arc::new(config)).connect(name, near);
        tokio::join!(endpoint.accept(far), connecting).0.is_ok()
    }

    async fn client_accepts(version: &'static SupportedProtocolVersion) -> bool {
        let folder = identity();
        let certificate = folder.path().join("cert.pem");
        let key = PrivateKeyDer::from_pem_file(folder.path().join("key.pem")).unwrap();
        let config = ServerConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(certificates("", &certificate).unwrap(), key)
            .unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}/", listener.local_addr().unwrap()).parse().unwrap();
        let serving = async {
            let (stream, _) = listener.accept().await.unwrap();
            TlsAcceptor::from(Arc::new(config)).accept(stream).await.is_ok()
        };
        let client = Client::new(Some(certificate)).unwrap();
        tokio::join!(serving, client.get(&url, 0)).0
    }

    #[tokio::test]
    async fn only_tls_13_is_spoken_on_the_web() {
        assert!(endpoint_accepts(&TLS13).await);
        assert!(!endpoint_accepts(&TLS12).await);
        assert!(client_accepts(&TLS13).await);
        assert!(!client_accepts(&TLS12).await);
    }
}
