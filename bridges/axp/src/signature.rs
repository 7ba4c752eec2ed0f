//! Signatures on documents, in both of the forms that the specification shows.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use kith_node::{Timestamp, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::to_the_second;
use crate::{Algorithm, Error, KeySet, SigningKey, canonical};

const ED25519_TEXT_LEN: usize = 88;

/// Where a signature goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// Beside the document: `{data, signature: {alg, kid, sig, ts}}`.
    Envelope,
    /// In it, as in a manifest: `{…, signature: {alg, kid, value, ts}}`.
    Inline,
}

#[derive(Serialize, Deserialize)]
struct Signature {
    alg: Algorithm,
    kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sig: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    /// The signature does not cover it, so it is never read.
    #[serde(skip_deserializing)]
    ts: Option<Timestamp>,
}

/// A document whose signature holds. Only verifying makes one.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[schemars(rename = "VerifiedDocument")]
#[non_exhaustive]
pub struct Verified {
    /// All that was signed, and nothing else.
    pub document: Value,
    /// The id that the set of keys gives the key that signed it.
    pub kid: String,
    /// How it was signed.
    pub alg: Algorithm,
    /// The SHA-256 of the signature's bytes, by which AP2 evidence refers to it.
    pub signature_sha256: String,
}

impl SigningKey {
    /// Signs a document, in place of any signature that it has.
    pub fn sign(&self, document: Value, form: Form) -> Result<Value, Error> {
        self.sign_and_hash(document, form).map(|(signed, _)| signed)
    }

    /// Both algorithms are deterministic, so a document and a key always give the same hash.
    pub(crate) fn sign_and_hash(
        &self,
        document: Value,
        form: Form,
    ) -> Result<(Value, String), Error> {
        let mut data = canonical::normalize(split(document).0)?;
        let bytes = self.sign_bytes(&canonical::bytes(&data))?;
        let text = Some(BASE64_URL_SAFE_NO_PAD.encode(&bytes));
        let ts = Some(to_the_second(UnixTime::now()));
        let kid = Some(self.kid().to_owned());
        let signature = Signature { alg: self.algorithm(), kid, sig: None, value: None, ts };
        match form {
            Form::Envelope => {
                data = json!({"data": data, "signature": Signature { sig: text, ..signature }})
            }
            Form::Inline => data["signature"] = json!(Signature { value: text, ..signature }),
        }
        Ok((data, canonical::sha256(bytes)))
    }
}

impl KeySet {
    /// Verifies a document that is signed in either [`Form`].
    pub fn verify(&self, document: Value) -> Result<Verified, Error> {
        let (data, signature) = split(document);
        let signature = match signature.ok_or_else(|| Error::unverified("it has no signature"))? {
            // The specification's capsule has the bare text, whose length tells the algorithm.
            Value::String(text) if text.len() <= ED25519_TEXT_LEN => {
                json!({"alg": Algorithm::Ed25519, "value": text})
            }
            Value::String(text) => json!({"alg": Algorithm::Rs256, "value": text}),
            whole => whole,
        };
        let Signature { alg, kid, sig, value, .. } =
            serde_json::from_value(signature).map_err(|cause| {
                let cause = cause.to_string();
                Error::unverified(format_args!("its signature cannot be read: {cause:.200}"))
            })?;
        let bytes = sig
            .xor(value)
            .and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok());
        let bytes = bytes.ok_or_else(|| {
            Error::unverified("its signature needs one of `sig` and `value`, in base64url")
        })?;
        let document = canonical::normalize(data)?;
        let kid = self.verify_bytes(alg, kid.as_deref(), &canonical::bytes(&document), &bytes)?;
        Ok(Verified { document, kid, alg, signature_sha256: canonical::sha256(bytes) })
    }
}

/// A document's data, and its signature.
pub(crate) fn split(mut document: Value) -> (Value, Option<Value>) {
    let is_wrapped = is_envelope(&document);
    let signature = document.as_object_mut().and_then(|fields| fields.remove("signature"));
    (if is_wrapped { document["data"].take() } else { document }, signature)
}

pub(crate) fn is_envelope(document: &Value) -> bool {
    document.as_object().is_some_and(|fields| fields.len() == 2 && fields.contains_key("signature"))
        && document["data"].is_object()
}
