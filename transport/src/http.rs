//! The one way in which Kith makes an HTTP client.
//!
//! No client follows a redirect or takes a proxy from the environment, so a request, and any
//! credential in it, goes only where its URL says.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{io, iter};

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use reqwest::redirect::Policy;
use reqwest::{Body, ClientBuilder, Response};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, kx_group};
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions,
};

/// A connection that has been idle this long is probed, which also keeps a NAT's mapping open.
pub const KEEP_ALIVE: Duration = Duration::from_secs(45);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that uses `tls` for `https://` URLs, and opens a connection for each request.
pub fn client(tls: ClientConfig) -> ClientBuilder {
    let builder = reqwest::Client::builder()
        .no_proxy()
        .redirect(Policy::none())
        .tls_backend_preconfigured(tls)
        .connect_timeout(CONNECT_TIMEOUT)
        .tcp_keepalive(KEEP_ALIVE)
        .pool_max_idle_per_host(0);
    // By default, reqwest gives up on a server that is too busy to read for 30 s.
    #[cfg(any(target_os = "android", target_os = "fuchsia", target_os = "linux"))]
    let builder = builder.tcp_user_timeout(None);
    builder
}

/// A [`client`] for `http://` URLs alone. It loads no certificates, and so trusts no TLS server.
pub fn plain_client() -> ClientBuilder {
    let tls = tls(ClientConfig::builder_with_provider);
    client(tls.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

/// Begins a client's or a server's settings for TLS on the web, given its `builder_with_provider`.
///
/// They allow only TLS 1.3, and prefer a post-quantum key exchange without needing one.
pub fn tls<S: ConfigSide>(
    builder: fn(Arc<CryptoProvider>) -> ConfigBuilder<S, WantsVersions>,
) -> ConfigBuilder<S, WantsVerifier> {
    let kx_groups =
        vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    builder(Arc::new(CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() }))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect("the provider speaks TLS 1.3")
}

/// Reads a response's body, and fails as soon as it is over `limit` bytes.
pub async fn read_body(response: Response, limit: usize) -> io::Result<Bytes> {
    let body = Limited::new(Body::from(response), limit).collect().await;
    Ok(body.map_err(|error| root_cause(&*error))?.to_bytes())
}

/// The innermost cause of a failed request. reqwest's own message gives no cause, and shows the
/// URL, which may hold a key.
pub fn root_cause(error: &dyn Error) -> io::Error {
    let innermost = iter::successors(Some(error), |&error| error.source()).last();
    io::Error::other(innermost.unwrap_or(error).to_string())
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    /// The response of a server on loopback that answers one request with `answer`.
    async fn get(answer: &str) -> Response {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let serving = async move {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            while !lines.next_line().await.unwrap().unwrap().is_empty() {}
            lines.get_mut().write_all(answer.as_bytes()).await.unwrap();
        };
        tokio::join!(plain_client().build().unwrap().get(url).send(), serving).0.unwrap()
    }

    #[tokio::test]
    async fn a_redirect_is_not_followed() {
        let response = get("HTTP/1.1 307 Moved\r\nLocation: /elsewhere\r\n\r\n").await;
        assert_eq!(response.status(), 307);
    }

    #[tokio::test]
    async fn a_body_is_read_only_up_to_its_limit() {
        let answer = "HTTP/1.1 200 OK\r\n\r\n12345";
        assert_eq!(read_body(get(answer).await, 5).await.unwrap(), "12345");
        let error = read_body(get(answer).await, 4).await.unwrap_err();
        assert_eq!(error.to_string(), "length limit exceeded");
    }
}
