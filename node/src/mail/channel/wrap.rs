//! An event's key, as it travels beside the event.

use kith_identity::{AgentId, EphemeralKey, PublicKey, agree_afresh};
use kith_store::ChainedKey;
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use prost::Message;
use zeroize::Zeroizing;

use super::Channels;

/// An event's key, encrypted under a key of a chain, or else under the secret of an exchange.
#[derive(Message)]
pub(crate) struct KeyFrame {
    #[prost(bytes = "vec", tag = "1")]
    wrapped: Vec<u8>,
    /// On the first frame of a stream or a parcel that needs it.
    #[prost(message, optional, tag = "2")]
    exchange: Option<Exchange>,
    /// The chain's id, or 0.
    #[prost(fixed64, tag = "3")]
    pub(super) chain: u64,
    #[prost(uint64, tag = "4")]
    pub(super) position: u64,
}

impl KeyFrame {
    /// The event's key, if `secret` is what it was wrapped under.
    pub(super) fn open(self, secret: &Secret) -> Option<Secret> {
        secret.unwrap(b"", &Binary(self.wrapped))
    }
}

impl From<ChainedKey> for KeyFrame {
    fn from(ChainedKey { chain, position, wrapped }: ChainedKey) -> Self {
        Self { wrapped: wrapped.0, exchange: None, chain, position }
    }
}

/// The sender's half of a hybrid key exchange.
#[derive(Message)]
struct Exchange {
    /// The X25519 key that it is to: the agent's lasting one, or a prekey's.
    #[prost(bytes = "vec", tag = "1")]
    recipient_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    ephemeral_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    kem_ciphertext: Vec<u8>,
}

impl Exchange {
    fn secret(&self, ml_kem: &[u8; 32], x25519: &[u8; 32]) -> Secret {
        let parts = [&ml_kem[..], x25519, &self.ephemeral_key, &self.recipient_key];
        Secret([0; 32]).mix(&Zeroizing::new(parts.concat()), b"kith-channel-v2 exchange")
    }

    fn accept(&self, channels: &Channels) -> Option<Secret> {
        let ephemeral_key = self.ephemeral_key[..].try_into().ok()?;
        let agent = &channels.core.agent;
        if self.recipient_key == agent.public_key().x25519() {
            let ml_kem = agent.decapsulate(self.kem_ciphertext[..].try_into().ok()?)?;
            return Some(self.secret(&ml_kem, &*agent.agree(ephemeral_key)?));
        }
        let prekey = channels.prekeys.secret(&self.recipient_key)?;
        let ml_kem = prekey.decapsulate(&self.kem_ciphertext)?;
        Some(self.secret(&ml_kem, &*prekey.agree(ephemeral_key)?))
    }
}

/// Wraps the keys of one stream or parcel, with one exchange for them all.
pub(crate) struct Wrapper {
    secret: Secret,
    unsent: Option<Exchange>,
}

impl Wrapper {
    /// For a link, which has forward secrecy of its own, but proves only a machine's key. This
    /// keeps the events from one who has stolen that and not the agent's.
    pub(crate) fn to_agent(key: &PublicKey<AgentId>) -> Option<Self> {
        let agreed = key.encapsulate().ok()?;
        let exchange = Exchange {
            recipient_key: key.x25519().into(),
            ephemeral_key: agreed.ephemeral_key.into(),
            kem_ciphertext: agreed.kem_ciphertext.into(),
        };
        let secret = exchange.secret(&agreed.ml_kem_secret, &agreed.x25519_secret);
        Some(Self { secret, unsent: Some(exchange) })
    }

    /// For a mailbox. It fails if the prekey is unusable.
    pub(super) fn to_prekey(prekey: &[u8]) -> Option<Self> {
        let (x25519_key, ml_kem_key) = prekey.split_first_chunk()?;
        let (ephemeral_key, x25519) = agree_afresh(x25519_key).ok()?;
        let (kem_ciphertext, ml_kem) = EphemeralKey::encapsulate(ml_kem_key)?;
        let exchange = Exchange {
            recipient_key: x25519_key.into(),
            ephemeral_key: ephemeral_key.into(),
            kem_ciphertext,
        };
        Some(Self { secret: exchange.secret(&ml_kem, &x25519), unsent: Some(exchange) })
    }

    pub(crate) fn wrap(&mut self, key: &Secret) -> KeyFrame {
        KeyFrame {
            wrapped: self.secret.encrypt(b"", &key.0).0,
            exchange: self.unsent.take(),
            ..KeyFrame::default()
        }
    }
}

/// Undoes a [`Wrapper`].
#[derive(Default)]
pub(crate) struct Unwrapper {
    /// What came of the first exchange. No later one is looked at, so a sender can cause only one.
    exchanged: Option<Option<Secret>>,
}

impl Unwrapper {
    pub(crate) fn open(&mut self, channels: &Channels, frame: KeyFrame) -> Option<Secret> {
        if let Some(exchange) = &frame.exchange {
            self.exchanged.get_or_insert_with(|| exchange.accept(channels));
        }
        frame.open(self.exchanged.as_ref()?.as_ref()?)
    }
}
