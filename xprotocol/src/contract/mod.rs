//! Contracts: what a service takes, what it gives, and who may ask.

use std::collections::BTreeMap;

use schemars::JsonSchema;
pub use semver::Version;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::query::{Filter, Mode, QueryModes};
use crate::{Error, ErrorCode, Kind, Payload};

mod base;
mod describe;
mod schema;
#[cfg(test)]
mod tests;

pub use base::base_contracts;
pub use describe::{Intent, Match, Semantic};
pub use schema::Schema;

/// One version of one kind of request.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Contract {
    /// The request's kind, as `vendor.entity.operation`.
    pub kind: Kind,
    /// Requests of this major version are served, up to this minor one.
    #[serde(default = "first_version")]
    pub version: Version,
    /// What it does, in a sentence.
    #[serde(default)]
    pub description: String,
    /// What an agent matches its intent against.
    #[serde(default)]
    pub semantic: Semantic,
    /// What a request must look like.
    #[serde(default)]
    pub payload: Schema,
    /// What the final response looks like.
    #[serde(default)]
    pub response: ResponseContract,
    /// Who may call.
    #[serde(default)]
    pub auth: Auth,
    /// The languages that a `.query` takes besides the structured one.
    #[serde(default, skip_serializing_if = "QueryModes::is_empty")]
    pub query_modes: QueryModes,
    /// Whether it can be a step of a transaction: held back, and then committed or rolled back.
    #[serde(default, skip_serializing_if = "is_false")]
    pub transactional: bool,
    /// Whether the handler holds its entities to a grant's constraint. If not, the payload is.
    #[serde(default, skip_serializing_if = "is_false")]
    pub enforces_constraints: bool,
    /// Whether handling a request twice does no harm. Such a request is not noted on disk first, and
    /// is handled again if it is repeated or the node stops halfway.
    #[serde(default, skip_serializing_if = "is_false")]
    pub idempotent: bool,
    /// Whether it has no response but an error. A caller that waits for one is given `xp.ack`.
    #[serde(default, skip_serializing_if = "is_false")]
    pub one_way: bool,
    /// Whether a request that comes as an event is for the handler alone: readers of the inbox are
    /// not given it, and it is deleted once it has been handled.
    #[serde(default, skip_serializing_if = "is_false")]
    pub transient: bool,
    /// A grammar of valid payloads, for constrained generation. The node fills it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gbnf_grammar: Option<String>,
    /// Fields that mean nothing to Kith, which are published as they are. To be
    /// [offered](Self::check_extensions), each but `source` and `error_response` needs a dot in its name.
    #[serde(flatten)]
    pub extensions: BTreeMap<String, Value>,
}

impl Contract {
    /// Version 1.0.0 of a kind that takes any payload, and needs a grant.
    pub fn new(kind: Kind, description: impl Into<String>) -> Self {
        Self {
            kind,
            version: first_version(),
            description: description.into(),
            semantic: Semantic::default(),
            payload: Schema::default(),
            response: ResponseContract::default(),
            auth: Auth::default(),
            query_modes: QueryModes::default(),
            transactional: false,
            enforces_constraints: false,
            idempotent: false,
            one_way: false,
            transient: false,
            gbnf_grammar: None,
            extensions: BTreeMap::new(),
        }
    }

    /// Sets the schema that a request's payload must fit.
    pub fn taking(self, payload: impl Into<Schema>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// Sets the schema that the final response must fit.
    pub fn giving(mut self, payload: impl Into<Schema>) -> Self {
        self.response.payload = Some(payload.into());
        self
    }

    /// Sets the verbs and subjects by which an [`Intent`] finds this contract.
    pub fn about(mut self, verbs: &[&str], subjects: &[&str]) -> Self {
        let owned = |words: &[&str]| words.iter().map(|word| (*word).to_owned()).collect();
        self.semantic.intent_verbs = owned(verbs);
        self.semantic.data_subjects = owned(subjects);
        self
    }

    /// Sets who may call.
    pub fn open_to(mut self, access: Access) -> Self {
        self.auth.access = access;
        self
    }

    /// Refuses a contract whose schemas cannot be used.
    pub fn check(&self) -> Result<(), Error> {
        self.payload.check().map_err(|error| error.at("payload"))?;
        let response = self.response.payload.as_ref().map_or(Ok(()), Schema::check);
        response.map_err(|error| error.at("response.payload"))?;
        if self.response_kind()?.as_str() == Error::KIND {
            return Err(Error::invalid("that kind is for failures").at("response.kind"));
        }
        let words = "a contract's kind is at most 246 bytes, so that `.progress` can be added";
        self.kind
            .child("progress")
            .map(drop)
            .map_err(|error| Error::new(error.code(), words).at("kind"))
    }

    /// Refuses a field that is neither XProtocol's nor under a namespace: a misspelt `payload` or
    /// `auth` would otherwise go unnoticed. Another node's contract may have fields from a later version.
    pub fn check_extensions(&self) -> Result<(), Error> {
        let is_known =
            |name: &str| name.contains('.') || ["source", "error_response"].contains(&name);
        let stray =
            |all: &BTreeMap<String, Value>| all.keys().find(|name| !is_known(name)).cloned();
        let in_auth = || stray(&self.auth.extensions).map(|name| format!("auth.{name}"));
        stray(&self.extensions).or_else(in_auth).map_or(Ok(()), |name| {
            let words = "a contract has no such field; name one of your own like acme.cost";
            Err(Error::invalid(words).at(name))
        })
    }

    /// Checks a request's payload, and gives it parsed.
    pub fn validate(&self, payload: &Payload) -> Result<Value, Error> {
        let value = payload.to_value()?;
        // These two first, since they can say more exactly than a schema what is wrong.
        if self.takes_query()
            && let Mode::Advanced { .. } = self.query_modes.check(&value)?
        {
            return Ok(value);
        }
        if self.kind.operation() == "subscribe" {
            filter_of(&value)?;
        }
        self.payload.validate(&value).map(|()| value)
    }

    /// Checks the payload of a final response. An error's path starts at `response`.
    pub fn validate_response(&self, payload: &Payload) -> Result<(), Error> {
        let Some(schema) = &self.response.payload else { return Ok(()) };
        payload.to_value().and_then(|value| schema.validate(&value)).map_err(|e| e.at("response"))
    }

    /// Whether its payload is an XProtocol query. A `.query` whose schema lists fields, none of
    /// them `filter`, only shares the name.
    pub fn takes_query(&self) -> bool {
        let fields = self.payload.as_value().get("properties");
        self.kind.operation() == "query"
            && !self.kind.is_reserved()
            && fields.is_none_or(|all| all.get("filter").is_some())
    }

    /// Whether it serves requests that were written for `version`.
    pub fn serves(&self, version: &Version) -> bool {
        self.version.major == version.major && self.version.minor >= version.minor
    }

    /// Of the contracts for one kind, the newest that serves `version`. With no version, it is the
    /// newest of the oldest major one, so that a new major version breaks no caller.
    pub fn choose<C: AsRef<Self>>(
        contracts: impl IntoIterator<Item = C> + Clone,
        version: Option<&str>,
    ) -> Result<C, Error> {
        let oldest = || contracts.clone().into_iter().map(|c| c.as_ref().version.clone()).min();
        let wanted = version.map_or_else(oldest, |version| version.parse().ok());
        let serving = contracts.clone().into_iter();
        let serving = serving.filter(|c| wanted.as_ref().is_some_and(|v| c.as_ref().serves(v)));
        serving.max_by(|a, b| a.as_ref().version.cmp(&b.as_ref().version)).ok_or_else(|| {
            let all: Vec<_> =
                contracts.into_iter().map(|c| c.as_ref().version.to_string()).collect();
            let message = format!("that version is not served; use one of {}", all.join(", "));
            Error::new(ErrorCode::SchemaVersionUnsupported, message)
                .at("schema_version")
                .with("supported", all)
        })
    }

    /// The kind of its final response.
    pub fn response_kind(&self) -> Result<Kind, Error> {
        match &self.response.kind {
            Some(kind) => Ok(kind.clone()),
            None if self.one_way => Ok(Kind::new("xp.ack")),
            None if self.kind.operation() == "subscribe" => {
                Ok(Kind::new("xp.subscription.confirmed"))
            }
            None => self.kind.child("result"),
        }
    }

    /// The contract as callers are shown it: with its defaults spelt out, and with this grammar.
    pub fn publish(&self, gbnf_grammar: Option<String>) -> Self {
        let mut contract = Self { gbnf_grammar, ..self.clone() };
        contract.response.kind = self.response_kind().ok().filter(|_| !self.one_way);
        if self.auth.access == Access::Grant {
            contract.auth.required_permission = self.auth.permission(&self.kind).map(str::to_owned);
        }
        contract
    }
}

impl AsRef<Self> for Contract {
    fn as_ref(&self) -> &Self {
        self
    }
}

/// The filter of a subscription or a query, if it has one.
pub fn filter_of(payload: &Value) -> Result<Option<Filter>, Error> {
    let filter = payload.get("filter").filter(|filter| !filter.is_null());
    filter.map(Filter::parse).transpose().map_err(|error| error.at("filter"))
}

/// What a contract says of its final response.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ResponseContract {
    /// Its kind, if that is not the request's with `.result` added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    /// What it looks like.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<Schema>,
}

/// Who may make a call.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Auth {
    /// Whether a grant is needed.
    #[serde(default)]
    pub access: Access,
    /// The capability that a grant must name. If there is one, no permission will do instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_capability: Option<String>,
    /// The permission on the entity that a grant must give, if not the operation's usual one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_permission: Option<String>,
    /// As a contract's [own](Contract::extensions).
    #[serde(flatten)]
    pub extensions: BTreeMap<String, Value>,
}

impl Auth {
    /// The permission that lets a caller make a request of this kind, if any does.
    pub fn permission(&self, kind: &Kind) -> Option<&str> {
        let usual = match kind.operation() {
            "read" | "query" | "subscribe" => "read",
            "delete" => "admin",
            _ => "write",
        };
        let permission = self.required_permission.as_deref().unwrap_or(usual);
        self.required_capability.is_none().then_some(permission)
    }
}

/// Whom a contract is open to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Access {
    /// Contacts that hold a grant for it.
    #[default]
    Grant,
    /// Every contact.
    Contacts,
    /// Everyone who is not blocked.
    Public,
}

fn first_version() -> Version {
    Version::new(1, 0, 0)
}

fn is_false(flag: &bool) -> bool {
    !flag
}
