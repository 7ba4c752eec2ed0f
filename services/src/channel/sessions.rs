//! The ratchets that are shared with one agent. There may be a few, as when both ask for one at once.

use std::sync::Arc;

use kith_node::{AgentId, Changes, CorrelationId, ErrorCode, Keys, Kind, UnixTime};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Notify, OwnedMutexGuard};

use super::ratchet::{Message, PublicKey, Ratchet};
use super::{Close, Lost, Open};
use crate::Error;
use crate::notice::Notice;

pub(super) const SPACE: &str = "xp.channels.secrets";
const MAX_SESSIONS: usize = 4;

/// In the order of their names. Both ends write in the last that they can, so they come to the same one.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sessions(Vec<Session>);

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    name: Name,
    /// The other end has lost it. What it sent before that can still be read.
    is_retired: bool,
    ratchet: Ratchet,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Name {
    pub(super) opened_at: UnixTime,
    id: CorrelationId,
}

/// An event's `payload` field.
#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    pub(super) session: Name,
    message: Message,
}

impl Sessions {
    /// `pair` is the opener, and then the other.
    pub(super) fn open(&mut self, pair: [AgentId; 2], now: UnixTime) -> Open {
        let name =
            Name { opened_at: UnixTime::from_secs(now.as_secs()), id: CorrelationId::random() };
        let (ratchet, key) = Ratchet::open(&context(pair, &name));
        self.add(name.clone(), ratchet);
        Open { session: name, key }
    }

    pub(super) fn accept(
        &mut self,
        pair: [AgentId; 2],
        name: Name,
        key: PublicKey,
        now: UnixTime,
    ) -> Result<(), Error> {
        if self.0.iter().all(|it| it.name != name) {
            let unusable =
                || Error::new(ErrorCode::FieldInvalidType, "it is not a usable key").at("key");
            let ratchet = Ratchet::accept(&context(pair, &name), key, now).ok_or_else(unusable)?;
            self.add(name, ratchet);
        }
        Ok(())
    }

    pub(super) fn retire(&mut self, name: &Name) {
        self.0.iter_mut().for_each(|it| it.is_retired |= it.name == *name);
    }

    /// How many steps the one that is written in has taken, if there is one.
    pub(super) fn steps(&self) -> Option<u64> {
        self.0.iter().rfind(|it| it.is_usable()).map(|it| it.ratchet.steps())
    }

    /// When this end last asked for one that it has not yet been given.
    pub(super) fn asked_at(&self) -> Option<UnixTime> {
        self.0.iter().rfind(|it| !it.ratchet.can_send()).map(|it| it.name.opened_at)
    }

    pub(super) fn changes(&self, agent: AgentId) -> Changes {
        match self.0.is_empty() {
            true => Changes::default().delete(SPACE, agent),
            false => Changes::default().put(SPACE, agent, self),
        }
    }

    fn add(&mut self, name: Name, ratchet: Ratchet) {
        if self.0.len() == MAX_SESSIONS {
            self.0.remove(self.0.iter().position(|it| it.is_retired).unwrap_or(0));
        }
        self.0.insert(
            self.0.partition_point(|it| it.name < name),
            Session { name, is_retired: false, ratchet },
        );
    }
}

impl Session {
    fn is_usable(&self) -> bool {
        !self.is_retired && self.ratchet.can_send()
    }
}

fn context([opener, other]: [AgentId; 2], name: &Name) -> Vec<u8> {
    [opener.as_ref(), other.as_ref(), name.id.as_str().as_bytes()].concat()
}

/// The node's turn with one agent's sessions.
pub(super) struct Turn {
    pub(super) agent: AgentId,
    pub(super) kept: OwnedMutexGuard<Sessions>,
    pub(super) copy: Sessions,
    /// Told whenever a key has been left behind.
    pub(super) spent: Arc<Notify>,
}

impl Keys for Turn {
    fn covers(&self, kind: &Kind) -> bool {
        self.copy.steps().is_some()
            && ![Open::KIND, Lost::KIND, Close::KIND].contains(&kind.as_str())
    }

    fn encrypt(&mut self, associated_data: &[u8], text: &[u8]) -> Result<Value, Error> {
        let envelope = self.copy.0.iter_mut().rfind(|it| it.is_usable()).and_then(|it| {
            Some(Envelope {
                message: it.ratchet.encrypt(associated_data, text, UnixTime::now())?,
                session: it.name.clone(),
            })
        });
        let words =
            "the agent has given an unusable key for its channel; close that, and open it again";
        envelope
            .and_then(|it| serde_json::to_value(it).ok())
            .ok_or_else(|| Error::new(ErrorCode::KeyUnknown, words))
    }

    fn decrypt(&mut self, associated_data: &[u8], payload: &Value) -> Option<Vec<u8>> {
        let Envelope { session, message } = Envelope::deserialize(payload).ok()?;
        self.copy
            .0
            .iter_mut()
            .find(|it| it.name == session)?
            .ratchet
            .decrypt(associated_data, &message)
    }

    fn changes(&self) -> Changes {
        self.copy.changes(self.agent)
    }

    fn keep(&mut self) {
        self.kept.clone_from(&self.copy);
        self.spent.notify_one();
    }
}
