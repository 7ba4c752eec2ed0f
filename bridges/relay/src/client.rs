//! Requests to relays, directories and other sites that the operator has named.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use kith_transport::http;
use reqwest::{Method, RequestBuilder, Response};
use rustls::pki_types::CertificateDer;
use tokio::sync::OnceCell;
use url::Url;

use crate::{StartError, tls};

/// For the whole of a GET, from connecting to the end of its body.
pub(crate) const GET_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Client {
    authorities: Vec<CertificateDer<'static>>,
    /// Made on first use, since most nodes never need the system's certificates.
    secure: OnceCell<reqwest::Client>,
}

impl Client {
    pub(crate) fn new(ca_file: Option<PathBuf>) -> Result<Self, StartError> {
        let authorities =
            ca_file.map(|path| tls::certificates("lookup.ca_file", &path)).transpose()?;
        Ok(Self { authorities: authorities.unwrap_or_default(), secure: OnceCell::new() })
    }

    /// Begins a request to an `http://` or `https://` URL.
    pub(crate) async fn request(&self, method: Method, url: &Url) -> io::Result<RequestBuilder> {
        let make_secure = async || {
            let authorities = self.authorities.clone();
            let loading =
                tokio::task::spawn_blocking(|| tls::client("lookup.ca_file", authorities));
            http::client(loading.await??.with_no_client_auth()).build().map_err(io::Error::other)
        };
        let client = match url.scheme() {
            "http" => &http::plain_client().build().map_err(io::Error::other)?,
            _ => self.secure.get_or_try_init(make_secure).await?,
        };
        Ok(client.request(method, url.clone()))
    }

    /// The body of a successful GET, which must be text of at most `limit` bytes.
    pub(crate) async fn get(&self, url: &Url, limit: usize) -> io::Result<String> {
        let response = send(self.request(Method::GET, url).await?.timeout(GET_TIMEOUT)).await?;
        match response.status().is_success() {
            true => text(response, limit).await,
            false => Err(io::Error::other(format!("it answered {}", response.status()))),
        }
    }
}

pub(crate) async fn send(request: RequestBuilder) -> io::Result<Response> {
    request.send().await.map_err(|error| http::root_cause(&error))
}

/// A response's body, which must be text of at most `limit` bytes.
pub(crate) async fn text(response: Response, limit: usize) -> io::Result<String> {
    String::from_utf8(http::read_body(response, limit).await?.into()).map_err(io::Error::other)
}
