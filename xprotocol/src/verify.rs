use bytes::Bytes;
use kith_identity::{AgentId, AgentKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::{
    Address, CompactEvent, Error, Event, EventId, Header, Limits, Payload, PqSignature,
    RecipientKey, json, seal,
};

/// Checks events. A run of events that share an ML-DSA signature costs one check of it.
#[derive(Debug, Default)]
pub struct Verifier {
    last: Option<(AgentId, [u8; 32], Bytes)>,
}

impl Verifier {
    /// Checks the id and every half of the signature. Expiry is [`Header::check_expiry`]'s job.
    pub fn verify(&mut self, event: Event) -> Result<VerifiedEvent, Error> {
        let CompactEvent { id, signature, pq, .. } = &event.compact;
        if Sha256::digest(json::canonical_object(event.fields.iter()))[..] != id.as_bytes()[..] {
            return Err(Error::forged("the id is not the hash of the event; it was changed"));
        }
        let ed25519 = match (&event.header.sender, pq) {
            (Address::Hybrid(sender), Some(pq)) => {
                self.verify_pq(*sender, *id, pq)?;
                pq.sender_key.ed25519()
            }
            (Address::Hybrid(_), None) => {
                return Err(Error::forged("a hybrid sender's ML-DSA signature is missing"));
            }
            (Address::Classical(key), None) => key,
            (Address::Classical(_), Some(_)) => {
                return Err(Error::forged("a classical sender cannot have an ML-DSA signature"));
            }
        };
        VerifyingKey::verify_event_id(ed25519, id.as_bytes(), signature)
            .map_err(|_| Error::forged("the Ed25519 signature does not verify"))?;
        Ok(VerifiedEvent(event))
    }

    fn verify_pq(&mut self, sender: AgentId, id: EventId, pq: &PqSignature) -> Result<(), Error> {
        if pq.sender_key.id() != sender {
            return Err(Error::forged("`sender_key` is not the sender's"));
        }
        let root = pq.proof.root(id).ok_or_else(|| Error::forged("`pq_proof` is malformed"))?;
        let claim = Some((sender, root, pq.signature.clone()));
        if self.last != claim {
            pq.sender_key
                .verify_event_root(&root, &pq.signature)
                .map_err(|_| Error::forged("the ML-DSA signature does not verify"))?;
            self.last = claim;
        }
        Ok(())
    }
}

/// An event that its sender is known to have signed. Only a [`Verifier`] makes one.
#[derive(Debug, Clone)]
pub struct VerifiedEvent(Event);

impl VerifiedEvent {
    /// A sender can sign anything, so a fuzzer must get past the signature too.
    #[cfg(feature = "fuzzing")]
    #[doc(hidden)]
    pub fn danger_unverified(event: Event) -> Self {
        Self(event)
    }

    /// The event's id.
    pub fn id(&self) -> EventId {
        self.0.id()
    }

    /// The fields that anyone can read.
    pub fn header(&self) -> &Header {
        &self.0.header
    }

    /// Whether only the recipient can read the payload.
    pub fn is_sealed(&self) -> bool {
        self.0.fields.contains_key("encryption")
    }

    /// The payload, decrypted with `key` if it is sealed.
    pub fn open(&self, key: &AgentKey, limits: &Limits) -> Result<Payload, Error> {
        let payload =
            if self.is_sealed() { seal::open(&self.0, key, limits) } else { self.plain_payload() }?;
        limits.check(&self.0.header.kind, &payload)?;
        Ok(payload)
    }

    /// The event's `encryption`, if that is one of Kith's own ciphers, whose names begin with
    /// `kith-`. Such an event needs [`open_with`](Self::open_with).
    pub fn kith_cipher(&self) -> Option<&str> {
        seal::kith_cipher(&self.0)
    }

    /// The payload, decrypted by one of [Kith's own ciphers](Self::kith_cipher). `decrypt` is given
    /// the associated data and the `payload` field.
    pub fn open_with(
        &self,
        limits: &Limits,
        decrypt: impl FnOnce(&[u8], &serde_json::Value) -> Result<Vec<u8>, Error>,
    ) -> Result<Payload, Error> {
        let payload = seal::open_with(&self.0, limits, decrypt)?;
        limits.check(&self.0.header.kind, &payload).map(|()| payload)
    }

    /// The key that its sender wants a response sealed to, if it gives a usable one.
    pub fn reply_key(&self) -> Option<RecipientKey> {
        let text = self.0.fields.get("reply_key")?.as_str()?;
        RecipientKey::read(self.0.header.sender, &text.to_owned().try_into().ok()?).ok()
    }

    /// The `payload` field as it stands, which is the payload itself unless the event is sealed.
    pub fn plain_payload(&self) -> Result<Payload, Error> {
        #[derive(serde::Deserialize)]
        struct Plain {
            payload: Payload,
        }

        Ok(serde_json::from_str::<Plain>(&self.0.compact.body).map_err(json::not_json)?.payload)
    }

    /// The parts in which it travels.
    pub fn compact(&self) -> &CompactEvent {
        &self.0.compact
    }

    /// The parts in which it is stored.
    pub fn into_parts(self) -> (Header, CompactEvent) {
        (self.0.header, self.0.compact)
    }
}
