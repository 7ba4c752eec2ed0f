//! The channels that version 0.1.0 stored, as far as is needed to open the mail that was queued or
//! held under them. They were Double Ratchets. Nothing is encrypted with them any more, and each is
//! erased when its sender first gives a chain.

use std::collections::VecDeque;

use kith_identity::{AgentId, EphemeralKey, UnixTime};
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{Binary, Error, ErrorCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use zeroize::Zeroizing;

use super::{Choice, Record};

pub(super) const ENCRYPTION: &str = "kith-ratchet-v1";
const CHANNELS: &str = "xp.channels";
const SECRETS: &str = "xp.channels.secrets";
/// How many keys are kept for messages that have not come, and how far ahead one message may be.
const MAX_SKIPPED: usize = 1000;

/// Each of those channels as a record. Its user asked for forward secrecy, and so keeps it.
pub(super) async fn records(store: &Store) -> Result<Vec<(AgentId, Record)>, StoreError> {
    #[derive(Deserialize)]
    struct Stored {
        agent_id: AgentId,
        since: UnixTime,
    }

    let mut records = Vec::new();
    for (_, Stored { agent_id, since }) in store.records(CHANNELS).await? {
        let Sessions(sessions) = Sessions::load(store, agent_id).await?;
        let steps = sessions.iter().map(|session| session.ratchet.steps()).max().unwrap_or(0);
        let record = Record { since, steps, choice: Choice::Required, is_untold: false };
        records.push((agent_id, record));
    }
    Ok(records)
}

/// Whether a channel of version 0.1.0 still has its keys.
pub(super) async fn is_stored(store: &Store, agent: AgentId) -> Result<bool, StoreError> {
    Ok(!Sessions::load(store, agent).await?.0.is_empty())
}

/// Adds to `changes` the erasure of all that version 0.1.0 kept for one channel.
pub(super) fn forget(changes: Changes, agent: AgentId) -> Changes {
    changes.delete(CHANNELS, agent).delete(SECRETS, agent)
}

/// The ratchets that are shared with one agent.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sessions(Vec<Session>);

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    name: Value,
    ratchet: Ratchet,
}

impl Sessions {
    pub(super) async fn load(store: &Store, agent: AgentId) -> Result<Self, StoreError> {
        Ok(store.record(SECRETS, &agent.to_string()).await?.unwrap_or_default())
    }

    pub(super) async fn save(&self, store: &Store, agent: AgentId) -> Result<(), StoreError> {
        store.apply(Changes::default().put(SECRETS, agent, self)).await
    }

    /// Opens an event's `payload` field. After a failure, this copy is of no more use.
    pub(super) fn decrypt(
        &mut self,
        associated_data: &[u8],
        payload: &Value,
    ) -> Result<Vec<u8>, Error> {
        let mut open = || {
            let message = Message::deserialize(&payload["message"]).ok()?;
            let session = self.0.iter_mut().find(|session| session.name == payload["session"])?;
            session.ratchet.key_for(&message)?.decrypt(associated_data, &message.ciphertext)
        };
        open().ok_or_else(|| {
            let words = "the recipient has lost the keys of a channel from Kith 0.1.0. The sender \
                must upgrade, if it has not, and send the event again";
            Error::new(ErrorCode::KeyUnknown, words)
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Ratchet {
    root: Secret,
    turn: Turn,
    sending: Option<Sending>,
    receiving: Option<Chain>,
    /// The keys of messages that have not come, oldest first.
    skipped: VecDeque<(Position, Secret)>,
}

/// The two ends took steps by turns.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Turn {
    /// The other's next step is to this key.
    Theirs(EphemeralKey),
    /// The other takes no more.
    Ours(PublicKey),
}

#[derive(Clone, Serialize, Deserialize)]
struct PublicKey {
    x25519: Binary,
    ml_kem: Binary,
}

#[derive(Clone, Serialize, Deserialize)]
struct Sending {
    chain: Chain,
}

#[derive(Clone, Serialize, Deserialize)]
struct Chain {
    key: Secret,
    next: Position,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Position {
    chain: u64,
    n: u64,
}

#[derive(Deserialize)]
struct Message {
    place: Position,
    step: Step,
    ciphertext: Binary,
}

/// What begins a chain.
#[derive(Deserialize)]
struct Step {
    key: PublicKey,
    kem_ciphertext: Binary,
    /// The length of the chain before.
    previous: u64,
}

impl Ratchet {
    fn steps(&self) -> u64 {
        let chains = self.sending.iter().map(|sending| &sending.chain).chain(&self.receiving);
        chains.map(|chain| chain.next.chain + 1).sum()
    }

    fn key_for(&mut self, Message { place, step, .. }: &Message) -> Option<Secret> {
        if let Some(at) = self.skipped.iter().position(|(skipped, _)| skipped == place) {
            return self.skipped.remove(at).map(|(_, key)| key);
        }
        if place.chain == self.receiving.as_ref().map_or(0, |it| it.next.chain + 1) {
            self.follow(place.chain, step)?;
        }
        let next = self.receiving.as_ref()?.next;
        if next.chain != place.chain || next.n > place.n {
            return None;
        }
        self.skip_to(place.n)?;
        Some(self.receiving.as_mut()?.advance().1)
    }

    fn follow(&mut self, number: u64, step: &Step) -> Option<()> {
        let Step { key, kem_ciphertext, previous } = step;
        let Turn::Theirs(own) = &self.turn else { return None };
        let kem_secret = own.decapsulate(&kem_ciphertext.0)?;
        let agreed = own.agree(key.x25519.0[..].try_into().ok()?)?;
        self.skip_to(*previous)?;
        let parts = [
            &kem_secret[..],
            &agreed[..],
            &key.x25519.0,
            &kem_ciphertext.0,
            &previous.to_be_bytes(),
            &key.ml_kem.0,
        ];
        let mixed = self.root.mix(&Zeroizing::new(parts.concat()), b"step");
        self.root = mixed.derive(b"root");
        let next = Position { chain: number, n: 0 };
        self.receiving = Some(Chain { key: mixed.derive(b"chain"), next });
        self.turn = Turn::Ours(key.clone());
        Some(())
    }

    fn skip_to(&mut self, n: u64) -> Option<()> {
        let Some(chain) = &mut self.receiving else { return Some(()) };
        let count = usize::try_from(n.saturating_sub(chain.next.n))
            .ok()
            .filter(|count| *count <= MAX_SKIPPED)?;
        self.skipped.extend(std::iter::repeat_with(|| chain.advance()).take(count));
        self.skipped.drain(..self.skipped.len().saturating_sub(MAX_SKIPPED));
        Some(())
    }
}

impl Chain {
    /// The next message's place and key.
    fn advance(&mut self) -> (Position, Secret) {
        let taken = (self.next, self.key.derive(b"message"));
        self.key = self.key.derive(b"next");
        self.next.n += 1;
        taken
    }
}
