//! `kith_history`: what was sent and received, and what was said in a room.

use kith_node::team::{Room, RoomMessage};
use kith_node::{Filter, XpError};
use kith_ops::SearchHistory;
use kith_xprotocol::store::{Direction, Query, Sort};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::page::Placement;
use super::{Tools, marked, reply};

/// Searches the messages that were sent and received, newest first.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct History {
    /// Only one agent's or room's: a name, an id, #TEAM or #TEAM/ROOM.
    with: Option<String>,
    /// Words that it must all have.
    grep: Option<String>,
    /// Plain messages are xp.message.direct.
    kind: Option<String>,
    correlation_id: Option<String>,
    /// 20 by default.
    limit: Option<usize>,
    /// The last page's next_cursor.
    cursor: Option<String>,
    /// Set it only if the user asks.
    #[serde(default)]
    include_strangers: bool,
}

impl Tools<'_> {
    pub(super) async fn history(&self, request: History) -> Result<Value, XpError> {
        let mut parts = Vec::from_iter(request.with.map(|it| self.with(&it)).transpose()?);
        for (field, value) in [("kind", &request.kind), ("correlation_id", &request.correlation_id)]
        {
            parts.extend(value.as_deref().map(|value| is(field, value)).transpose()?);
        }
        let mut query = Query::default();
        let time = if request.grep.is_some() { "stored_at" } else { "timestamp" };
        query.sort = vec![Sort::new(time, Direction::Desc)];
        query.filter = (!parts.is_empty()).then(|| Filter::all(parts));
        query.cursor = request.cursor;

        let mut limit = request.limit;
        loop {
            let mut page = self.page(limit, request.include_strangers);
            query.page_size = Some(page.limit);
            let found = self
                .run(SearchHistory { grep: request.grep.clone(), query: query.clone() })
                .await?;
            let mut messages = found.events.into_iter().map(|item| self.stored(item));
            // A cursor is for the end of what was found, so ask again for only as many as fit.
            limit = messages.position(|it| page.add(it) == Placement::Full);
            if limit.is_none() {
                page.next_cursor = found.next_cursor;
                return reply(marked(page));
            }
        }
    }

    /// Matches a room's messages, or what has passed between this agent and another.
    fn with(&self, name: &str) -> Result<Filter, XpError> {
        if name.trim().starts_with(Room::SIGN) {
            let room: Room = name.parse()?;
            let exchange = room.correlation_id(self.cx.team(room.team.as_str())?.id());
            let parts = [is("correlation_id", exchange.as_str())?, is("kind", RoomMessage::KIND)?];
            return Ok(Filter::all(parts));
        }
        let agent = self.cx.resolve(name)?.to_string();
        Ok(Filter::any([is("sender", &agent)?, is("recipient", &agent)?]))
    }
}

fn is(field: &str, value: &str) -> Result<Filter, XpError> {
    Filter::parse(&json!({"field": field, "op": "eq", "value": value}))
}
