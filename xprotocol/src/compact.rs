use std::collections::BTreeMap;

use bytes::Bytes;
use kith_identity::{AgentId, VerifyingKey, hash_id};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::encoding::{array_from_base64, from_base64, to_base64};
use crate::{Error, Header, InclusionProof, json};

hash_id!(
    /// The SHA-256 hash of an event's canonical form.
    EventId,
    "an event id"
);

/// The fields that the id does not cover.
pub(crate) const UNHASHED: [&str; 5] =
    ["id", "signature", "sender_key", "pq_signature", "pq_proof"];

/// An event taken apart, so that keys and shared signatures can be sent and stored once.
///
/// Nothing about it has been checked. It will gain no field, since a new one of an event's goes in `body`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CompactEvent {
    /// The id that it claims.
    pub id: EventId,
    /// The hashed fields, as the text of a JSON object.
    pub body: String,
    /// Ed25519 over the id.
    pub signature: [u8; 64],
    /// The post-quantum half, which a hybrid sender must add.
    pub pq: Option<PqSignature>,
}

/// The post-quantum half of an event's signature. It will gain no field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PqSignature {
    /// The key that must hash to the sender's address.
    pub sender_key: VerifyingKey<AgentId>,
    /// ML-DSA-65 over a Merkle root, shared by the events that were signed together.
    pub signature: Bytes,
    /// The way from this event to that root.
    pub proof: InclusionProof,
}

impl CompactEvent {
    /// Puts the JSON event back together.
    pub fn to_json(&self) -> Result<Box<RawValue>, Error> {
        let pq = self.pq.as_ref();
        let unhashed = Unhashed {
            id: Some(self.id.to_string()),
            signature: Some(to_base64(self.signature)),
            sender_key: pq.map(|pq| to_base64(pq.sender_key.as_bytes())),
            pq_signature: pq.map(|pq| to_base64(&pq.signature)),
            pq_proof: pq.map(|pq| &pq.proof).filter(|proof| proof.size > 1).map(|proof| Proof {
                index: proof.index,
                size: proof.size,
                path: proof.path.iter().map(to_base64).collect(),
            }),
        };
        let unhashed = serde_json::to_string(&unhashed).map_err(json::not_json)?;
        let hashed = self.body.strip_suffix('}').unwrap_or_default();
        RawValue::from_string([hashed, ",", &unhashed[1..]].concat()).map_err(json::not_json)
    }

    /// Reads its header, at little cost however large its payload is.
    pub fn header(&self) -> Result<Header, Error> {
        let raw: BTreeMap<String, &RawValue> =
            serde_json::from_str(&self.body).map_err(json::not_json)?;
        let fields = raw.into_iter().filter(|(name, _)| name != "payload");
        let fields = fields.map(|(name, value)| Ok((name, json::parse(value.get())?)));
        Header::read(&fields.collect::<Result<_, Error>>()?)
    }

    /// Takes a JSON event apart, keeping the spelling of every hashed value.
    pub(crate) fn from_json(text: &str) -> Result<Self, Error> {
        // For its verdict on repeated keys, which the passes below would not notice.
        json::parse_object(text)?;
        let mut hashed: BTreeMap<String, &RawValue> =
            serde_json::from_str(text).map_err(json::not_json)?;
        hashed.retain(|name, _| !UNHASHED.contains(&name.as_str()));
        let body = serde_json::to_string(&hashed).map_err(json::not_json)?;

        let unhashed: Unhashed = serde_json::from_str(text)
            .map_err(|cause| Error::invalid(format!("a signature field is malformed: {cause}")))?;
        let id = unhashed.id.as_deref().ok_or_else(|| Error::missing("id"))?;
        let id = crate::encoding::from_hex(id).ok_or_else(|| malformed("id"))?.into();
        let signature = unhashed.signature.as_deref().and_then(array_from_base64);
        let signature = signature.ok_or_else(|| malformed("signature"))?;
        Ok(Self { id, body, signature, pq: unhashed.pq()? })
    }
}

#[derive(Serialize, Deserialize)]
struct Unhashed {
    id: Option<String>,
    signature: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sender_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pq_signature: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pq_proof: Option<Proof>,
}

#[derive(Serialize, Deserialize)]
struct Proof {
    index: u32,
    size: u32,
    path: Vec<String>,
}

impl Unhashed {
    fn pq(self) -> Result<Option<PqSignature>, Error> {
        if self.sender_key.is_none() && self.pq_signature.is_none() && self.pq_proof.is_none() {
            return Ok(None);
        }
        let key = self.sender_key.as_deref().and_then(from_base64);
        let key = key.and_then(|key| VerifyingKey::from_bytes(&key).ok());
        let signature = self.pq_signature.as_deref().and_then(from_base64);
        let proof = match self.pq_proof {
            None => Some(InclusionProof::ALONE),
            Some(Proof { size: 0 | 1, .. }) => None,
            Some(Proof { index, size, path }) => {
                let path: Option<_> = path.iter().map(|hash| array_from_base64(hash)).collect();
                path.map(|path| InclusionProof { index, size, path })
            }
        };
        Ok(Some(PqSignature {
            sender_key: key.ok_or_else(|| malformed("sender_key"))?,
            signature: signature.ok_or_else(|| malformed("pq_signature"))?.into(),
            proof: proof.ok_or_else(|| malformed("pq_proof"))?,
        }))
    }
}

fn malformed(field: &str) -> Error {
    Error::forged(format!("`{field}` is missing or malformed"))
}
