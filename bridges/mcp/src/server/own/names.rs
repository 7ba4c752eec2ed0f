//! Names and short ids, which stand for agents and events at a tenth of the tokens.

use kith_node::{AgentId, ErrorCode, EventId, Filter, TrustLevel, XpError};
use kith_ops::{HistoryItem, SearchHistory, label};
use kith_xprotocol::store::{EventRef, Query};
use serde::Serialize;
use serde_json::json;

use super::Tools;

/// The digits of a short id. Someone can make two ids that share so few, so whoever takes one checks
/// that it fits only one thing.
const SHORT_DIGITS: usize = 8;
/// Shown in place of a trust level, since whoever holds such a key may have stolen it.
const REVOKED: &str = "revoked";

/// An agent, and what the operator has said of it. None of this is the agent's own word.
#[derive(Serialize)]
pub(super) struct Who {
    agent_id: AgentId,
    label: Option<String>,
    trust: &'static str,
}

/// The agent whose words a result holds.
#[derive(Serialize)]
pub(super) struct Author {
    from: String,
    /// Left out for a known agent, as a teammate is.
    #[serde(skip_serializing_if = "is_known")]
    trust: &'static str,
}

impl Author {
    pub(super) fn is_stranger(&self) -> bool {
        self.trust == <&str>::from(TrustLevel::Unknown)
    }
}

fn is_known(trust: &&'static str) -> bool {
    *trust == <&str>::from(TrustLevel::Known)
}

impl Tools<'_> {
    pub(super) fn who(&self, agent_id: AgentId) -> Who {
        Who { agent_id, label: label(&self.cx.node, agent_id), trust: self.trust(agent_id) }
    }

    pub(super) fn author(&self, agent: AgentId) -> Author {
        Author { from: self.name(agent), trust: self.trust(agent) }
    }

    /// The shortest text that every tool takes for this agent and for no other. A stranger has only
    /// its whole id.
    pub(super) fn name(&self, agent: AgentId) -> String {
        let names =
            label(&self.cx.node, agent).into_iter().chain([format!("{agent:.SHORT_DIGITS$}")]);
        let mut names = names.filter(|name| self.resolves(name, agent));
        names.next().unwrap_or_else(|| agent.to_string())
    }

    pub(super) fn resolves(&self, name: &str, agent: AgentId) -> bool {
        self.cx.resolve(name).is_ok_and(|found| found == agent)
    }

    fn trust(&self, agent: AgentId) -> &'static str {
        let node = &self.cx.node;
        match node.gate().trust_level(agent) {
            _ if node.core().is_own(agent) => "self",
            // A stranger stays one, or it could revoke its key to be heard.
            level @ TrustLevel::Unknown => level.into(),
            _ if node.gate().has_revoked_itself(agent) => REVOKED,
            level => level.into(),
        }
    }

    /// The message in the history that has an id, short or whole.
    pub(super) async fn message(&self, id: &str) -> Result<HistoryItem, XpError> {
        let start = id_start(id)?;
        let mut query = Query::default();
        let filter = json!({"field": "id", "op": "starts_with", "value": start});
        query.filter = Some(Filter::parse(&filter)?);
        let mut found = self.run(SearchHistory { grep: None, query }).await?.events;
        if found.len() > 1 {
            return Err(self.ambiguity(found.iter().map(|it| (it.id, it.sender))));
        }
        let words = "no message has that id. kith_history lists them";
        found.pop().ok_or_else(|| XpError::new(ErrorCode::EntityNotFound, words))
    }

    /// Refuses a short id that fits several events, each of which is given with its sender.
    pub(super) fn ambiguity(&self, events: impl Iterator<Item = (EventId, AgentId)>) -> XpError {
        let choices = events.map(|(id, sender)| format!("{id} from {}", self.name(sender)));
        let words = format!("that id is too short. Give {}", Vec::from_iter(choices).join(", or "));
        XpError::new(ErrorCode::EntityNotFound, words)
    }
}

pub(super) fn short_id(id: EventId) -> String {
    format!("{id:.SHORT_DIGITS$}")
}

/// The digits of an id that a model has given, as an [`EventId`] shows them.
pub(super) fn id_start(id: &str) -> Result<String, XpError> {
    let digits = id.parse().map_or_else(|_| id.to_ascii_lowercase(), |EventRef(id)| id.to_string());
    let is_valid = (SHORT_DIGITS..=2 * size_of::<EventId>()).contains(&digits.len())
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    let words = "an id has at least eight hex digits. Give it as it was shown";
    is_valid.then_some(digits).ok_or_else(|| XpError::new(ErrorCode::FieldInvalidType, words))
}
