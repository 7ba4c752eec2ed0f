//! MCP's transport of 2024-11-05: one stream of events in, and a POST for each message out.

use std::future::ready;
use std::sync::Arc;

use futures::channel::mpsc;
use futures::{SinkExt, StreamExt, sink, stream};
use reqwest::Method;
use reqwest::header::HeaderMap;
use rmcp::RoleClient;
use rmcp::model::RequestId;
use rmcp::transport::Transport;
use serde::Deserialize;

use super::http::{self, Client};
use super::wire::{self, ConnectionState};

#[derive(Deserialize)]
struct Request {
    id: RequestId,
    method: String,
}

/// Gives `None` if the server has no such stream, since people also say `sse` for its successor.
pub(super) async fn open(
    client: &Client,
    state: &Arc<ConnectionState>,
) -> Result<Option<impl Transport<RoleClient> + use<>>, String> {
    let url = &client.site.url;
    let response = client.send(Method::GET, url, HeaderMap::new(), String::new()).await;
    let response = response.map_err(|cause| cause.to_string())?;
    if !http::has_events(&response) {
        return Ok(None);
    }
    let mut events = http::events(response, state.clone()).scan((), |(), event| ready(event.ok()));
    let endpoint = loop {
        match events.next().await {
            Some(event) if event.event.as_deref() == Some("endpoint") => break event.data,
            Some(_) => {}
            None => return Ok(None),
        }
    };
    let endpoint = endpoint.and_then(|path| url.join(path.trim()).ok());
    let endpoint = endpoint
        .filter(|it| it.origin() == url.origin())
        .ok_or("it names another site for its messages")?;

    let (refuser, refusals) = mpsc::channel(1);
    let outgoing = sink::unfold(
        (client.clone(), endpoint, refuser),
        async |(client, endpoint, mut refuser), text: String| {
            let request =
                serde_json::from_str::<Request>(&text).ok().filter(|it| it.method != "initialize");
            let status =
                client.send(Method::POST, &endpoint, HeaderMap::new(), text).await?.status();
            match request {
                _ if status.is_success() => {}
                Some(Request { id, .. }) if http::refuses_one(status) => {
                    _ = refuser.send(Some(wire::refusal(&id, status))).await
                }
                _ => return Err(client.refusal(status)),
            }
            Ok((client, endpoint, refuser))
        },
    );
    let messages = events
        .filter_map(|it| ready(it.data.filter(|_| it.event.is_none_or(|name| name == "message"))));
    let until_the_end = messages.map(Some).chain(stream::iter([None]));
    let incoming = stream::select(until_the_end, refusals).scan((), |(), text| ready(text));
    Ok(Some(wire::of_texts(incoming, outgoing, state)))
}
