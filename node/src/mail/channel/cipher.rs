//! An event's payload, under the event's own key.

use kith_identity::AgentId;
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{
    Binary, Draft, Error, ErrorCode, Limits, Payload, UnsignedEvent, VerifiedEvent,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ratchet;
use super::ratchet::Sessions;
use crate::core::Core;
use crate::mail::checks::Unfit;

const ENCRYPTION: &str = "kith-channel-v2";

/// An event's `payload` field.
#[derive(Serialize, Deserialize)]
struct Envelope {
    /// Puts the key under the signature, so that one event cannot say two things under two keys.
    key_id: Binary,
    ciphertext: Binary,
}

/// Encrypts a draft under a fresh key, and gives that too.
pub(crate) fn encrypt(
    draft: Draft,
    parties: [AgentId; 2],
    limits: &Limits,
) -> Result<(UnsignedEvent, Secret), Error> {
    let key = Secret::random();
    let event = draft.seal_with(parties, ENCRYPTION, limits, |associated_data, text| {
        Ok(json!(Envelope { key_id: key_id(&key), ciphertext: key.encrypt(associated_data, text) }))
    })?;
    Ok((event, key))
}

/// Decrypts an event under the key that came with it.
pub(crate) fn open(
    event: &VerifiedEvent,
    key: Option<&Secret>,
    limits: &Limits,
) -> Result<Payload, Error> {
    event.open_with(limits, |associated_data, payload| {
        let text = key.and_then(|key| decrypt(key, associated_data, payload));
        text.ok_or_else(|| Error::new(ErrorCode::KeyUnknown, "it came without its key"))
    })
}

fn decrypt(key: &Secret, associated_data: &[u8], payload: &Value) -> Option<Vec<u8>> {
    let envelope = Envelope::deserialize(payload).ok().filter(|it| it.key_id == key_id(key))?;
    key.decrypt(associated_data, &envelope.ciphertext)
}

fn key_id(key: &Secret) -> Binary {
    Binary(key.derive(b"id").0.into())
}

/// Opens a run of one sender's events, however each is encrypted.
pub(crate) struct Opener<'a> {
    core: &'a Core,
    sender: AgentId,
    /// How many events it has opened.
    count: usize,
    /// The sender's ratchets after each event that moved them on, and the count by then.
    ratchets: Vec<(usize, Sessions)>,
}

impl<'a> Opener<'a> {
    pub(crate) fn new(core: &'a Core, sender: AgentId) -> Self {
        Self { core, sender, count: 0, ratchets: Vec::new() }
    }

    /// Opens the next event, given the key that came with it.
    pub(crate) async fn open(
        &mut self,
        event: &VerifiedEvent,
        key: Option<Secret>,
    ) -> Result<Payload, Unfit> {
        let limits = self.core.limits().events();
        let opened = match event.kith_cipher() {
            None => event.open(&self.core.agent, &limits),
            Some(ENCRYPTION) => open(event, key.as_ref(), &limits),
            Some(ratchet::ENCRYPTION) => {
                let mut sessions = match self.ratchets.last() {
                    Some((_, sessions)) => sessions.clone(),
                    None => self.load_ratchets().await?,
                };
                let opened =
                    event.open_with(&limits, |data, payload| sessions.decrypt(data, payload));
                self.ratchets.extend(opened.is_ok().then_some((self.count + 1, sessions)));
                opened
            }
            Some(_) => {
                let words = "the recipient does not know that `encryption`, and must upgrade Kith";
                Err(Error::new(ErrorCode::FieldInvalidEnum, words))
            }
        };
        self.count += usize::from(opened.is_ok());
        opened.map_err(Unfit::Refused)
    }

    async fn load_ratchets(&self) -> Result<Sessions, Unfit> {
        let failure =
            |_| Unfit::Early(Error::new(ErrorCode::InternalError, "it cannot read its disk"));
        Sessions::load(&self.core.store, self.sender).await.map_err(failure)
    }

    /// Erases the keys of the first `settled` events that it opened. The rest will come again.
    pub(crate) async fn finish(self, settled: usize) {
        let last = self.ratchets.into_iter().rfind(|(count, _)| *count <= settled);
        if let Some((_, sessions)) = last {
            let _ = sessions.save(&self.core.store, self.sender).await;
            self.core.scrub_soon();
        }
    }
}
