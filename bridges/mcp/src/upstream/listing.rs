//! Asking a server for all that it offers.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Failure, Upstream};
use crate::MAX_MESSAGE_BYTES;
use crate::config::SourceConfig;
use crate::translate::{Listing, Resources};

const MAX_PAGES: usize = 256;

impl Upstream {
    pub(crate) async fn listing(&self, config: &SourceConfig) -> Result<Listing, Failure> {
        let offers = self.service.peer_info().map(|it| it.capabilities.clone()).unwrap_or_default();
        let mut listing = Listing::default();
        if offers.tools.is_some() {
            listing.tools = self.list("tools/list", "tools").await?;
        }
        if offers.prompts.is_some() && config.has_prompts {
            listing.prompts = optional(self.list("prompts/list", "prompts").await)?;
        }
        if let Some(resources) = offers.resources.filter(|_| config.has_resources) {
            let templates =
                optional(self.list("resources/templates/list", "resourceTemplates").await)?;
            listing.resources =
                Some(Resources { templates, can_subscribe: resources.subscribe == Some(true) });
        }
        Ok(listing)
    }

    /// The items under `field` of every page.
    pub(crate) async fn list(&self, method: &str, field: &str) -> Result<Vec<Value>, Failure> {
        #[derive(Deserialize)]
        struct Page {
            #[serde(rename = "nextCursor")]
            cursor: Option<String>,
            #[serde(flatten)]
            fields: Map<String, Value>,
        }

        let mut items = Vec::new();
        let mut params = json!({});
        let mut bytes = 0;
        for _ in 0..MAX_PAGES {
            let page = self.request(method, params, None).await?;
            bytes += page.as_str().len();
            let Page { cursor, mut fields } =
                page.decode().map_err(|error| Failure::Unusable(error.cause()))?;
            match fields.remove(field) {
                Some(Value::Array(more)) if bytes <= MAX_MESSAGE_BYTES => items.extend(more),
                Some(Value::Array(_)) => break,
                _ => return Err(Failure::Unusable(format!("{method} gave no `{field}`"))),
            }
            match cursor.filter(|cursor| !cursor.is_empty()) {
                Some(cursor) => params = json!({"cursor": cursor}),
                None => return Ok(items),
            }
        }
        let words = format!("{method} gave over {MAX_PAGES} pages or {MAX_MESSAGE_BYTES} bytes");
        Err(Failure::Unusable(words))
    }
}

/// Many servers claim more than they answer, and their tools are of use all the same.
fn optional(listed: Result<Vec<Value>, Failure>) -> Result<Vec<Value>, Failure> {
    listed.or_else(
        |failure| if let Failure::Lost(_) = failure { Err(failure) } else { Ok(Vec::new()) },
    )
}
