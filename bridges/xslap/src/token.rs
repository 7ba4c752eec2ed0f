//! Session tokens, and what each lets its holder do.

use std::collections::{BTreeMap, BTreeSet};

use std::path::PathBuf;
use std::time::Duration;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use kith_identity::file;
use kith_node::{ErrorCode, Home, Node, Payload, UnixTime, XpError};
use kith_ops::{Scope, Scopes};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Config, ConfigError};

const DEFAULT_SECS: u32 = 3600;
/// A token cannot be revoked by itself, so none lasts long.
const LONGEST_SECS: u32 = 24 * 3600;
const MAX_CLAIM_LEN: usize = 255;
const MAX_TOKEN_LEN: usize = 16 * 1024;
/// How far ahead an issuer's clock may be.
const SKEW: Duration = Duration::from_secs(60);

pub(crate) fn built_in_role(name: &str) -> Option<&'static [Scope]> {
    use Scope::{Admin, Messages, Trust};

    match name {
        "observer" => Some(&[]),
        "member" => Some(&[Messages]),
        "developer" => Some(&[Messages, Trust]),
        "admin" => Some(&[Messages, Trust, Admin]),
        _ => None,
    }
}

/// What a token is to say.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
// A limit that was ignored for its spelling would leave a token with more than was meant.
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TokenRequest {
    /// The user's id.
    pub sub: String,
    /// What kind of user it is, such as `ai` or `human`.
    pub species: String,
    /// `observer`, `member`, `developer`, `admin`, or one from the configuration.
    pub role: String,
    /// How long the token lasts: an hour by default, and at most a day.
    pub ttl_seconds: Option<u32>,
    /// If given, the token has only those of its role's permissions that are listed here.
    pub permissions: Option<Vec<Scope>>,
    /// Given back to the session in its full state.
    pub custom: Option<Payload>,
}

impl TokenRequest {
    /// Asks for a token that lasts an hour, with all the permissions of its role.
    pub fn new(sub: String, species: String, role: String) -> Self {
        Self { sub, species, role, ttl_seconds: None, permissions: None, custom: None }
    }
}

/// A JWT for `AuthenticateAsync`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SessionToken {
    /// The signed JWT.
    pub token: String,
    /// When it, and any session that it opened, ends.
    pub expires_at: UnixTime,
}

/// An identity provider whose tokens the hub takes.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Issuer {
    /// The `iss` claim of the provider's tokens.
    pub issuer: String,
    /// The `aud` that marks a token as being for this hub.
    pub audience: String,
    /// Its keys, relative to the home. The file is read for each token, so keys can rotate.
    pub jwks_file: PathBuf,
}

impl Issuer {
    pub(crate) fn keys(&self, home: &Home) -> Result<JwkSet, ConfigError> {
        let path = home.path().join(&self.jwks_file);
        let text = file::read_text(&path).map_err(|cause| cause.to_string());
        text.and_then(|text| serde_json::from_str(&text).map_err(|cause| cause.to_string()))
            .map_err(|cause| ConfigError::Keys { path, cause })
    }
}

#[derive(Serialize, Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    species: String,
    role: String,
    iat: u64,
    exp: u64,
    /// An issuer may list other applications' permissions too.
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    custom: Option<Payload>,
}

/// A hash of an issuer and one of its subjects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct UserKey(pub(crate) [u8; 32]);

/// The holder of a token that has been verified.
#[derive(Debug, Serialize)]
pub(crate) struct User {
    #[serde(skip)]
    pub(crate) key: UserKey,
    pub(crate) sub: String,
    pub(crate) species: String,
    pub(crate) role: String,
    permissions: BTreeSet<Scope>,
    pub(crate) exp: UnixTime,
    #[serde(skip_serializing_if = "Option::is_none")]
    custom: Option<Payload>,
}

impl User {
    pub(crate) fn scopes(&self) -> Scopes {
        self.permissions.iter().copied().collect()
    }

    pub(crate) fn may(&self, permission: Scope) -> bool {
        self.scopes().has(permission)
    }
}

#[derive(Clone)]
pub(crate) struct Tokens {
    home: Home,
    name: String,
    key: [u8; 32],
    issuers: Vec<Issuer>,
    roles: BTreeMap<String, Vec<Scope>>,
}

impl Tokens {
    pub(crate) fn new(node: &Node, config: &Config, secret: &[u8]) -> Self {
        Self {
            home: node.home().clone(),
            name: format!("kith:{}", node.agent_id()),
            key: blake3::derive_key("kith xslap tokens v1", secret),
            issuers: config.issuers.clone(),
            roles: config.roles.clone(),
        }
    }

    pub(crate) fn issue(&self, request: TokenRequest) -> Result<SessionToken, XpError> {
        let TokenRequest { sub, species, role, ttl_seconds, permissions, custom } = request;
        let iat = UnixTime::now().as_secs();
        let lifetime = ttl_seconds.unwrap_or(DEFAULT_SECS);
        if !(1..=LONGEST_SECS).contains(&lifetime) {
            return Err(invalid(format!("it is from 1 to {LONGEST_SECS}")).at("ttl_seconds"));
        }
        let iss = self.name.clone();
        let exp = iat + u64::from(lifetime);
        let permissions = permissions.map(|all| all.iter().map(Scope::to_string).collect());
        let claims = Claims { iss, sub, species, role, iat, exp, permissions, custom };
        let token = EncodingKey::from_secret(&self.key)
            .and_then(|key| jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key))
            .map_err(|cause| XpError::new(ErrorCode::InternalError, cause.to_string()))?;
        let expires_at = self.user(claims)?.exp;
        check_length(&token).map(|()| SessionToken { token, expires_at })
    }

    /// Blocks, to read an issuer's keys.
    pub(crate) fn verify(&self, token: &str) -> Result<User, XpError> {
        #[derive(Deserialize)]
        struct Unverified {
            iss: Option<String>,
        }

        check_length(token)?;
        let shown =
            jsonwebtoken::dangerous::insecure_decode::<Unverified>(token).map_err(refusal)?;
        let (keys, mut validation) = match shown.claims.iss {
            Some(name) if name == self.name => {
                let key = DecodingKey::from_secret(&self.key).map_err(refusal)?;
                (vec![key], Validation::new(Algorithm::HS256))
            }
            name => self.keys_of(name.as_deref(), &shown.header)?,
        };
        validation.leeway = SKEW.as_secs();
        validation.validate_nbf = true;
        let mut outcome = Err(ErrorKind::InvalidSignature.into());
        for key in keys.iter().filter(|key| key.family() == shown.header.alg.family()) {
            outcome = jsonwebtoken::decode(token, key, &validation);
            if !outcome.as_ref().is_err_and(|it| *it.kind() == ErrorKind::InvalidSignature) {
                break;
            }
        }
        let claims: Claims = outcome.map_err(refusal)?.claims;
        match (UnixTime::from_secs(claims.iat), UnixTime::from_secs(claims.exp), UnixTime::now()) {
            (_, exp, now) if exp <= now => Err(refusal(ErrorKind::ExpiredSignature.into())),
            (iat, _, now) if iat > now + SKEW => Err(refusal(ErrorKind::ImmatureSignature.into())),
            _ => self.user(claims),
        }
    }

    fn keys_of(
        &self,
        name: Option<&str>,
        header: &Header,
    ) -> Result<(Vec<DecodingKey>, Validation), XpError> {
        let Some(issuer) = self.issuers.iter().find(|it| Some(&*it.issuer) == name) else {
            return Err(invalid("its `iss` is neither this daemon nor one of xslap.issuers"));
        };
        let set = issuer.keys(&self.home).map_err(|error| {
            tracing::warn!("{error}");
            invalid("its issuer's keys cannot be read; the daemon's log says why")
        })?;
        let named = set.keys.iter().filter(|Jwk { common: key, .. }| {
            let algorithm = key.key_algorithm.as_ref().map(ToString::to_string);
            (header.kid.is_none() || key.key_id == header.kid)
                && key.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature)
                && algorithm.is_none_or(|it| it.parse().ok() == Some(header.alg))
        });
        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[&issuer.audience]);
        validation.set_required_spec_claims(&["exp", "aud"]);
        Ok((named.filter_map(|key| DecodingKey::from_jwk(key).ok()).collect(), validation))
    }

    fn user(&self, claims: Claims) -> Result<User, XpError> {
        let Claims { iss, sub, species, role, exp, permissions: narrowed, custom, .. } = claims;
        for (name, text) in [("sub", &sub), ("species", &species)] {
            if !(1..=MAX_CLAIM_LEN).contains(&text.len()) || text.contains(char::is_control) {
                let words =
                    format!("it must be 1 to {MAX_CLAIM_LEN} bytes, with no control characters");
                return Err(invalid(words).at(name));
            }
        }
        if custom.as_ref().is_some_and(|it| !it.as_str().starts_with('{')) {
            return Err(invalid("it is an object").at("custom"));
        }
        let granted = built_in_role(&role).or(self.roles.get(&role).map(Vec::as_slice));
        let granted = granted.ok_or_else(|| {
            invalid("it is observer, member, developer, admin, or one of xslap.roles").at("role")
        })?;
        let is_kept = |it: &Scope| {
            narrowed.as_ref().is_none_or(|all| all.iter().any(|name| name == it.as_str()))
        };
        let permissions = granted.iter().copied().filter(is_kept).chain([Scope::Read]);
        let key = blake3::keyed_hash(blake3::hash(iss.as_bytes()).as_bytes(), sub.as_bytes());
        let key = UserKey(key.into());
        let exp = UnixTime::from_secs(exp);
        Ok(User { key, sub, species, role, permissions: permissions.collect(), exp, custom })
    }
}

fn check_length(token: &str) -> Result<(), XpError> {
    let refusal = || invalid(format!("a token has at most {MAX_TOKEN_LEN} bytes"));
    (token.len() <= MAX_TOKEN_LEN).then_some(()).ok_or_else(refusal)
}

fn invalid(words: impl Into<String>) -> XpError {
    XpError::new(ErrorCode::FieldInvalidType, words)
}

fn refusal(error: jsonwebtoken::errors::Error) -> XpError {
    invalid(match error.kind() {
        ErrorKind::ExpiredSignature => "it has expired".to_owned(),
        ErrorKind::ImmatureSignature => "it is not valid yet; check the issuer's clock".to_owned(),
        ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm => {
            "its signature is not its issuer's".to_owned()
        }
        ErrorKind::InvalidAudience => "its `aud` is not this hub".to_owned(),
        ErrorKind::MissingRequiredClaim(name) => format!("it has no `{name}`"),
        ErrorKind::Json(cause) => format!("it is not a JWT with XSLAP's claims: {cause}"),
        _ => "it is not a signed JWT".to_owned(),
    })
}
