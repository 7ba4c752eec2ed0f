use kith_identity::{AgentId, AgentKey, PublicKey, UnixTime};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::draft::LATEST;
use crate::{Address, Draft, Error, Event, EventId, Kind, Limits, Payload, Verifier, sign};

/// What a [`Statement`] says. Each type has a kind of its own, so that none can pass for another.
pub trait Claim: Serialize + DeserializeOwned {
    /// The kind of the event.
    const KIND: &str;
}

/// A public event as JSON, which can travel inside a payload and which anyone can verify.
///
/// Nothing about it has been checked until it is [verified](Self::verify).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Statement(Payload);

impl Statement {
    /// Signs a claim. The event never expires: a claim that does says so itself.
    pub fn sign<C: Claim>(key: &AgentKey, claim: &C, now: UnixTime) -> Result<Self, Error> {
        let draft = Draft::new(Kind::new(C::KIND), Payload::new(claim)?, now, LATEST);
        let event = sign(key, vec![draft.publish(key.id())?]).swap_remove(0);
        Payload::new(&event.to_json()?).map(Self)
    }

    /// Checks that a hybrid key signed it, and reads its claim.
    pub fn verify<C: Claim>(&self) -> Result<Signed<C>, Error> {
        let event = Event::from_json(self.as_str(), &Limits::default())?;
        let event = Verifier::default().verify(event)?;
        let header = event.header();
        let Address::Hybrid(author) = header.sender else {
            return Err(Error::forged("it has no post-quantum signature"));
        };
        // A recipient could otherwise pass off what was only ever said to it.
        if header.kind.as_str() != C::KIND || header.recipient.is_some() || event.is_sealed() {
            return Err(Error::invalid(format!("it is not a public {} event", C::KIND)));
        }
        let claim = event.plain_payload()?.decode().map_err(|error| error.at("payload"))?;
        Ok(Signed { id: event.id(), author, signed_at: header.timestamp, claim })
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

/// A signed claim, like a [`Statement`], that is encrypted to one key. Not even its author can read
/// it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Sealed(Payload);

impl Sealed {
    /// Signs a claim, and seals it to `reader`.
    pub fn new<C: Claim>(
        key: &AgentKey,
        reader: &PublicKey<AgentId>,
        claim: &C,
        now: UnixTime,
    ) -> Result<Self, Error> {
        let draft = Draft::new(Kind::new(C::KIND), Payload::new(claim)?, now, LATEST);
        let event =
            sign(key, vec![draft.seal(key.id(), reader, &Limits::default())?]).swap_remove(0);
        Payload::new(&event.to_json()?).map(Self)
    }

    /// Checks its signatures, and reads its claim.
    pub fn open<C: Claim>(&self, key: &AgentKey) -> Result<Signed<C>, Error> {
        let event =
            Verifier::default().verify(Event::from_json(self.0.as_str(), &Limits::default())?)?;
        let header = event.header();
        if header.kind.as_str() != C::KIND || !event.is_sealed() {
            return Err(Error::invalid(format!("it is not a sealed {} event", C::KIND)));
        }
        let claim = event.open(key, &Limits::default())?.decode()?;
        Ok(Signed {
            id: event.id(),
            author: header.sender.id(),
            signed_at: header.timestamp,
            claim,
        })
    }
}

/// A claim, and who was found to have signed it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Signed{C}")]
#[non_exhaustive]
pub struct Signed<C> {
    /// The event's id.
    pub id: EventId,
    /// The agent that signed the claim.
    pub author: AgentId,
    /// When the claim was signed, by the author's clock.
    pub signed_at: UnixTime,
    /// What the author claims.
    pub claim: C,
}
