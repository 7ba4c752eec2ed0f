//! Whom the node's own agent has lately been writing with.

use std::collections::HashSet;

use kith_identity::{AgentId, UnixTime};

use super::Viewer;
use super::sql::Values;
use crate::error::Answer;
use crate::{Store, rows};

/// How many events are looked at for what is recent.
pub(crate) const LATEST: usize = 10_000;
/// What a conversation is made of: all but the protocol's own business.
pub(crate) fn is_message() -> String {
    format!("(kind NOT GLOB 'xp.*' OR kind IN ('{}'))", kith_xprotocol::Kind::MESSAGES.join("', '"))
}

/// The other party to a conversation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Partner {
    /// The other party's id.
    pub agent: AgentId,
    /// When the last event between the two was stored.
    pub last_at: UnixTime,
}

impl Store {
    /// Those with whom `viewer` has exchanged a message, a file or an event outside `xp`, latest first.
    pub async fn partners(&self, viewer: Viewer) -> Answer<Vec<Partner>> {
        self.search(viewer, move |connection, viewer| {
            let mut values = Values::default();
            let own = values.keys(&viewer.own);
            let sql = format!(
                "SELECT iif(sender IN {own}, recipient, sender) AS other, machine, max(seq) AS last, stored_at
                 FROM (SELECT * FROM history ORDER BY seq DESC LIMIT {LATEST})
                 WHERE (sender IN {own} OR recipient IN {own} AND NOT hidden) AND recipient != zeroblob(32)
                   AND {}
                 GROUP BY other, machine ORDER BY last DESC",
                is_message()
            );
            let found = values.query(connection, &sql, |row| {
                let partner = Partner { agent: rows::id(row, 0)?, last_at: UnixTime::from_secs(row.get(3)?) };
                Ok((partner, row.get::<_, Option<[u8; 32]>>(1)?))
            })?;
            let mut seen = HashSet::new();
            let shown = found.into_iter().filter(|(Partner { agent, .. }, machine)| {
                !viewer.hides(*agent, *machine) && seen.insert(*agent)
            });
            Ok(shown.map(|(partner, _)| partner).collect())
        })
        .await
    }
}
