use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Revocations, Scope, Standing};
use crate::{Claim, Error, ErrorCode, EventId, Signed, Statement, Timestamp, address};

const MAX_LINKS: usize = 8;
const MAX_STATEMENT_LEN: usize = 16 * 1024;

/// A key's word that another acts under it: the payload of `xp.key.authorize`.
///
/// An unknown field is refused, since it may have been meant to narrow it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Certificate {
    /// The key that is certified.
    #[serde(deserialize_with = "address::agent")]
    pub key: AgentId,
    /// What it is to its issuer.
    #[serde(default)]
    pub role: Role,
    /// What it is confined to. Without one, it may do whatever its issuer may.
    pub scope: Option<Scope>,
    /// Whether it may certify keys in turn.
    #[serde(default)]
    pub may_delegate: bool,
    /// When the certificate expires.
    pub valid_until: Option<Timestamp>,
    /// If set, it counts only beside a [`ValidityProof`] that is no older than this.
    pub proof_interval_secs: Option<u64>,
}

impl Certificate {
    /// Certifies a member that may do whatever its issuer may, for good.
    pub fn new(key: AgentId) -> Self {
        Self {
            key,
            role: Role::Member,
            scope: None,
            may_delegate: false,
            valid_until: None,
            proof_interval_secs: None,
        }
    }
}

impl Claim for Certificate {
    const KIND: &str = "xp.key.authorize";
}

/// What a certified key is to its issuer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Somebody else: a department, an employee or a delegate.
    #[default]
    Member,
    /// The issuer itself, on another device.
    Device,
}

/// An issuer's word that a certificate still stands: the payload of `xp.key.validity`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValidityProof {
    /// The id of the certificate's event.
    pub certificate: EventId,
}

impl From<EventId> for ValidityProof {
    fn from(certificate: EventId) -> Self {
        Self { certificate }
    }
}

impl Claim for ValidityProof {
    const KIND: &str = "xp.key.validity";
}

/// A key chain as it is handed over and presented.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Credentials {
    /// The certificates, from the root's down to the holder's.
    pub certificates: Vec<Statement>,
    /// Validity proofs for those that need them.
    #[serde(default)]
    pub proofs: Vec<Statement>,
    /// Whether the holder lets the keys above it see its events. This is the holder's word alone, given
    /// when it presents the chain: no certificate covers it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schemars(skip)]
    pub shares_history: bool,
}

impl Credentials {
    /// Checks the signatures, and that each certificate follows from the last and ends at `holder`.
    pub fn verify(&self, holder: AgentId) -> Result<Chain, Error> {
        let certificates = verify_all::<Certificate>(&self.certificates, "certificates")?;
        let proofs = verify_all::<ValidityProof>(&self.proofs, "proofs")?;
        let link = |Signed { id, author, claim, .. }| {
            let own = proofs.iter().filter(|p| (p.claim.certificate, p.author) == (id, author));
            let proven_at = own.map(|proof| proof.signed_at).max();
            Link {
                id,
                issuer: author,
                certificate: claim,
                proven_at,
                is_overseer: self.shares_history,
            }
        };
        let links: Vec<_> = certificates.into_iter().map(link).collect();
        for [upper, lower] in links.array_windows() {
            let key = lower.issuer.short();
            if upper.certificate.key != lower.issuer {
                return Err(broken(format!("{key} is not the key that the link above certifies")));
            }
            if !upper.certificate.may_delegate {
                return Err(broken(format!("{key} may not certify other keys")));
            }
        }
        match links.last().is_some_and(|last| last.certificate.key == holder) {
            true => Ok(Chain(links)),
            false => Err(broken(format!(
                "the chain is for another key, and does not end at {}",
                holder.short()
            ))),
        }
    }
}

fn verify_all<C: Claim>(statements: &[Statement], field: &str) -> Result<Vec<Signed<C>>, Error> {
    if statements.len() > MAX_LINKS
        || statements.iter().any(|s| s.as_str().len() > MAX_STATEMENT_LEN)
    {
        let limit = format!("a chain has at most {MAX_LINKS} links of {MAX_STATEMENT_LEN} bytes");
        return Err(Error::out_of_range(limit).at(field));
    }
    let verify = |(index, statement): (_, &Statement)| {
        statement.verify().map_err(|error| error.at(format!("{field}[{index}]")))
    };
    statements.iter().enumerate().map(verify).collect()
}

/// [`Credentials`] whose signatures have been checked. Time and revocation are checked at each use.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain(Vec<Link>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Link {
    id: EventId,
    pub(super) issuer: AgentId,
    pub(super) certificate: Certificate,
    proven_at: Option<UnixTime>,
    /// Whether the holder lets this issuer see its events.
    #[serde(default)]
    is_overseer: bool,
}

impl Chain {
    /// The keys above its holder, the root first.
    pub fn issuers(&self) -> impl Iterator<Item = AgentId> {
        self.0.iter().map(|link| link.issuer)
    }

    /// Its certificates, the root's first.
    pub fn certificates(&self) -> impl DoubleEndedIterator<Item = &Certificate> {
        self.0.iter().map(|link| &link.certificate)
    }

    /// The certificates whose proofs are more than half spent, each with its issuer.
    pub fn proofs_due(&self, now: UnixTime) -> impl Iterator<Item = (EventId, AgentId)> {
        let due = self.0.iter().filter(move |link| !link.is_proven(2, now));
        due.map(|link| (link.id, link.issuer))
    }

    /// When the first of its proofs is [due](Self::proofs_due), if it needs any.
    pub fn next_proof_due(&self) -> Option<UnixTime> {
        let due = |link: &Link| {
            let half = Duration::from_secs(link.certificate.proof_interval_secs?) / 2;
            Some(link.proven_at.map(|at| at + half).unwrap_or_default())
        };
        self.0.iter().filter_map(due).min()
    }

    /// The shortest time for which one of its proofs holds, if it needs any.
    pub fn proof_interval(&self) -> Option<Duration> {
        self.certificates().filter_map(|c| c.proof_interval_secs).min().map(Duration::from_secs)
    }

    pub(super) fn overseers(&self) -> impl Iterator<Item = AgentId> {
        self.0.iter().filter(|link| link.is_overseer).map(|link| link.issuer)
    }

    pub(super) fn links(&self) -> &[Link] {
        &self.0
    }

    pub(super) fn check(
        &self,
        revocations: &Revocations,
        standing: &dyn Fn(AgentId) -> Standing,
        now: UnixTime,
    ) -> Result<(), Error> {
        for (depth, link) in self.0.iter().enumerate() {
            revocations.check(link.issuer)?;
            let mut above = self.issuers().take(depth + 1);
            above.try_for_each(|issuer| revocations.check_under(issuer, link.certificate.key))?;
        }
        for link in &self.0 {
            let fault = if standing(link.issuer) == Standing::Rejected {
                "is from a key that is not accepted here"
            } else if link.certificate.valid_until.is_some_and(|until| until.time() <= now) {
                "has ended; ask its issuer for a new one"
            } else if !link.is_proven(1, now) {
                "has no recent validity proof; its issuer must be online to give one"
            } else {
                continue;
            };
            let key = link.certificate.key.short();
            return Err(broken(format!("the certificate of {key} {fault}")));
        }
        Ok(())
    }
}

impl Link {
    /// Whether it needs no proof, or has one from within that `fraction` of its interval.
    fn is_proven(&self, fraction: u32, now: UnixTime) -> bool {
        self.certificate.proof_interval_secs.is_none_or(|interval| {
            self.proven_at.is_some_and(|at| now <= at + Duration::from_secs(interval) / fraction)
        })
    }
}

fn broken(message: String) -> Error {
    Error::new(ErrorCode::ChainOfAuthorityBroken, message)
}
