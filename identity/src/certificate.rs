use std::path::Path;

use bincode::Options;
use serde::{Deserialize, Serialize};

use crate::key_file::{codec, read};
use crate::{AgentId, KeyFileError, Purpose, UnixTime, UserId, UserKey, VerifyingKey, file};

const VERSION: u32 = 1;

/// A user's signed statement that an agent is theirs. Only a valid one can be constructed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AgentCertificate {
    user: UserId,
    agent: AgentId,
    encoded: Box<[u8]>,
}

#[derive(Serialize, Deserialize)]
struct Encoded<'a> {
    version: u32,
    user_key: &'a [u8],
    agent_key: &'a [u8],
    issued_at: u64,
    signature: &'a [u8],
}

impl AgentCertificate {
    /// Certifies `agent` as `user`'s.
    pub fn issue(user: &UserKey, agent: &VerifyingKey<AgentId>, now: UnixTime) -> Self {
        let unsigned = Encoded {
            version: VERSION,
            user_key: user.verifying_key().as_bytes(),
            agent_key: agent.as_bytes(),
            issued_at: now.as_secs(),
            signature: &[],
        };
        let signature = user.sign(Purpose::AgentCertificate, &unsigned.content());
        let signed = Encoded { signature: signature.as_ref(), ..unsigned };
        Self {
            user: user.id(),
            agent: agent.id(),
            encoded: codec().serialize(&signed).expect("a certificate is within the limit").into(),
        }
    }

    /// Reads a certificate and checks its signature.
    pub fn verify(bytes: &[u8]) -> Result<Self, CertificateError> {
        use CertificateError::*;

        if bytes.first_chunk().is_some_and(|version| u32::from_le_bytes(*version) != VERSION) {
            return Err(UnknownVersion);
        }
        let encoded: Encoded = codec().deserialize(bytes).or(Err(Malformed))?;
        let user = VerifyingKey::<UserId>::from_bytes(encoded.user_key).or(Err(Malformed))?;
        let agent = VerifyingKey::<AgentId>::from_bytes(encoded.agent_key).or(Err(Malformed))?;
        user.verify(Purpose::AgentCertificate, &encoded.content(), encoded.signature)
            .or(Err(Forged))?;
        Ok(Self { user: user.id(), agent: agent.id(), encoded: bytes.into() })
    }

    /// Reads and verifies a certificate file.
    pub fn load(path: &Path) -> Result<Self, KeyFileError> {
        Self::verify(&read(path)?).map_err(|_| KeyFileError::Damaged {
            path: path.to_owned(),
            cause: "it is not a valid certificate",
        })
    }

    /// Writes the certificate to `path`, in place of any other.
    pub fn save(&self, path: &Path) -> Result<(), KeyFileError> {
        file::replace(path, &self.encoded).map_err(|cause| KeyFileError::new(path, cause))
    }

    /// The user who signed the certificate.
    pub fn user(&self) -> UserId {
        self.user
    }

    /// The agent that the user claims.
    pub fn agent(&self) -> AgentId {
        self.agent
    }

    /// The certificate as it is stored and sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.encoded
    }
}

impl Encoded<'_> {
    fn content(&self) -> Vec<u8> {
        [self.user_key, self.agent_key, &self.issued_at.to_be_bytes()].concat()
    }
}

/// Why bytes are not a valid [`AgentCertificate`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    /// They do not decode.
    #[error("the certificate is malformed")]
    Malformed,
    /// They may come from a later release.
    #[error("the certificate has an unknown version")]
    UnknownVersion,
    /// The user did not sign them.
    #[error("the certificate's signature does not verify")]
    Forged,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AgentKey;

    #[test]
    fn every_field_is_signed() {
        let user = UserKey::generate();
        let agent = AgentKey::generate();
        let issued = AgentCertificate::issue(&user, agent.verifying_key(), UnixTime::from_secs(9));
        assert_eq!(AgentCertificate::verify(issued.as_bytes()), Ok(issued.clone()));
        assert_eq!((issued.user(), issued.agent()), (user.id(), agent.id()));

        // The user's key, the agent's key, the time, and each half of the signature.
        for at in [20, 2100, 3988, 4100, issued.as_bytes().len() - 40] {
            let mut bytes = issued.as_bytes().to_vec();
            bytes[at] ^= 1;
            assert_eq!(AgentCertificate::verify(&bytes), Err(CertificateError::Forged), "{at}");
        }
    }
}
