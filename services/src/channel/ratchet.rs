//! The Double Ratchet, with an ML-KEM-768 encapsulation beside each X25519 agreement. It does no IO
//! and reads no clock. `docs/protocol/channels.md` has the construction.

use std::collections::VecDeque;
use std::time::Duration;

use kith_identity::{EphemeralKey, UnixTime};
use kith_xprotocol::Binary;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::secret::Secret;

/// How many keys are kept for messages that have not come, and how far ahead one message may be.
pub(super) const MAX_SKIPPED: usize = 1000;
/// A step costs as much as sealing a few events, so a quick exchange does not take one at every turn.
const STEP_AFTER_MESSAGES: u64 = 16;
const STEP_AFTER_TIME: Duration = Duration::from_secs(10);

/// One end's state.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Ratchet {
    root: Secret,
    turn: Turn,
    sending: Option<Sending>,
    receiving: Option<Chain>,
    /// Oldest first.
    skipped: VecDeque<(Place, Secret)>,
}

/// The two ends take steps by turns.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Turn {
    /// The other's next step will be to this key.
    Theirs(EphemeralKey),
    /// This end's next will be to this one.
    Ours(PublicKey),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PublicKey {
    x25519: Binary,
    ml_kem: Binary,
}

#[derive(Clone, Serialize, Deserialize)]
struct Sending {
    chain: Chain,
    step: Step,
    began: UnixTime,
}

/// What the other end needs to begin a chain. Each of its messages has it, since any may be the first to come.
#[derive(Clone, Serialize, Deserialize)]
struct Step {
    key: PublicKey,
    kem_ciphertext: Binary,
    /// The length of the chain before.
    previous: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Chain {
    key: Secret,
    next: Place,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Place {
    chain: u64,
    n: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Message {
    pub(super) place: Place,
    step: Step,
    ciphertext: Binary,
}

impl Ratchet {
    /// The end that asks for a channel, and the key that it sends. It can write once it has read.
    pub(super) fn open(context: &[u8]) -> (Self, PublicKey) {
        let own = EphemeralKey::generate();
        let key = PublicKey::of(&own);
        (Self::new(context, Turn::Theirs(own)), key)
    }

    /// The other end, unless the key is unusable.
    pub(super) fn accept(context: &[u8], key: PublicKey, now: UnixTime) -> Option<Self> {
        let mut ratchet = Self::new(context, Turn::Ours(key));
        ratchet.step(now).map(|()| ratchet)
    }

    fn new(context: &[u8], turn: Turn) -> Self {
        let root = Secret([0; 32]).mix(context, b"kith-ratchet-v1");
        Self { root, turn, sending: None, receiving: None, skipped: VecDeque::new() }
    }

    pub(super) fn can_send(&self) -> bool {
        self.sending.is_some() || matches!(self.turn, Turn::Ours(_))
    }

    /// How many chains the two ends have begun, as far as this one knows.
    pub(super) fn steps(&self) -> u64 {
        self.sending
            .iter()
            .map(|it| &it.chain)
            .chain(&self.receiving)
            .map(|chain| chain.next.chain + 1)
            .sum()
    }

    /// It fails if this end cannot send yet, or the other has given an unusable key.
    pub(super) fn encrypt(
        &mut self,
        associated_data: &[u8],
        text: &[u8],
        now: UnixTime,
    ) -> Option<Message> {
        let is_due = |it: &Sending| {
            it.chain.next.n >= STEP_AFTER_MESSAGES || now.abs_diff(it.began) >= STEP_AFTER_TIME
        };
        if matches!(self.turn, Turn::Ours(_)) && self.sending.as_ref().is_none_or(is_due) {
            self.step(now)?;
        }
        let Sending { chain, step, .. } = self.sending.as_mut()?;
        let (place, key) = chain.advance();
        Some(Message { place, step: step.clone(), ciphertext: key.encrypt(associated_data, text) })
    }

    /// If it fails, nothing has changed.
    pub(super) fn decrypt(&mut self, associated_data: &[u8], message: &Message) -> Option<Vec<u8>> {
        let mut next = self.clone();
        let text = next.key_for(message)?.decrypt(associated_data, &message.ciphertext)?;
        *self = next;
        Some(text)
    }

    fn key_for(&mut self, Message { place, step, .. }: &Message) -> Option<Secret> {
        if let Some(at) = self.skipped.iter().position(|(skipped, _)| skipped == place) {
            return self.skipped.remove(at).map(|(_, key)| key);
        }
        if place.chain == self.receiving.as_ref().map_or(0, |it| it.next.chain + 1) {
            self.follow(place.chain, step)?;
        }
        self.receiving
            .as_ref()
            .filter(|it| it.next.chain == place.chain && it.next.n <= place.n)?;
        self.skip_to(place.n)?;
        Some(self.receiving.as_mut()?.advance().1)
    }

    fn step(&mut self, now: UnixTime) -> Option<()> {
        let Turn::Ours(theirs) = &self.turn else { return None };
        let (own, (kem_ciphertext, kem_secret)) =
            (EphemeralKey::generate(), EphemeralKey::encapsulate(&theirs.ml_kem.0)?);
        let agreed = own.agree(theirs.x25519.0[..].try_into().ok()?)?;
        let before = self.sending.as_ref().map(|it| it.chain.next);
        let step = Step {
            key: PublicKey::of(&own),
            kem_ciphertext: Binary(kem_ciphertext),
            previous: before.map_or(0, |it| it.n),
        };
        let chain =
            self.begin_chain(before.map_or(0, |it| it.chain + 1), [&kem_secret, &agreed], &step);
        (self.sending, self.turn) = (Some(Sending { chain, step, began: now }), Turn::Theirs(own));
        Some(())
    }

    fn follow(&mut self, number: u64, step: &Step) -> Option<()> {
        let Turn::Theirs(own) = &self.turn else { return None };
        let kem_secret = own.decapsulate(&step.kem_ciphertext.0)?;
        let agreed = own.agree(step.key.x25519.0[..].try_into().ok()?)?;
        self.skip_to(step.previous)?;
        self.receiving = Some(self.begin_chain(number, [&kem_secret, &agreed], step));
        self.turn = Turn::Ours(step.key.clone());
        Some(())
    }

    fn begin_chain(&mut self, number: u64, secrets: [&[u8; 32]; 2], step: &Step) -> Chain {
        let Step { key, kem_ciphertext, previous } = step;
        let parts = [
            &secrets[0][..],
            secrets[1],
            &key.x25519.0,
            &kem_ciphertext.0,
            &previous.to_be_bytes(),
            &key.ml_kem.0,
        ];
        let mixed = self.root.mix(&Zeroizing::new(parts.concat()), b"step");
        self.root = mixed.derive(b"root");
        Chain { key: mixed.derive(b"chain"), next: Place { chain: number, n: 0 } }
    }

    fn skip_to(&mut self, n: u64) -> Option<()> {
        let Some(chain) = &mut self.receiving else { return Some(()) };
        let count = usize::try_from(n.saturating_sub(chain.next.n))
            .ok()
            .filter(|count| *count <= MAX_SKIPPED)?;
        self.skipped.extend(std::iter::repeat_with(|| chain.advance()).take(count));
        self.skipped.drain(..self.skipped.len().saturating_sub(MAX_SKIPPED));
        Some(())
    }
}

impl PublicKey {
    fn of(own: &EphemeralKey) -> Self {
        let (x25519, ml_kem) = own.public();
        Self { x25519: Binary(x25519.into()), ml_kem: Binary(ml_kem.into()) }
    }
}

impl Chain {
    /// The next message's place and key.
    fn advance(&mut self) -> (Place, Secret) {
        let taken = (self.next, self.key.derive(b"message"));
        (self.key, self.next.n) = (self.key.derive(b"next"), self.next.n + 1);
        taken
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const START: UnixTime = UnixTime::from_secs(1000);

    fn pair() -> [Ratchet; 2] {
        let (opener, key) = Ratchet::open(b"test");
        [opener, Ratchet::accept(b"test", key, START).unwrap()]
    }

    fn restart(ratchet: &mut Ratchet) {
        *ratchet = serde_json::from_str(&serde_json::to_string(ratchet).unwrap()).unwrap();
    }

    #[test]
    fn what_arrives_opens_once_through_loss_reordering_and_restarts() {
        for seed in 0..12 {
            let (mut dice, mut ends, mut now) = (fastrand::Rng::with_seed(seed), pair(), START);
            let (mut flying, mut opened, mut places) = ([vec![], vec![]], vec![], HashSet::new());
            for n in 0..400u32 {
                let (side, text) = (dice.usize(..2), n.to_be_bytes());
                let any = (!flying[side].is_empty()).then(|| dice.usize(..flying[side].len()));
                match (dice.u8(..20), any) {
                    (..9, _) if ends[side].can_send() => {
                        let message = ends[side].encrypt(&text, &text, now).unwrap();
                        assert!(
                            places.insert((side, message.place)),
                            "seed {seed}: a key was used twice"
                        );
                        flying[1 - side].push((message, text));
                    }
                    (..16, Some(at)) => {
                        let (message, text) = flying[side].swap_remove(at);
                        assert_eq!(ends[side].decrypt(b"another event", &message), None);
                        assert_eq!(
                            ends[side].decrypt(&text, &message).unwrap(),
                            text,
                            "seed {seed}"
                        );
                        opened.push((side, message, text));
                    }
                    (16, Some(at)) => _ = flying[side].swap_remove(at),
                    (17, _) => now = now + STEP_AFTER_TIME,
                    _ => restart(&mut ends[side]),
                }
            }
            assert!(opened.len() > 50 && ends[0].steps() > 6, "seed {seed} tried too little");
            for (side, message, text) in opened {
                assert!(
                    ends.iter_mut().all(|end| end.decrypt(&text, &message).is_none()),
                    "seed {seed}, side {side}"
                );
            }
        }
    }

    #[test]
    fn a_stolen_state_is_useless_once_its_owner_has_stepped() {
        let [mut alice, mut bob] = pair();
        let (mut thief, mut now, mut read) = (alice.clone(), START, Vec::new());
        for _ in 0..3 {
            let message = bob.encrypt(b"", b"hello", now).unwrap();
            alice.decrypt(b"", &message).unwrap();
            read.push(thief.decrypt(b"", &message).is_some());
            bob.decrypt(b"", &alice.encrypt(b"", b"back", now).unwrap()).unwrap();
            // The thief takes a step of its own, which is all that it can do.
            thief.encrypt(b"", b"", now);
            now = now + STEP_AFTER_TIME;
        }
        assert_eq!(read, [true, false, false]);
    }

    #[test]
    fn skipped_keys_are_capped() {
        let [mut alice, mut bob] = pair();
        let sent =
            Vec::from_iter((0..=2 * MAX_SKIPPED).map(|_| bob.encrypt(b"", b"", START).unwrap()));
        let mut opens = |n: usize| alice.decrypt(b"", &sent[n]).is_some();
        assert!(!opens(MAX_SKIPPED + 1) && opens(MAX_SKIPPED) && opens(2 * MAX_SKIPPED));
        assert!(!opens(MAX_SKIPPED - 2) && opens(MAX_SKIPPED - 1));
        assert_eq!(alice.skipped.len(), MAX_SKIPPED - 1);
    }
}
