//! The keys of events that go through a mailbox.

use kith_identity::AgentId;
use kith_store::{Chain, Changes, Queued, StoreError};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{CompactEvent, Error, ErrorCode};
use tokio::sync::MutexGuard;

use super::wrap::{KeyFrame, Unwrapper, Wrapper};
use super::{Channels, MUST_UPGRADE};
use crate::mail::inbox::Inbound;

/// How many keys of a chain one parcel may pass over, for events that expired or came by a link.
const MAX_SKIPPED: u64 = 10_000;

impl Channels {
    /// Wraps the key of each event that has one: by the recipient's chain, or else to its prekey.
    ///
    /// Neither is used if it is that of a machine that the contacts reject, so a pin holds here
    /// too.
    pub(crate) async fn wrap_for_mailbox(
        &self,
        recipient: AgentId,
        run: &[Queued],
    ) -> Result<Vec<Option<KeyFrame>>, Error> {
        let is_trusted = |machine| !self.core.gate.trust(recipient, machine).is_rejected();
        let chain = self.core.store.sending_chain(recipient).await?;
        let chained = match chain.filter(|chain| is_trusted(chain.machine)) {
            Some(_) => {
                let places = run.iter().map(|queued| queued.seq).collect();
                let chained = self.core.store.chain_keys(recipient, places).await?;
                self.core.scrub_soon();
                chained
            }
            None => vec![None; run.len()],
        };

        let mut wrapper = None;
        let mut frames = Vec::with_capacity(run.len());
        for (queued, chained) in run.iter().zip(chained) {
            frames.push(match (&queued.key, chained) {
                (None, _) => None,
                (Some(_), Some(chained)) => Some(chained.into()),
                (Some(key), None) => Some(match &mut wrapper {
                    Some(wrapper) => Wrapper::wrap(wrapper, key),
                    None => wrapper.insert(to_prekey(self, recipient).await?).wrap(key),
                }),
            });
        }
        Ok(frames)
    }
}

async fn to_prekey(channels: &Channels, recipient: AgentId) -> Result<Wrapper, Error> {
    let failure = |words| Error::new(ErrorCode::KeyUnknown, words);
    let known = channels.mesh.last_announced(recipient).await?;
    let known = known.ok_or_else(|| failure("the recipient's keys are no longer known"))?;
    if channels.core.gate.trust(recipient, known.route.machine).is_rejected() {
        return Err(failure("the recipient was last seen on a machine that is not pinned"));
    }
    let prekey = known.prekey.ok_or_else(|| failure(MUST_UPGRADE))?;
    Wrapper::to_prekey(&prekey).ok_or_else(|| failure("the recipient announced an unusable prekey"))
}

/// Unwraps the keys of one parcel, and then erases what that took.
pub(crate) struct ParcelKeys<'a> {
    channels: &'a Channels,
    sender: AgentId,
    unwrapper: Unwrapper,
    chain: Option<Chain>,
    skipped: u64,
    lost_chain: Option<u64>,
    /// The chain after each event that moved it on, and that event's index in the parcel.
    moves: Vec<(usize, Chain)>,
    _turn: MutexGuard<'a, ()>,
}

impl<'a> ParcelKeys<'a> {
    /// Waits for sole use of the sender's chain.
    pub(crate) async fn lock(channels: &'a Channels, sender: AgentId) -> Result<Self, StoreError> {
        let turn = channels.receiving.lock().await;
        Ok(Self {
            channels,
            sender,
            unwrapper: Unwrapper::default(),
            chain: channels.core.store.receiving_chain(sender).await?,
            skipped: 0,
            lost_chain: None,
            moves: Vec::new(),
            _turn: turn,
        })
    }

    /// Gives each event its key. It stops before the first whose key is lost, unless that has come
    /// before or has expired, so that no later one overtakes it.
    pub(crate) async fn open(
        &mut self,
        events: Vec<(CompactEvent, Option<KeyFrame>)>,
    ) -> Result<Vec<Inbound>, StoreError> {
        let mut opened = Vec::with_capacity(events.len());
        for (index, (event, frame)) in events.into_iter().enumerate() {
            let chain = frame.as_ref().map(|frame| frame.chain);
            let key = frame.and_then(|frame| match frame.chain {
                0 => self.unwrapper.open(self.channels, frame),
                _ => self.open_chained(index, frame),
            });
            if chain.is_some() && key.is_none() && self.is_awaited(&event).await? {
                self.lost_chain = chain;
                break;
            }
            opened.push(Inbound { event, key });
        }
        Ok(opened)
    }

    /// The chain that [`open`](Self::open) stopped for want of, or 0 for a prekey.
    pub(crate) fn lost_chain(&self) -> Option<u64> {
        self.lost_chain
    }

    /// Erases the keys of the first `settled` events. The rest will come again.
    pub(crate) async fn spend(self, settled: usize) -> Result<(), StoreError> {
        if let Some((_, chain)) = self.moves.iter().rfind(|(index, _)| *index < settled) {
            let changes = Changes::default().put_receiving_chain(self.sender, chain);
            self.channels.core.store.apply(changes).await?;
            self.channels.core.scrub_soon();
        }
        Ok(())
    }

    fn open_chained(&mut self, index: usize, frame: KeyFrame) -> Option<Secret> {
        let mut chain = self.chain.clone().filter(|chain| chain.id == frame.chain)?;
        self.skipped = self.skipped.saturating_add(frame.position.checked_sub(chain.position)?);
        if self.skipped > MAX_SKIPPED {
            return None;
        }
        while chain.position < frame.position {
            chain.advance();
        }
        let key = frame.open(&chain.advance())?;
        self.moves.push((index, chain.clone()));
        self.chain = Some(chain);
        Some(key)
    }

    async fn is_awaited(&self, event: &CompactEvent) -> Result<bool, StoreError> {
        let header = event.header();
        let is_live =
            header.and_then(|header| header.check_expiry(self.channels.core.now())).is_ok();
        Ok(is_live && !self.channels.core.store.has_passed(event.id).await?)
    }
}
