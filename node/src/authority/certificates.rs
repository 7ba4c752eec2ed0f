//! The certificates that this node's agent has issued.

use kith_identity::AgentId;
use kith_store::Changes;
use kith_xprotocol::authority::{Certificate, Credentials, ValidityProof};
use kith_xprotocol::{Error, ErrorCode, Payload, Signed, Statement};
use serde::{Deserialize, Serialize};

use super::Authority;

pub(super) const SPACE: &str = "kith.certificates";
/// A proof is dated in whole seconds, and is renewed when half its time is gone.
const SHORTEST_PROOF_SECS: u64 = 2;

/// The payload of `xp.key.validity.response`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Proven {
    pub(crate) proof: Statement,
}

impl Authority {
    /// Certifies a key, and gives the chain for its holder to [`install`](Self::install).
    ///
    /// With `under`, it extends this agent's own chain from that root, and can only narrow it.
    pub async fn certify(
        &self,
        certificate: Certificate,
        under: Option<AgentId>,
    ) -> Result<Credentials, Error> {
        if let Some(scope) = &certificate.scope {
            scope.check().map_err(|error| error.at("scope"))?;
        }
        if certificate.proof_interval_secs.is_some_and(|interval| interval < SHORTEST_PROOF_SECS) {
            let words = format!("it is at least {SHORTEST_PROOF_SECS}");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("proof_interval_secs"));
        }
        self.check_standing(&certificate)?;
        let mut credentials = match under {
            None => Credentials::default(),
            Some(root) => {
                let words =
                    "this agent holds no chain from that root; `kith keys` lists those it does";
                let missing = || Error::new(ErrorCode::EntityNotFound, words).at("under");
                let held = self.held().into_iter().find(|held| held.root == root);
                held.ok_or_else(missing)?.credentials
            }
        };
        // That is for the new holder to say.
        credentials.shares_history = false;
        let signed: Signed<Certificate> =
            credentials.certificates.push_mut(self.core.sign(&certificate)?).verify()?;
        if certificate.proof_interval_secs.is_some() {
            credentials.proofs.push(self.core.sign(&ValidityProof::from(signed.id))?);
        }
        credentials.verify(certificate.key)?;
        self.core.apply(Changes::default().put(SPACE, signed.id, &signed)).await?;
        Ok(credentials)
    }

    /// Every certificate that this agent has issued, revoked or not.
    pub async fn certificates(&self) -> Result<Vec<Signed<Certificate>>, Error> {
        Ok(self.core.records(SPACE).await?.into_iter().map(|(_, signed)| signed).collect())
    }

    fn check_standing(&self, certificate: &Certificate) -> Result<(), Error> {
        let revocations = &self.core.gate.rules.read().revocations;
        revocations.check(certificate.key)?;
        revocations.check_under(self.core.agent_id(), certificate.key)?;
        if let Some(until) = certificate.valid_until.filter(|until| until.time() <= self.core.now())
        {
            let words = format!("the certificate ended at {until}");
            return Err(Error::new(ErrorCode::AuthorizationExpired, words));
        }
        Ok(())
    }

    /// Anyone who knows a certificate's id may ask, since the keys below its holder need the proof
    /// too.
    pub(crate) async fn prove(&self, wanted: ValidityProof) -> Result<Payload, Error> {
        if self.is_suspended() {
            return Err(crate::core::suspended());
        }
        let issued =
            self.core.record::<Signed<Certificate>>(SPACE, &wanted.certificate.to_string()).await?;
        let unknown =
            || Error::new(ErrorCode::EntityNotFound, "this key issued no such certificate");
        self.check_standing(&issued.ok_or_else(unknown)?.claim)?;
        Payload::new(&Proven { proof: self.core.sign(&wanted)? })
    }
}
