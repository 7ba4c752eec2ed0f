//! RFC 9162 Merkle trees, through which many events share one ML-DSA signature.

use sha2::{Digest, Sha256};

use crate::EventId;

type Hash = [u8; 32];

/// Where an event stands in the tree that was signed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InclusionProof {
    /// The event's position, from 0.
    pub index: u32,
    /// How many events the tree holds.
    pub size: u32,
    /// The sibling hashes, from the leaf up.
    pub path: Vec<[u8; 32]>,
}

impl InclusionProof {
    /// The proof for an event that was signed alone, which JSON leaves out.
    pub(crate) const ALONE: Self = Self { index: 0, size: 1, path: Vec::new() };

    /// The root to which this proof leads from `id`, or `None` if its shape is wrong.
    pub(crate) fn root(&self, id: EventId) -> Option<Hash> {
        let mut index = self.index;
        let mut width = self.size;
        let mut path = self.path.iter();
        let mut hash = (index < width).then(|| leaf(id))?;
        while width > 1 {
            if index % 2 == 1 {
                hash = node(path.next()?, &hash);
            } else if index + 1 < width {
                hash = node(&hash, path.next()?);
            }
            index /= 2;
            width = width.div_ceil(2);
        }
        path.next().is_none().then_some(hash)
    }
}

/// The root over `ids` and a proof for each, or `None` if there are none.
///
/// Pairing level by level, with an odd last node carried up, gives the RFC's tree.
pub(crate) fn build(ids: impl Iterator<Item = EventId>) -> Option<(Hash, Vec<InclusionProof>)> {
    let mut level: Vec<_> = ids.map(leaf).collect();
    let size = u32::try_from(level.len()).ok()?;
    let mut proofs: Vec<_> =
        (0..size).map(|index| InclusionProof { index, size, path: Vec::new() }).collect();
    let mut height = 0;
    while level.len() > 1 {
        for (index, proof) in proofs.iter_mut().enumerate() {
            proof.path.extend(level.get((index >> height) ^ 1));
        }
        let join = |pair: &[Hash]| pair.get(1).map_or(pair[0], |right| node(&pair[0], right));
        level = level.chunks(2).map(join).collect();
        height += 1;
    }
    Some((*level.first()?, proofs))
}

fn leaf(id: EventId) -> Hash {
    Sha256::new().chain_update([0]).chain_update(id).finalize().into()
}

fn node(left: &Hash, right: &Hash) -> Hash {
    Sha256::new().chain_update([1]).chain_update(left).chain_update(right).finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The recursive definition of RFC 9162, section 2.1.1.
    fn reference(ids: &[EventId]) -> Hash {
        match ids {
            [id] => leaf(*id),
            _ => {
                let (left, right) = ids.split_at(ids.len().next_power_of_two() / 2);
                node(&reference(left), &reference(right))
            }
        }
    }

    #[test]
    fn every_proof_leads_to_the_rfc_root() {
        for size in 1..=40u8 {
            let ids: Vec<EventId> = (0..size).map(|n| [n; 32].into()).collect();
            let (root, proofs) = build(ids.iter().copied()).unwrap();
            assert_eq!(root, reference(&ids));
            for (id, mut proof) in ids.into_iter().zip(proofs) {
                assert_eq!(proof.root(id), Some(root));
                assert_eq!(InclusionProof { index: proof.size, ..proof.clone() }.root(id), None);
                proof.path.push(root);
                assert_eq!(proof.root(id), None);
            }
        }
    }
}
