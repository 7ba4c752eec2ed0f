//! Connecting to a relay: each of its URLs in turn, by WebSocket, or failing that by POST.

use std::io;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use kith_node::{Address, Dialer, Mailbox, Node, Pipe, XpError};
use kith_xprotocol::{Event, Limits, Verifier};
use tokio::time::timeout;
use url::Url;

use crate::tls::Io;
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
        let mut urls = self
            .find(node, &domain, false)
            .await
            .map(|found| found.record.endpoints)
            .unwrap_or_default();
        urls.retain(|url| !mailbox.urls.contains(url));
        self.dial_any(node, &urls, limit).await.or(Err(failure))
    }

    /// The key that signs the greeting at one of `urls`.
    pub(crate) async fn key_at(&self, node: &Node, urls: &[String]) -> Result<Address, XpError> {
        let mut pipe = self.dial_any(node, urls, node.limits().relay_message_bytes()).await?;
        let greeting = timeout(HANDSHAKE_TIME, pipe.receive()).await.ok().flatten();
        let greeting = greeting.ok_or_else(|| unavailable("it does not answer as a relay"))?;
        Ok(Verifier::default()
            .verify(Event::from_json(&greeting, &Limits::default())?)?
            .header()
            .sender)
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
            let stream = self.0.client.connect(&url).await?;
            if let Ok(Some(pipe)) = timeout(HANDSHAKE_TIME, upgrade(&url, stream, limit)).await {
                return Ok(pipe);
            }
            let _ = url.set_scheme(if url.scheme() == "wss" { "https" } else { "http" });
            url.set_path(&format!("{}/events", url.path().trim_end_matches('/')));
        }
        self.post_to(node, url, limit).await
    }

    /// A pipe on which each message is a request, and its response the next message to come.
    async fn post_to(&self, node: &Node, url: Url, limit: usize) -> io::Result<Pipe> {
        let greeting =
            timeout(2 * HANDSHAKE_TIME, self.0.client.request(&url, None, None, limit)).await??;
        let session = greeting.headers().get(socket::SESSION).cloned();
        let session = session.ok_or_else(|| {
            io::Error::other(format!("it answered {}, and not as a relay", greeting.status()))
        })?;
        let (near, mut far) = Pipe::pair();
        let web = self.clone();
        let mut reply = greeting.into_body();
        node.spawn(async move {
            while far.send([reply]).await.is_ok()
                && let Some(message) = far.receive().await
            {
                let response = tokio::select! {
                    response = web.0.client.request(&url, Some(&session), Some(message), limit) => response,
                    // The client sends nothing more until it has its answer, so it has given up.
                    _ = far.receive() => return,
                };
                match response {
                    Ok(response) if response.status() != hyper::StatusCode::GONE => reply = response.into_body(),
                    _ => return,
                }
            }
        });
        Ok(near.polled_every(POST_POLL))
    }
}

async fn upgrade(url: &Url, stream: Box<dyn Io>, limit: usize) -> Option<Pipe> {
    let upgraded = tokio_tungstenite::client_async_with_config(
        url.as_str(),
        stream,
        Some(socket::config(limit)),
    );
    Some(socket::pipe(upgraded.await.ok()?.0).polled_every(SOCKET_POLL))
}
