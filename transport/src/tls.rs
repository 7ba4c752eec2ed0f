//! Mutual TLS 1.3 with raw hybrid public keys (RFC 7250) and no classical fallback.

use std::io;
use std::sync::Arc;

use kith_identity::{MachineId, MachineKey, Purpose, VerifyingKey};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, Signer, SigningKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureAlgorithm, SignatureScheme,
};

/// The name of the one key exchange that either end offers.
pub(crate) const KEY_EXCHANGE: &str = "X25519MLKEM768";
/// rustls wants a server name. It is neither sent nor checked.
pub(crate) const SERVER_NAME: &str = "kith";
/// ML-DSA-65 with Ed25519, from the range that TLS keeps for private use.
const SCHEME: SignatureScheme = SignatureScheme::Unknown(0xfe65);
const ALPN: &[u8] = b"kith/1";

/// A machine's settings for both ends of a handshake.
#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
}

impl Tls {
    pub(crate) fn new(key: &Arc<MachineKey>) -> Self {
        let provider = CryptoProvider {
            kx_groups: vec![aws_lc_rs::kx_group::X25519MLKEM768],
            ..aws_lc_rs::default_provider()
        };
        Self::from_parts(provider, key.verifying_key(), Arc::new(HybridSigner(key.clone())))
    }

    /// Apart from [`new`](Self::new) so that tests can build a peer that cheats.
    pub(crate) fn from_parts(
        provider: CryptoProvider,
        public: &VerifyingKey<MachineId>,
        signer: Arc<dyn SigningKey>,
    ) -> Self {
        let provider = Arc::new(provider);
        let identity = Arc::new(CertifiedKey::new(vec![public.as_bytes().to_vec().into()], signer));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider speaks TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(HybridVerifier))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                identity.clone(),
            )));
        client.alpn_protocols = vec![ALPN.to_vec()];
        client.enable_sni = false;
        // Without resumption, every connection proves the key afresh.
        client.resumption = Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider speaks TLS 1.3")
            .with_client_cert_verifier(Arc::new(HybridVerifier))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
        server.alpn_protocols = vec![ALPN.to_vec()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        Self { client: Arc::new(client), server: Arc::new(server) }
    }
}

/// The machine that a finished handshake authenticated.
pub(crate) fn authenticated(chain: Option<&[CertificateDer<'_>]>) -> io::Result<MachineId> {
    let (key, rest) = chain.and_then(<[_]>::split_first).ok_or(io::ErrorKind::InvalidData)?;
    Ok(raw_key(key, rest).map_err(io::Error::other)?.id())
}

fn raw_key(
    key: &CertificateDer<'_>,
    rest: &[CertificateDer<'_>],
) -> Result<VerifyingKey<MachineId>, Error> {
    let key = VerifyingKey::from_bytes(key).ok().filter(|_| rest.is_empty());
    key.ok_or(CertificateError::BadEncoding.into())
}

#[derive(Debug, Clone)]
pub(crate) struct HybridSigner(pub(crate) Arc<MachineKey>);

impl SigningKey for HybridSigner {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&SCHEME).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::Unknown(SCHEME.to_array()[1])
    }
}

impl Signer for HybridSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.sign(Purpose::Handshake, message).into())
    }

    fn scheme(&self) -> SignatureScheme {
        SCHEME
    }
}

/// Accepts any peer that holds the key it presents. The swarm checks that it is the one dialled.
#[derive(Debug)]
struct HybridVerifier;

/// The part of rustls's two verifier traits that is the same in both.
macro_rules! verify_possession {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let checked =
                raw_key(key, &[])?.verify(Purpose::Handshake, message, signed.signature());
            match (checked, signed.scheme) {
                (Ok(()), SCHEME) => Ok(HandshakeSignatureValid::assertion()),
                _ => Err(CertificateError::BadSignature.into()),
            }
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SCHEME]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for HybridVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        raw_key(key, rest).map(|_| ServerCertVerified::assertion())
    }

    verify_possession!();
}

impl ClientCertVerifier for HybridVerifier {
    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        raw_key(key, rest).map(|_| ClientCertVerified::assertion())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    verify_possession!();
}

#[cfg(test)]
mod tests {
    use rustls::{ClientConnection, Connection, RootCertStore, ServerConnection};

    use super::*;

    /// Passes on all that `from` has to say, and gives the verdict of `to`.
    fn deliver(from: &mut Connection, to: &mut Connection) -> Result<(), Error> {
        let mut bytes = Vec::new();
        from.write_tls(&mut bytes).unwrap();
        to.read_tls(&mut &bytes[..]).unwrap();
        to.process_new_packets().map(drop)
    }

    #[test]
    fn tls_12_is_refused_at_both_ends() {
        let own = Tls::new(&Arc::new(MachineKey::generate()));
        let provider = Arc::new(aws_lc_rs::default_provider());
        let only_12 = [&rustls::version::TLS12];
        let old_client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&only_12)
            .unwrap()
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth();
        let old_server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&only_12)
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(own.server.cert_resolver.clone());

        for (client, server, refusal) in [
            (old_client.into(), own.server, PeerIncompatible::Tls12NotOfferedOrEnabled),
            (own.client, old_server.into(), PeerIncompatible::Tls12NotOfferedOrEnabled),
        ] {
            let client = ClientConnection::new(client, SERVER_NAME.try_into().unwrap()).unwrap();
            let server = ServerConnection::new(server).unwrap();
            assert_eq!(deliver(&mut client.into(), &mut server.into()), Err(refusal.into()));
        }
    }
}
