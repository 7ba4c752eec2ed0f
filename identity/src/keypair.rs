use std::fmt;

use zeroize::Zeroizing;

use crate::backend::{
    Active, Backend, ML_DSA_SIGNATURE_LEN, ML_KEM_CIPHERTEXT_LEN, SharedSecret, ml_kem_from_seed,
};
use crate::public_key::EVENT_CONTEXT;
use crate::{
    AgentId, KeyId, MachineId, PublicKey, Purpose, Signature, UserId, VerifyingKey, random,
};

/// The key that authenticates a machine's connections.
pub type MachineKey = Keypair<MachineId>;
/// The key that an agent signs and decrypts with.
pub type AgentKey = Keypair<AgentId>;
/// The key with which a person vouches for agents.
pub type UserKey = Keypair<UserId>;

/// The seeds of a key pair: ML-DSA's ξ, Ed25519's, the X25519 secret, and ML-KEM's d and z.
pub(crate) type Seeds = [[u8; 32]; 5];

/// Secret signing and encryption keys. They are wiped on drop and absent from `Debug`.
pub struct Keypair<I> {
    // Boxed, so that moving the key pair leaves no copy behind.
    seeds: Box<Zeroizing<Seeds>>,
    ml_dsa: <Active as Backend>::MlDsaSecret,
    ed25519: <Active as Backend>::Ed25519Secret,
    x25519: <Active as Backend>::X25519Secret,
    ml_kem: <Active as Backend>::MlKemSecret,
    public: PublicKey<I>,
}

impl<I: KeyId> Keypair<I> {
    /// Makes a new identity.
    pub fn generate() -> Self {
        Self::from_seeds(&Zeroizing::new(std::array::from_fn(|_| random())))
    }

    pub(crate) fn from_seeds(seeds: &Seeds) -> Self {
        let [xi, ed25519, x25519, d, z] = seeds;
        let (ml_dsa, ml_dsa_public) = Active::ml_dsa_from_seed(xi);
        let (ed25519, ed25519_public) = Active::ed25519_from_seed(ed25519);
        let (x25519, x25519_public) = Active::x25519_from_bytes(x25519);
        let (ml_kem, ml_kem_public) = ml_kem_from_seed(d, z);
        let public = [&ml_dsa_public[..], &ed25519_public, &x25519_public, &ml_kem_public].concat();
        Self {
            seeds: Box::new(Zeroizing::new(*seeds)),
            ml_dsa,
            ed25519,
            x25519,
            ml_kem: Active::ml_kem_from_bytes(&ml_kem).expect("a derived key is well formed"),
            public: PublicKey::from_bytes(&public).expect("the lengths are fixed"),
        }
    }

    pub(crate) fn seeds(&self) -> &[u8] {
        self.seeds.as_flattened()
    }

    /// The hash of the public signing keys.
    pub fn id(&self) -> I {
        self.public.id()
    }

    /// The public signing and encryption keys.
    pub fn public_key(&self) -> &PublicKey<I> {
        &self.public
    }

    /// The public signing keys.
    pub fn verifying_key(&self) -> &VerifyingKey<I> {
        self.public.verifying_key()
    }

    /// Signs `content` with both algorithms.
    pub fn sign(&self, purpose: Purpose, content: &[u8]) -> Signature {
        let message = purpose.message(self.id().as_ref(), content);
        let ml_dsa = Active::ml_dsa_sign(&self.ml_dsa, b"", &message);
        Signature([&ml_dsa[..], &Active::ed25519_sign(&self.ed25519, &message)].concat())
    }

    /// Recovers the classical secret of an [`Encapsulation`](crate::Encapsulation).
    pub fn agree(&self, ephemeral_key: &[u8; 32]) -> Option<SharedSecret> {
        Active::x25519_agree(&self.x25519, ephemeral_key)
    }

    /// Recovers the post-quantum secret of an [`Encapsulation`](crate::Encapsulation).
    pub fn decapsulate(&self, ciphertext: &[u8; ML_KEM_CIPHERTEXT_LEN]) -> Option<SharedSecret> {
        Active::ml_kem_decapsulate(&self.ml_kem, ciphertext)
    }

    /// A secret that depends on this key and `context` alone, and reveals nothing of the key.
    pub fn derive_secret(&self, context: &'static str) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(blake3::derive_key(context, self.seeds()))
    }

    /// Another identity, the same for each `audience`, that nobody else can tie to this one.
    pub fn pseudonym(&self, audience: &[u8]) -> Self {
        Self::expand(&self.derive_secret("kith/v1/pseudonym"), audience)
    }

    /// The identity that a random secret stands for, in one `context`.
    pub fn expand(secret: &[u8; 32], context: &[u8]) -> Self {
        let mut seeds = Zeroizing::new(Seeds::default());
        blake3::Hasher::new_keyed(secret)
            .update(context)
            .finalize_xof()
            .fill(seeds.as_flattened_mut());
        Self::from_seeds(&seeds)
    }
}

impl AgentKey {
    /// The classical half of an event's signature.
    pub fn sign_event_id(&self, id: &[u8; 32]) -> [u8; 64] {
        Active::ed25519_sign(&self.ed25519, id)
    }

    /// The post-quantum half, shared by all the events under one Merkle root.
    pub fn sign_event_root(&self, root: &[u8; 32]) -> [u8; ML_DSA_SIGNATURE_LEN] {
        Active::ml_dsa_sign(&self.ml_dsa, EVENT_CONTEXT, root)
    }
}

impl<I: KeyId> fmt::Debug for Keypair<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keypair").field(&self.id()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BadSignature;

    #[test]
    fn both_halves_must_hold() {
        let key = MachineKey::generate();
        let verify = |bytes: &[u8]| key.verifying_key().verify(Purpose::Handshake, b"text", bytes);
        let signature = Vec::from(key.sign(Purpose::Handshake, b"text"));
        assert_eq!(verify(&signature), Ok(()));

        for half in [0, ML_DSA_SIGNATURE_LEN] {
            let mut damaged = signature.clone();
            damaged[half] ^= 1;
            assert_eq!(verify(&damaged), Err(BadSignature));
        }
        assert_eq!(verify(&signature[..ML_DSA_SIGNATURE_LEN]), Err(BadSignature));
        assert_eq!(verify(&[&signature[..], &[0]].concat()), Err(BadSignature));
    }

    #[test]
    fn a_signature_serves_one_purpose() {
        let key = MachineKey::generate();
        let signature = key.sign(Purpose::MachineAnnouncement, b"text");
        let checked = key.verifying_key().verify(Purpose::Handshake, b"text", signature.as_ref());
        assert_eq!(checked, Err(BadSignature));
    }

    #[test]
    fn debug_shows_only_the_id() {
        let key = AgentKey::generate();
        assert_eq!(format!("{key:?}"), format!("Keypair(AgentId({}))", key.id().short()));
    }
}
