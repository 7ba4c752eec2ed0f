use bytes::Bytes;
use kith_identity::{AgentId, AgentKey, PublicKey, UnixTime};
use sha2::{Digest, Sha256};

use crate::{
    Address, CompactEvent, CorrelationId, Error, EventId, Header, Kind, Limits, Payload,
    PqSignature, RecipientKey, json, merkle, seal,
};

/// The last second of the year 9999. Much later, and a double could not hold the number.
pub(crate) const LATEST: UnixTime = UnixTime::from_secs(253_402_300_799);

/// An event that is still to be sealed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Draft {
    /// What it asks or says.
    pub kind: Kind,
    /// What only the recipient will read.
    pub payload: Payload,
    /// Ties a response to its request.
    pub correlation_id: CorrelationId,
    /// When it was made.
    pub timestamp: UnixTime,
    /// The last second in which it may be processed.
    pub expires: UnixTime,
    /// The version of its kind's schema.
    pub schema_version: String,
    /// Makes it the same request as any other from this sender with the same id.
    pub request_id: Option<CorrelationId>,
    /// What to seal a response to, for a recipient that has no other way to learn it.
    pub reply_key: Option<RecipientKey>,
}

impl Draft {
    /// A draft with a fresh correlation id, at schema version 1.0.0.
    pub fn new(kind: Kind, payload: Payload, timestamp: UnixTime, expires: UnixTime) -> Self {
        let correlation_id = CorrelationId::at(timestamp);
        let schema_version = "1.0.0".to_owned();
        Self {
            kind,
            payload,
            correlation_id,
            timestamp,
            expires,
            schema_version,
            request_id: None,
            reply_key: None,
        }
    }

    /// Encrypts the payload to `recipient`, which fixes the event's id.
    pub fn seal(
        self,
        sender: AgentId,
        recipient: &PublicKey<AgentId>,
        limits: &Limits,
    ) -> Result<UnsignedEvent, Error> {
        self.seal_as(Address::Hybrid(sender), &RecipientKey::Hybrid(recipient.clone()), limits)
    }

    /// Encrypts the payload as [`seal`](Self::seal) does, where either party may be classical.
    pub fn seal_as(
        self,
        sender: Address,
        recipient: &RecipientKey,
        limits: &Limits,
    ) -> Result<UnsignedEvent, Error> {
        limits.check(&self.kind, &self.payload)?;
        let header = self.header(sender, Some(recipient.address()))?;
        let mut fields = header.write();
        if let Some(key) = &self.reply_key {
            fields.insert("reply_key".to_owned(), String::from(key.write()).into());
        }
        seal::seal(&mut fields, &self.payload, recipient)?;
        Ok(UnsignedEvent::new(header, &fields))
    }

    /// As [`seal`](Self::seal), by the cipher of that `name`. `encrypt` is given the associated data
    /// and the text, and makes the `payload` field.
    pub fn seal_with(
        self,
        [sender, recipient]: [AgentId; 2],
        name: &str,
        limits: &Limits,
        encrypt: impl FnOnce(&[u8], &[u8]) -> Result<serde_json::Value, Error>,
    ) -> Result<UnsignedEvent, Error> {
        limits.check(&self.kind, &self.payload)?;
        let header = self.header(Address::Hybrid(sender), Some(Address::Hybrid(recipient)))?;
        let mut fields = header.write();
        seal::seal_with(&mut fields, &self.payload, name, encrypt)?;
        Ok(UnsignedEvent::new(header, &fields))
    }

    /// Leaves the payload for anyone to read, which fixes the event's id.
    pub fn publish(self, sender: AgentId) -> Result<UnsignedEvent, Error> {
        self.unsealed(Address::Hybrid(sender), None)
    }

    /// Leaves the payload readable as [`publish`](Self::publish) does, where the sender may be
    /// classical and there may be a recipient.
    pub fn unsealed(
        self,
        sender: Address,
        recipient: Option<Address>,
    ) -> Result<UnsignedEvent, Error> {
        json::check_integers(self.payload.as_str())?;
        let header = self.header(sender, recipient)?;
        let mut fields = header.write();
        let others = serde_json::to_string(&fields).map_err(json::not_json)?;
        fields.insert("payload".to_owned(), self.payload.to_value()?);
        // The id is of the canonical form, but the payload keeps its spelling: it may hold events.
        let body = format!(r#"{{"payload":{},{}"#, self.payload.as_str(), &others[1..]);
        Ok(UnsignedEvent { body, ..UnsignedEvent::new(header, &fields) })
    }

    fn header(&self, sender: Address, recipient: Option<Address>) -> Result<Header, Error> {
        if self.timestamp.max(self.expires) > LATEST {
            return Err(Error::out_of_range("an event must expire before the year 10000"));
        }
        let whole_seconds = |time: UnixTime| UnixTime::from_secs(time.as_secs());
        Ok(Header {
            sender,
            recipient,
            endpoint: recipient,
            kind: self.kind.clone(),
            correlation_id: self.correlation_id.clone(),
            timestamp: whole_seconds(self.timestamp),
            expires: whole_seconds(self.expires),
            schema_version: self.schema_version.clone(),
            request_id: self.request_id.clone(),
        })
    }
}

/// An event that waits for [`sign`].
#[derive(Debug, Clone)]
pub struct UnsignedEvent {
    id: EventId,
    header: Header,
    body: String,
}

impl UnsignedEvent {
    fn new(header: Header, fields: &json::Object) -> Self {
        let body = String::from_utf8(json::canonical_object(fields.iter())).expect("JSON is UTF-8");
        Self { id: <[u8; 32]>::from(Sha256::digest(&body)).into(), header, body }
    }

    /// The id that it will keep.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The fields that anyone will be able to read.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Bytes in the hashed fields.
    pub fn size(&self) -> usize {
        self.body.len()
    }
}

/// Signs each event with Ed25519, and all of them at once with ML-DSA. The order is kept.
///
/// An event from the key's classical address gets no post-quantum half.
pub fn sign(key: &AgentKey, events: Vec<UnsignedEvent>) -> Vec<CompactEvent> {
    let is_hybrid = |event: &UnsignedEvent| matches!(event.header.sender, Address::Hybrid(_));
    let tree = merkle::build(events.iter().filter(|e| is_hybrid(e)).map(UnsignedEvent::id));
    let mut halves = tree.into_iter().flat_map(|(root, proofs)| {
        let shared = Bytes::copy_from_slice(&key.sign_event_root(&root));
        proofs.into_iter().map(move |proof| PqSignature {
            sender_key: key.verifying_key().clone(),
            signature: shared.clone(),
            proof,
        })
    });
    let signed = |event: UnsignedEvent| CompactEvent {
        id: event.id,
        signature: key.sign_event_id(event.id.as_bytes()),
        pq: is_hybrid(&event).then(|| halves.next()).flatten(),
        body: event.body,
    };
    events.into_iter().map(signed).collect()
}
