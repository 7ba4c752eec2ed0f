use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use kith_identity::{
    AgentCertificate, BadSignature, CertificateError, InvalidKey, KeyId, MachineId, PublicKey,
    Purpose, UnixTime, UserId, VerifyingKey,
};
use parking_lot::Mutex;
use prost::Message;

use crate::announcement::MAX_CERTIFICATES;
use crate::{Announcement, Claim, Profile, Reach, Validity, wire};

/// A user announcement with eight certificates is 65 KB.
pub(crate) const MAX_LEN: usize = 80 * 1024;
/// An identity announcement with a certificate is 21 KB, of which this is what is signed.
const MAX_BODY_LEN: usize = 20 * 1024;
const MAX_CAPABILITIES: usize = 8;
const MAX_CAPABILITY_LEN: usize = 64;
const MAX_ADDRESS_LEN: usize = 128;
const CACHE_TIME: Duration = Duration::from_secs(60);
const CACHE_SIZE: usize = 64;

/// Checks announcements. The same bytes within a minute, as on a broadcast topic and then a shard,
/// are checked once.
#[derive(Debug)]
pub struct Verifier {
    recent: Mutex<LruCache<blake3::Hash, (UnixTime, Announcement)>>,
}

impl Verifier {
    /// Checks every signature and every id. Whether it is timely is the directory's business.
    pub fn verify(&self, bytes: &Bytes, now: UnixTime) -> Result<Announcement, AnnouncementError> {
        let hash = blake3::hash(bytes);
        if let Some((verified_at, announcement)) = self.recent.lock().peek(&hash)
            && now.abs_diff(*verified_at) < CACHE_TIME
        {
            return Ok(announcement.clone());
        }
        let announcement = verify(bytes)?;
        let mut recent = self.recent.lock();
        while recent.iter().next().is_some_and(|(_, (at, _))| now.abs_diff(*at) >= CACHE_TIME) {
            recent.remove_lru();
        }
        recent.insert(hash, (now, announcement.clone()));
        Ok(announcement)
    }
}

impl Default for Verifier {
    fn default() -> Self {
        Self { recent: Mutex::new(LruCache::new(CACHE_SIZE)) }
    }
}

fn verify(bytes: &Bytes) -> Result<Announcement, AnnouncementError> {
    require(bytes.len() <= MAX_LEN, AnnouncementError::Malformed)?;
    let mut signed = wire::Signed::decode(bytes.clone())?;
    let (validity, claim) = match signed.body.clone().ok_or(AnnouncementError::Malformed)? {
        wire::Body::Identity(body) => verify_identity(body, &signed)?,
        wire::Body::Machine(body) => {
            require(body.len() <= MAX_BODY_LEN, AnnouncementError::Malformed)?;
            let fields = wire::Machine::decode(body.clone())?;
            let key = machine_key(&fields)?;
            key.verify(Purpose::MachineAnnouncement, &body, &signed.signature)?;
            let claim = Claim::Machine { machine: key.id(), reach: Reach::read(&fields) };
            (validity(fields.announced_at, fields.expires_at), claim)
        }
        wire::Body::User(body) => verify_user(body, &signed)?,
    };
    if !matches!(claim, Claim::Identity { .. }) {
        signed.agent_signature.clear();
    }
    Ok(Announcement::new(&signed, validity, claim))
}

fn verify_identity(
    body: Bytes,
    signed: &wire::Signed,
) -> Result<(Validity, Claim), AnnouncementError> {
    require(body.len() <= MAX_BODY_LEN, AnnouncementError::Malformed)?;
    let fields = wire::Identity::decode(body.clone())?;
    let machine = machine_key(&fields.machine)?;
    let agent = PublicKey::from_bytes(&fields.agent_public_key)?;
    require_id(agent.id(), &fields.agent_id)?;
    machine.verify(Purpose::IdentityAnnouncement, &body, &signed.signature)?;
    agent.verifying_key().verify(Purpose::AgentBinding, &body, &signed.agent_signature)?;

    let certificate = match (&fields.user_id, &fields.agent_certificate) {
        (None, None) => None,
        (Some(user), Some(certificate)) => {
            Some(certificate_for(certificate, user, &fields.agent_id)?)
        }
        _ => return Err(AnnouncementError::Malformed),
    };
    let capabilities = fields.capabilities.into_iter().filter(|c| c.len() <= MAX_CAPABILITY_LEN);
    let mailboxes = fields.mailboxes.into_iter().filter(|m| m.len() <= MAX_ADDRESS_LEN);
    let claim = Claim::Identity {
        agent,
        machine: machine.id(),
        certificate,
        profile: Box::new(Profile {
            capabilities: capabilities.take(MAX_CAPABILITIES).collect(),
            mailboxes: mailboxes.take(Profile::MAX_MAILBOXES).collect(),
            prekey: fields.prekey.filter(|prekey| prekey.len() == Profile::PREKEY_LEN),
        }),
        reach: Reach::read(&fields.machine),
    };
    Ok((validity(fields.machine.announced_at, fields.machine.expires_at), claim))
}

fn verify_user(body: Bytes, signed: &wire::Signed) -> Result<(Validity, Claim), AnnouncementError> {
    let fields = wire::User::decode(body.clone())?;
    let count = fields.agent_ids.len();
    let consistent = count <= MAX_CERTIFICATES && count == fields.agent_certificates.len();
    require(consistent, AnnouncementError::Malformed)?;
    let user = VerifyingKey::<UserId>::from_bytes(&fields.user_public_key)?;
    require_id(user.id(), &fields.user_id)?;
    user.verify(Purpose::UserAnnouncement, &body, &signed.signature)?;

    let listed = fields.agent_certificates.iter().zip(&fields.agent_ids);
    let certified = listed.map(|(bytes, agent)| certificate_for(bytes, &fields.user_id, agent));
    let agents = certified.map(|it| it.map(|it| it.agent())).collect::<Result<_, _>>()?;
    Ok((validity(fields.announced_at, fields.expires_at), Claim::User { user: user.id(), agents }))
}

fn machine_key(fields: &wire::Machine) -> Result<VerifyingKey<MachineId>, AnnouncementError> {
    let key = VerifyingKey::from_bytes(&fields.machine_public_key)?;
    require_id(key.id(), &fields.machine_id)?;
    Ok(key)
}

fn certificate_for(
    bytes: &[u8],
    user: &[u8],
    agent: &[u8],
) -> Result<AgentCertificate, AnnouncementError> {
    let certificate = AgentCertificate::verify(bytes)?;
    require_id(certificate.user(), user)?;
    require_id(certificate.agent(), agent)?;
    Ok(certificate)
}

fn validity(announced_at: u64, expires_at: u64) -> Validity {
    let [announced_at, expires_at] = [announced_at, expires_at].map(UnixTime::from_millis);
    Validity { announced_at, expires_at }
}

fn require_id(actual: impl KeyId, claimed: &[u8]) -> Result<(), AnnouncementError> {
    require(actual.as_ref() == claimed, AnnouncementError::WrongId)
}

fn require(condition: bool, otherwise: AnnouncementError) -> Result<(), AnnouncementError> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Why bytes are not a valid announcement. No honest peer passes such bytes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum AnnouncementError {
    #[error("an announcement is malformed")]
    Malformed,
    #[error("an announcement claims an id that is not its key's")]
    WrongId,
    #[error("an announcement's signature does not verify")]
    Forged,
    #[error("in an announcement, {0}")]
    Certificate(#[from] CertificateError),
}

impl From<prost::DecodeError> for AnnouncementError {
    fn from(_: prost::DecodeError) -> Self {
        Self::Malformed
    }
}

impl From<InvalidKey> for AnnouncementError {
    fn from(_: InvalidKey) -> Self {
        Self::Malformed
    }
}

impl From<BadSignature> for AnnouncementError {
    fn from(_: BadSignature) -> Self {
        Self::Forged
    }
}
