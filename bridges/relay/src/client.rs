//! Connections and requests. No redirect is followed, and no proxy used.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use crate::tls::{self, Io};
use crate::{StartError, socket};

const CONNECT_TIME: Duration = Duration::from_secs(10);

pub(crate) struct Client {
    authorities: Vec<CertificateDer<'static>>,
    /// Made on first use, since most nodes never need the system's certificates.
    connector: OnceCell<TlsConnector>,
}

impl Client {
    pub(crate) fn new(ca_file: Option<PathBuf>) -> Result<Self, StartError> {
        let authorities =
            ca_file.map(|path| tls::certificates("lookup.ca_file", &path)).transpose()?;
        Ok(Self { authorities: authorities.unwrap_or_default(), connector: OnceCell::new() })
    }

    pub(crate) async fn connect(&self, url: &Url) -> io::Result<Box<dyn Io>> {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let connecting = async {
            let stream =
                TcpStream::connect((&*host, url.port_or_known_default().unwrap_or(443))).await?;
            socket::tune(&stream);
            if ["ws", "http"].contains(&url.scheme()) {
                return Ok(Box::new(stream) as Box<dyn Io>);
            }
            let authorities = self.authorities.clone();
            let connector = self.connector.get_or_try_init(async || {
                tokio::task::spawn_blocking(|| tls::connector(authorities)).await?
            });
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            Ok(Box::new(connector.await?.connect(name, stream).await?) as Box<dyn Io>)
        };
        timeout(CONNECT_TIME, connecting).await?
    }

    /// A GET, or a POST if there is a `body`, whose reply has at most `limit` bytes.
    pub(crate) async fn request(
        &self,
        url: &Url,
        session: Option<&HeaderValue>,
        body: Option<String>,
        limit: usize,
    ) -> io::Result<Response<String>> {
        let (mut sender, connection) = http1::handshake(TokioIo::new(self.connect(url).await?))
            .await
            .map_err(io::Error::other)?;
        let mut request = Request::builder()
            .method(if body.is_some() { Method::POST } else { Method::GET })
            .uri(&url[Position::BeforePath..Position::AfterQuery])
            .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
            .header(CONTENT_TYPE, "application/json");
        if let Some(session) = session {
            request = request.header(socket::SESSION, session);
        }
        let request = request
            .body(Full::new(Bytes::from(body.unwrap_or_default())))
            .map_err(io::Error::other)?;
        let exchange = async move {
            let (head, body) =
                sender.send_request(request).await.map_err(io::Error::other)?.into_parts();
            let bytes =
                Limited::new(body, limit).collect().await.map_err(io::Error::other)?.to_bytes();
            Ok(Response::from_parts(
                head,
                String::from_utf8(bytes.into()).map_err(io::Error::other)?,
            ))
        };
        let driving = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            response = exchange => response,
            never = driving => never,
        }
    }

    /// The body of a GET that succeeds in good time.
    pub(crate) async fn get(&self, url: &Url, limit: usize) -> io::Result<String> {
        let response = timeout(2 * CONNECT_TIME, self.request(url, None, None, limit)).await??;
        match response.status().is_success() {
            true => Ok(response.into_body()),
            false => Err(io::Error::other(format!("it answered {}", response.status()))),
        }
    }
}
