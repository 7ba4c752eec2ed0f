//! Public keys, and finding them: a JWK set, or the document of a `did:web`.

use std::path::PathBuf;
use std::str::FromStr;

use aws_lc_rs::rsa::PublicKeyComponents;
use aws_lc_rs::signature::{ED25519, RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use kith_xprotocol::json;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use url::Url;

use crate::{Algorithm, Code, Error, canonical};

const DID_WEB: &str = "did:web:";
const MAX_DOCUMENT_LEN: usize = 256 * 1024;
/// A signature that names no key is tried with this many.
const MAX_TRIES: usize = 16;

/// The keys that a verifier believes. It serialises as a JWK set.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KeySet {
    pub(super) keys: Vec<Jwk>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Jwk {
    kty: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alg: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#use: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct DidDocument {
    #[serde(rename = "@context", skip_deserializing)]
    context: [&'static str; 2],
    id: String,
    #[serde(default)]
    verification_method: Vec<Method>,
    assertion_method: Option<Vec<Relation>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Method {
    id: String,
    #[serde(default)]
    r#type: String,
    #[serde(default)]
    controller: String,
    public_key_jwk: Option<Jwk>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Relation {
    Named(String),
    Embedded(Box<Method>),
}

impl KeySet {
    /// Reads a JWK set, or a DID document whose keys are JWKs.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::read(text, None)
    }

    /// The same keys as the document of `did:web:DOMAIN`. Those made for no domain or another are left out.
    pub fn did_document(&self, domain: &str) -> Value {
        let id = did(domain);
        let method = |key: &Jwk| {
            let kid = key.kid.clone().filter(|kid| kid.split('#').next() == Some(&id))?;
            let r#type = "JsonWebKey2020".to_owned();
            let controller = id.clone();
            Some(Method { id: kid, r#type, controller, public_key_jwk: Some(key.clone()) })
        };
        let verification_method = Vec::from_iter(self.keys.iter().filter_map(method));
        let assertion_method =
            Some(verification_method.iter().map(|it| Relation::Named(it.id.clone())).collect());
        let context =
            ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/jws-2020/v1"];
        json!(DidDocument { context, id, verification_method, assertion_method })
    }

    pub(crate) fn kids(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().filter_map(|key| key.kid.as_deref())
    }

    /// Gives the id of the key that made the signature.
    pub(crate) fn verify_bytes(
        &self,
        algorithm: Algorithm,
        kid: Option<&str>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<String, Error> {
        let is_named = |key: &&Jwk| kid.is_none() || key.kid.is_none() || key.kid.as_deref() == kid;
        let mut named = self.keys.iter().filter(is_named).take(MAX_TRIES).peekable();
        if named.peek().is_none() {
            let kid = kid.unwrap_or("that it does not name");
            return Err(Error::unverified(format_args!(
                "it is signed by a key, {kid:.200}, that is not among those given. Give its owner's, as a JWK set or a did:web"
            )));
        }
        let signer = named.find(|key| key.verifies(algorithm, message, signature).is_some());
        let words =
            "its signature does not hold: it has been changed, or was never signed by that key";
        let signer = signer.ok_or_else(|| Error::unverified(words))?;
        Ok(signer.kid.clone().unwrap_or_else(|| signer.thumbprint()))
    }

    fn read(text: &str, did: Option<&str>) -> Result<Self, Error> {
        let unreadable = |error: kith_node::XpError| {
            Error::invalid(format_args!("it is not a JWK set or a DID document: {}", error.cause()))
        };
        if did.is_none() && json::read::<Value>(text).map_err(unreadable)?.get("keys").is_some() {
            return json::read(text).map_err(unreadable);
        }
        let DidDocument { id, verification_method: mut methods, assertion_method, .. } =
            json::read(text).map_err(unreadable)?;
        if did.is_some_and(|did| did != id) {
            return Err(Error::unverified("its `id` is another DID"));
        }
        let whole = |name: &str| {
            if name.starts_with('#') { format!("{id}{name}") } else { name.to_owned() }
        };
        if let Some(relations) = assertion_method {
            methods.retain(|method| {
                relations.iter().any(
                    |it| matches!(it, Relation::Named(name) if whole(name) == whole(&method.id)),
                )
            });
            methods.extend(relations.into_iter().filter_map(|it| match it {
                Relation::Embedded(method) => Some(*method),
                Relation::Named(_) => None,
            }));
        }
        // One domain must not be able to list a key under another's name.
        let key = |method: Method| {
            let kid = Some(whole(&method.id)).filter(|kid| kid.split('#').next() == Some(&id))?;
            Some(Jwk { kid: Some(kid), ..method.public_key_jwk? })
        };
        Ok(Self { keys: methods.into_iter().filter_map(key).collect() })
    }
}

impl Jwk {
    pub(super) fn ed25519(kid: &str, public: &[u8]) -> Self {
        let crv = Some("Ed25519".to_owned());
        Self { crv, x: encode(public), ..Self::new("OKP", "EdDSA", kid) }
    }

    pub(super) fn rsa(kid: &str, public: &PublicKeyComponents<Vec<u8>>) -> Self {
        Self { n: encode(&public.n), e: encode(&public.e), ..Self::new("RSA", "RS256", kid) }
    }

    /// The key's thumbprint, as RFC 7638 defines it.
    pub(super) fn thumbprint(&self) -> String {
        let required = Self { kid: None, alg: None, r#use: None, ..self.clone() };
        BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(canonical::bytes(&json!(required))))
    }

    fn new(kty: &str, alg: &str, kid: &str) -> Self {
        let [kid, alg, r#use] = [kid, alg, "sig"].map(|it| Some(it.to_owned()));
        Self { kty: kty.to_owned(), kid, alg, r#use, ..Self::default() }
    }

    fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> Option<()> {
        let decode = |text: &Option<String>| BASE64_URL_SAFE_NO_PAD.decode(text.as_ref()?).ok();
        match (algorithm, &*self.kty, self.crv.as_deref(), self.alg.as_deref()) {
            _ if self.r#use.as_ref().is_some_and(|it| it != "sig") => None,
            (Algorithm::Ed25519, "OKP", Some("Ed25519"), None | Some("EdDSA" | "Ed25519")) => {
                UnparsedPublicKey::new(&ED25519, decode(&self.x)?).verify(message, signature).ok()
            }
            (Algorithm::Rs256, "RSA", _, None | Some("RS256")) => {
                let key = PublicKeyComponents { n: decode(&self.n)?, e: decode(&self.e)? };
                key.verify(&RSA_PKCS1_2048_8192_SHA256, message, signature).ok()
            }
            _ => None,
        }
    }
}

fn encode(bytes: &[u8]) -> Option<String> {
    Some(BASE64_URL_SAFE_NO_PAD.encode(bytes))
}

pub(super) fn did(domain: &str) -> String {
    format!("{DID_WEB}{}", domain.replace(':', "%3A"))
}

/// A place on the web that publishes keys: a `did:web`, or the HTTPS URL of a JWK set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeySource {
    did: Option<String>,
    url: Url,
}

impl KeySource {
    /// Fetches the keys. Use only a source that the operator has named, never one from a document.
    ///
    /// `ca_file` has certificate authorities to believe besides the system's.
    pub async fn fetch(&self, ca_file: Option<PathBuf>) -> Result<KeySet, Error> {
        let text = kith_relay::fetch(&self.url, ca_file, MAX_DOCUMENT_LEN).await;
        let text = text.map_err(|cause| Error::new(Code::Unavailable, cause));
        text.and_then(|text| KeySet::read(&text, self.did.as_deref()))
            .map_err(|error| error.about(&self.url))
    }
}

impl FromStr for KeySource {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let did = text.split('#').next().filter(|it| it.starts_with(DID_WEB));
        let url = did.map_or(Some(text.to_owned()), |did| {
            let name =
                Some(&did[DID_WEB.len()..]).filter(|it| !it.contains(['/', '@', '?', '\\']))?;
            let (host, path) = name.split_once(':').unwrap_or((name, ".well-known"));
            let host = host.replace("%3A", ":").replace("%3a", ":");
            (!host.is_empty())
                .then(|| format!("https://{host}/{}/did.json", path.replace(':', "/")))
        });
        let url = url.and_then(|url| Url::parse(&url).ok()).filter(|url| url.scheme() == "https");
        let url = url.ok_or_else(|| {
            Error::invalid("keys come from did:web:DOMAIN, or the https:// URL of a JWK set")
        })?;
        Ok(Self { did: did.map(str::to_owned), url })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_did_leads_to_its_document() {
        let url = |text: &str| text.parse::<KeySource>().ok().map(|it| it.url.to_string());
        assert_eq!(url("did:web:a.example#k").unwrap(), "https://a.example/.well-known/did.json");
        assert_eq!(
            url("did:web:a.example%3A8443:x:y").unwrap(),
            "https://a.example:8443/x/y/did.json"
        );
        for refused in
            ["did:web:a.example@b.example", "did:web:", "http://a.example/keys", "did:key:z6"]
        {
            assert_eq!(url(refused), None, "{refused}");
        }
    }

    #[test]
    fn a_document_gives_only_its_own_assertion_keys() {
        let method = |id: &str| json!({"id": id, "publicKeyJwk": {"kty": "OKP"}});
        let document = json!({
            "id": "did:web:a.example",
            "verificationMethod": [method("#one"), method("#login"), method("did:web:b.example#two")],
            "assertionMethod": ["did:web:a.example#one", "did:web:b.example#two", method("#three")],
        });
        let keys = KeySet::read(&document.to_string(), Some("did:web:a.example")).unwrap();
        assert!(keys.kids().eq(["did:web:a.example#one", "did:web:a.example#three"]));
        assert!(KeySet::read(&document.to_string(), Some("did:web:b.example")).is_err());
    }
}
