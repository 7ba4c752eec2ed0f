use bytes::Bytes;
use kith_identity::{
    AgentId, AgentKey, MachineId, MachineKey, PublisherId, Purpose, UnixTime, VerifyingKey, hash_id,
};
use kith_transport::{Link, Stream, StreamProtocol, frame};
use prost::Message;

use crate::Author;

/// The protocol on which a node asks a peer for the [`Credential`] behind a batch that it sent.
pub const CREDENTIAL_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/credential/1");

/// A credential is 12.7 KB today.
const MAX_LEN: usize = 16 * 1024;
const MAX_REQUEST_LEN: usize = 256;

hash_id!(
    /// The BLAKE3 hash of what a [`Credential`] says.
    CredentialId,
    "a credential id"
);

/// An agent's and a machine's joint word that a key publishes for that agent on that machine.
///
/// The machine's part is what makes a pin hold for topics: a thief of the agent's key cannot
/// claim the pinned machine. Only a valid credential can be constructed.
#[derive(Debug, Clone)]
pub struct Credential {
    pub(crate) id: CredentialId,
    pub(crate) author: Author,
    pub(crate) key: VerifyingKey<PublisherId>,
    pub(crate) expires_at: UnixTime,
    signed: Signed,
}

#[derive(Clone, Message)]
struct Signed {
    #[prost(bytes = "bytes", tag = "1")]
    body: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    agent_signature: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    machine_signature: Bytes,
}

#[derive(Message)]
struct Body {
    #[prost(bytes = "vec", tag = "1")]
    agent_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    machine_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    publisher_key: Vec<u8>,
    #[prost(uint64, tag = "4")]
    expires_at: u64,
}

#[derive(Message)]
struct Request {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
}

#[derive(Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    credential: Option<Signed>,
}

impl Credential {
    pub(crate) fn issue(
        agent: &AgentKey,
        machine: &MachineKey,
        key: &VerifyingKey<PublisherId>,
        expires_at: UnixTime,
    ) -> Self {
        let body = Body {
            agent_key: agent.verifying_key().as_bytes().to_vec(),
            machine_key: machine.verifying_key().as_bytes().to_vec(),
            publisher_key: key.as_bytes().to_vec(),
            expires_at: expires_at.as_millis(),
        };
        let body = Bytes::from(body.encode_to_vec());
        let id = hash(&body);
        let author = Author { agent: agent.id(), machine: machine.id() };
        let agent_signature = Vec::from(agent.sign(Purpose::AgentCredential, &body)).into();
        let machine_signature = Vec::from(machine.sign(Purpose::MachineCredential, &body)).into();
        let signed = Signed { body, agent_signature, machine_signature };
        Self { id, author, key: key.clone(), expires_at, signed }
    }

    /// What batches refer to it by.
    pub fn id(&self) -> CredentialId {
        self.id
    }

    /// Asks a peer for a credential. A forged answer costs the peer its link.
    pub async fn fetch(link: &Link, id: CredentialId) -> Option<Self> {
        let request = Request { id: id.as_bytes().to_vec() };
        let reply: Reply =
            frame::request(link, CREDENTIAL_PROTOCOL, &request, MAX_LEN).await.ok()?;
        Self::verify(reply.credential?, id).inspect_err(|fault| link.expel(fault)).ok()
    }

    /// Answers a peer's [`fetch`](Self::fetch).
    pub async fn serve<F: Future<Output = Option<Self>>>(
        link: &Link,
        stream: Stream,
        find: impl FnOnce(CredentialId) -> F,
    ) {
        let answer = |request: Request| async move {
            let found = find(request.id[..].try_into().ok()?).await;
            Some(Reply { credential: found.map(|credential| credential.signed) })
        };
        let _ = frame::respond(link, stream, MAX_REQUEST_LEN, answer).await;
    }

    fn verify(signed: Signed, id: CredentialId) -> Result<Self, InvalidCredential> {
        let checked = || {
            let body =
                Body::decode(signed.body.clone()).ok().filter(|_| hash(&signed.body) == id)?;
            let agent = VerifyingKey::<AgentId>::from_bytes(&body.agent_key).ok()?;
            let machine = VerifyingKey::<MachineId>::from_bytes(&body.machine_key).ok()?;
            agent.verify(Purpose::AgentCredential, &signed.body, &signed.agent_signature).ok()?;
            machine
                .verify(Purpose::MachineCredential, &signed.body, &signed.machine_signature)
                .ok()?;
            Some(Self {
                id,
                author: Author { agent: agent.id(), machine: machine.id() },
                key: VerifyingKey::from_bytes(&body.publisher_key).ok()?,
                expires_at: UnixTime::from_millis(body.expires_at),
                signed: signed.clone(),
            })
        };
        checked().ok_or(InvalidCredential)
    }
}

fn hash(body: &[u8]) -> CredentialId {
    (*blake3::hash(body).as_bytes()).into()
}

/// A credential that is malformed, forged, or not the one that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a publishing credential is forged or malformed")]
struct InvalidCredential;

#[cfg(test)]
mod tests {
    use kith_identity::Keypair;

    use super::*;

    #[test]
    fn a_credential_needs_the_agent_and_the_machine() {
        let agent = Keypair::generate();
        let machine = Keypair::generate();
        let key = Keypair::generate();
        let issued = Credential::issue(&agent, &machine, key.verifying_key(), UnixTime::default());
        let verify = |signed| Credential::verify(signed, issued.id).map(|valid| valid.author);
        assert_eq!(verify(issued.signed.clone()), Ok(issued.author));

        let thief = MachineKey::generate().sign(Purpose::MachineCredential, &issued.signed.body);
        let machine_signature = Vec::from(thief).into();
        assert!(verify(Signed { machine_signature, ..issued.signed.clone() }).is_err());
        assert!(verify(Signed { agent_signature: Bytes::new(), ..issued.signed.clone() }).is_err());
        assert!(Credential::verify(issued.signed.clone(), [0; 32].into()).is_err());
    }
}
