//! The keys that sign catalogues. AXP fixes their algorithms, so they are not the agent's own.

use std::fmt;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeySize, PublicKeyComponents};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair, RSA_PKCS1_SHA256};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Code, Error};

mod ring;
mod set;

pub use ring::{KeyInfo, Keyring};
use set::Jwk;
pub use set::{KeySet, KeySource};

/// A way of signing, by its name in JOSE.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AxpAlgorithm")]
#[non_exhaustive]
pub enum Algorithm {
    /// Ed25519.
    #[default]
    #[serde(rename = "EdDSA", alias = "Ed25519")]
    Ed25519,
    /// RSASSA-PKCS1-v1_5 with SHA-256, and a key of 2048 to 8192 bits.
    #[serde(rename = "RS256")]
    Rs256,
}

/// A private key, and the id that its signatures name it by.
pub struct SigningKey {
    pair: Pair,
    kid: String,
}

enum Pair {
    Ed25519(Ed25519KeyPair),
    Rsa(rsa::KeyPair),
}

impl SigningKey {
    /// Reads a PEM file in PKCS #8, as `openssl genpkey` writes. With no `kid`, its thumbprint is its id.
    pub fn from_pem(text: &str, kid: Option<String>) -> Result<Self, Error> {
        let der = Zeroizing::new(pem::parse(text).map(pem::Pem::into_contents).unwrap_or_default());
        let key = Self::from_der(&der, String::new())?;
        Ok(Self { kid: kid.unwrap_or_else(|| key.jwk().thumbprint()), ..key })
    }

    /// The id by which signatures name this key.
    pub fn kid(&self) -> &str {
        &self.kid
    }

    /// The algorithm with which this key signs.
    pub fn algorithm(&self) -> Algorithm {
        match self.pair {
            Pair::Ed25519(_) => Algorithm::Ed25519,
            Pair::Rsa(_) => Algorithm::Rs256,
        }
    }

    pub(crate) fn sign_bytes(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        match &self.pair {
            Pair::Ed25519(pair) => pair.try_sign(message).map(|it| it.as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature)
                    .map(|()| signature)
            }
        }
        .map_err(|_| Error::new(Code::Internal, "the key cannot sign"))
    }

    /// A new key, in PKCS #8.
    fn generate(algorithm: Algorithm) -> Result<Zeroizing<Vec<u8>>, Error> {
        match algorithm {
            Algorithm::Ed25519 => {
                Ed25519KeyPair::generate().and_then(|it| Ok(it.to_pkcs8v1()?.as_ref().to_vec()))
            }
            Algorithm::Rs256 => rsa::KeyPair::generate(KeySize::Rsa3072)
                .and_then(|it| Ok(it.as_der()?.as_ref().to_vec())),
        }
        .map(Zeroizing::new)
        .map_err(|_| Error::new(Code::Internal, "no key could be made"))
    }

    fn from_der(der: &[u8], kid: String) -> Result<Self, Error> {
        let pair = Ed25519KeyPair::from_pkcs8(der).map(Pair::Ed25519);
        let pair = pair.or_else(|_| rsa::KeyPair::from_pkcs8(der).map(Pair::Rsa)).map_err(|_| {
            Error::invalid("it is not an unencrypted PKCS #8 key for Ed25519, or for RSA of 2048 bits or more")
        })?;
        Ok(Self { pair, kid })
    }

    fn jwk(&self) -> Jwk {
        match &self.pair {
            Pair::Ed25519(pair) => Jwk::ed25519(&self.kid, pair.public_key().as_ref()),
            Pair::Rsa(pair) => Jwk::rsa(&self.kid, &PublicKeyComponents::from(pair.public_key())),
        }
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SigningKey").field(&self.kid).finish()
    }
}
