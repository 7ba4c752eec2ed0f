//! Connecting to a relay: each of its URLs in turn, by WebSocket, or failing that by POST.

use std::io;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use kith_node::{Address, Dialer, Mailbox, Node, Pipe, XpError};
use kith_transport::http;
use kith_xprotocol::{Event, Limits, Verifier};
use reqwest::{Method, Response, StatusCode, header};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;
use url::Url;

use crate::client::{self, GET_TIMEOUT};
use crate::{Web, socket, unavailable};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How often mail is asked for: in case a WebSocket has died unnoticed, and where nothing is pushed.
const SOCKET_POLL: Duration = Duration::from_secs(300);
const POST_POLL: Duration = Duration::from_secs(3);

pub(crate) struct WebDialer {
    pub(crate) web: Web,
    pub(crate) node: Node,
}

impl Dialer for WebDialer {
    fn dial<'a>(
        &'a self,
        mailbox: &'a Mailbox,
        limit: usize,
    ) -> BoxFuture<'a, Result<Pipe, XpError>> {
        self.web.dial(&self.node, mailbox, limit).boxed()
    }
}

impl Web {
    /// Opens a connection to a relay, on which no message is longer than `limit`.
    pub async fn dial(
        &self,
        node: &Node,
        mailbox: &Mailbox,
        limit: usize,
    ) -> Result<Pipe, XpError> {
        let failure = match self.dial_any(node, &mailbox.urls, limit).await {
            Ok(pipe) => return Ok(pipe),
            Err(failure) => failure,
        };
        // It may have moved. Wherever it is found, it must still prove the same key.
        let Some(Ok(domain)) = mailbox.domain.as_deref().map(str::parse) else {
            return Err(failure);
        };
        let found = self.find(node, &domain, false).await;
        let mut urls = found.map(|it| it.record.endpoints).unwrap_or_default();
        urls.retain(|url| !mailbox.urls.contains(url));
        self.dial_any(node, &urls, limit).await.or(Err(failure))
    }

    /// The key that signs the greeting at one of `urls`.
    pub(crate) async fn key_at(&self, node: &Node, urls: &[String]) -> Result<Address, XpError> {
        let mut pipe = self.dial_any(node, urls, node.limits().relay_message_bytes()).await?;
        let greeting = timeout(HANDSHAKE_TIME, pipe.receive()).await.ok().flatten();
        let greeting = greeting.ok_or_else(|| unavailable("it does not answer as a relay"))?;
        let greeting = Event::from_json(&greeting, &Limits::default())?;
        Ok(Verifier::default().verify(greeting)?.header().sender)
    }

    async fn dial_any(&self, node: &Node, urls: &[String], limit: usize) -> Result<Pipe, XpError> {
        let mut failures = Vec::new();
        for url in urls {
            match self.dial_one(node, url, limit).await {
                Ok(pipe) => return Ok(pipe),
                Err(cause) => failures.push(format!("{url}: {cause}")),
            }
        }
        Err(unavailable(format_args!("cannot connect to {}", failures.join(", or to "))))
    }

    async fn dial_one(&self, node: &Node, url: &str, limit: usize) -> io::Result<Pipe> {
        let mut url = Url::parse(url).map_err(io::Error::other)?;
        if url.scheme().starts_with("ws") {
            let _ = url.set_scheme(if url.scheme() == "wss" { "https" } else { "http" });
            if let Some(pipe) = self.open_socket(&url, limit).await? {
                return Ok(pipe);
            }
            url.set_path(&format!("{}/events", url.path().trim_end_matches('/')));
        }
        self.post_to(node, url, limit).await
    }

    /// Gives `None` if the server is reached, and does not upgrade to a WebSocket.
    async fn open_socket(&self, url: &Url, limit: usize) -> io::Result<Option<Pipe>> {
        let key = generate_key();
        let request = self.0.client.request(Method::GET, url).await?;
        let request = request
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, "13")
            .header(header::SEC_WEBSOCKET_KEY, &key);
        let is_accepted = |response: &Response| {
            let answer = response.headers().get(header::SEC_WEBSOCKET_ACCEPT);
            answer.is_some_and(|answer| *answer == derive_accept_key(key.as_bytes()))
        };
        let upgraded = match request.timeout(GET_TIMEOUT).send().await {
            Ok(response) if is_accepted(&response) => response.upgrade().await,
            Err(error) if error.is_connect() => return Err(http::root_cause(&error)),
            _ => return Ok(None),
        };
        let Ok(stream) = upgraded else { return Ok(None) };
        let config = Some(socket::config(limit));
        let socket = WebSocketStream::from_raw_socket(stream, Role::Client, config).await;
        Ok(Some(socket::pipe(socket).polled_every(SOCKET_POLL)))
    }

    /// A pipe on which each message is a request, and its response the next message to come.
    async fn post_to(&self, node: &Node, url: Url, limit: usize) -> io::Result<Pipe> {
        let request = self.0.client.request(Method::GET, &url).await?;
        let greeting = client::send(request.timeout(GET_TIMEOUT)).await?;
        let session = greeting.headers().get(socket::SESSION).cloned().ok_or_else(|| {
            io::Error::other(format!("it answered {}, and not as a relay", greeting.status()))
        })?;
        let mut reply = client::text(greeting, limit).await?;
        let request = self.0.client.request(Method::POST, &url).await?;
        let request = request
            .header(socket::SESSION, session)
            .header(header::CONTENT_TYPE, "application/json");
        let (near, mut far) = Pipe::pair();
        node.spawn(async move {
            while far.send([reply]).await.is_ok()
                && let Some(message) = far.receive().await
            {
                let exchange = async {
                    let response = request.try_clone()?.body(message).send().await.ok();
                    let response = response.filter(|it| it.status() != StatusCode::GONE)?;
                    client::text(response, limit).await.ok()
                };
                let answer = tokio::select! {
                    answer = exchange => answer,
                    // The client sends nothing more until it has its answer, so it has given up.
                    _ = far.receive() => None,
                };
                let Some(answer) = answer else { return };
                reply = answer;
            }
        });
        Ok(near.polled_every(POST_POLL))
    }
}
