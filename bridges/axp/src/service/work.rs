//! The proof of work that a write may be challenged for.

use sha2::{Digest, Sha256};

/// Whether the SHA-256 of `CHALLENGE:PROOF` starts with this many zero bits.
pub(crate) fn holds(challenge: &str, proof: u64, bits: u8) -> bool {
    let hash = Sha256::digest(format!("{challenge}:{proof}"));
    u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]).leading_zeros() >= bits.into()
}

/// Searches for a proof that [`holds`]. Blocks.
pub(crate) fn solve(challenge: &str, bits: u8) -> Option<u64> {
    (0..u64::MAX).find(|proof| holds(challenge, *proof, bits))
}
