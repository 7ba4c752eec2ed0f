//! Other agents' resources, under their own URIs.

use futures::future::join_all;
use kith_node::{ErrorCode, XpError};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{LIST_TIMEOUT, Session};
use crate::remote::Entry;

/// The most pages of resources that are read from one server.
const MAX_PAGES: usize = 32;
const MAX_ITEMS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum List {
    Resources,
    Templates,
}

impl List {
    /// The field that holds the items, and the one that holds each item's URI.
    fn fields(self) -> (&'static str, &'static str) {
        match self {
            Self::Resources => ("resources", "uri"),
            Self::Templates => ("resourceTemplates", "uriTemplate"),
        }
    }
}

#[derive(Deserialize)]
pub(super) struct Read {
    uri: String,
}

impl Session {
    pub(super) async fn list_resources(&self, list: List) -> Value {
        let servers = self.servers();
        json!({list.fields().0: join_all(servers.iter().map(|it| self.items(it, list))).await.concat()})
    }

    /// A URI is shown only to the one server that claims it, or to the only one there is.
    pub(super) async fn read_resource(&self, Read { uri }: Read) -> Result<Value, XpError> {
        let mut servers = self.servers();
        if servers.len() > 1 {
            let claims = join_all(servers.iter().map(|it| self.claims(it, &uri))).await;
            let claimed = servers.into_iter().zip(claims);
            servers = claimed.filter_map(|(server, claims)| claims.then_some(server)).collect();
        }
        let words = match &servers[..] {
            [only] => return self.ask(only, json!({"uri": uri}), None).await,
            [] => "no server lists that resource",
            _ => {
                "several servers have that URI; ask one of them, with kith_call and its `.resource.read`"
            }
        };
        Err(XpError::new(ErrorCode::EntityNotFound, words))
    }

    fn servers(&self) -> Vec<Entry> {
        let registry = self.bridge.registry();
        registry.resources.iter().filter(|it| self.bridge.shows(it)).cloned().collect()
    }

    async fn claims(&self, server: &Entry, uri: &str) -> bool {
        let (listed, templates) =
            tokio::join!(self.items(server, List::Resources), self.items(server, List::Templates));
        let starts =
            templates.iter().filter_map(|it| it["uriTemplate"].as_str()?.split('{').next());
        listed.iter().any(|it| it["uri"] == uri)
            || starts.into_iter().any(|start| uri.starts_with(start))
    }

    /// One server's resources or templates: as many as arrive within [`LIST_TIMEOUT`].
    async fn items(&self, server: &Entry, list: List) -> Vec<Value> {
        let mut server = server.clone();
        let (field, key) = list.fields();
        let mut items = Vec::new();
        let paging = async {
            server.kind = server.kind.sibling("list").ok()?;
            let mut request = json!({"templates": list == List::Templates});
            for _ in 0..MAX_PAGES {
                let page = self.ask(&server, request.clone(), None).await.ok()?;
                let is_sound = |it: &&Value| it[key].is_string() && it["name"].is_string();
                let sound = page[field].as_array()?.iter().filter(is_sound);
                items.extend(sound.take(MAX_ITEMS - items.len()).cloned());
                request["cursor"] = page["nextCursor"].as_str()?.into();
            }
            Some(())
        };
        let _ = timeout(LIST_TIMEOUT, paging).await;
        items
    }
}
