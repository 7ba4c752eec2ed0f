//! Ciphers whose keys change with each event, in place of sealing to a lasting key.

use std::sync::Arc;

use futures::future::BoxFuture;
use kith_identity::AgentId;
use kith_store::Changes;
use kith_xprotocol::{Error, ErrorCode, EventId, Kind, Payload, VerifiedEvent};
use serde_json::Value;

use super::Unfit;
use crate::Node;
use crate::context::Context;

/// A way to encrypt the events between this agent and some others.
///
/// The node writes its state to disk in the same transaction as the events that moved it on. So no
/// event leaves under a key that could be used again, and none is stored while its key remains.
pub trait Cipher: Send + Sync + 'static {
    /// The `encryption` of its events. It must begin with `kith-`.
    fn name(&self) -> &'static str;

    /// Waits for sole use of the keys that are shared with an agent, if there are any.
    fn lock(&self, agent: AgentId) -> Option<BoxFuture<'static, Box<dyn Keys>>>;

    /// Is told of new events that it could not open, and says whether it has asked for them again.
    /// If so they are refused, and if not they wait at their sender.
    fn lost(&self, sender: AgentId, events: Vec<EventId>) -> BoxFuture<'_, bool>;
}

/// A copy of a [`Cipher`]'s state for one agent. It is given up on drop, unless it has been kept.
pub trait Keys: Send {
    /// Whether an event of this kind is to be encrypted with them. If not, it is sealed as usual.
    fn covers(&self, kind: &Kind) -> bool;

    /// Makes an event's `payload` field.
    fn encrypt(&mut self, associated_data: &[u8], text: &[u8]) -> Result<Value, Error>;

    /// Undoes that. If it cannot, nothing changes.
    fn decrypt(&mut self, associated_data: &[u8], payload: &Value) -> Option<Vec<u8>>;

    /// The records that hold this copy.
    fn changes(&self) -> Changes;

    /// Makes this copy the state in force.
    fn keep(&mut self);
}

impl Node {
    /// Has [`send`](Self::send) and the inbox use a cipher, in place of any other. Until there is one,
    /// events that need one wait at their senders.
    pub fn use_cipher(&self, cipher: impl Cipher) {
        *self.context.mail.cipher.write() = Some(Arc::new(cipher));
    }

    /// Waits until [`send`](Self::send) has written every state of the cipher that it has kept.
    ///
    /// A cipher that writes a state itself calls this first, under its lock, or an older one could
    /// overwrite it.
    pub async fn flush_cipher(&self) {
        flush(&self.context).await;
    }
}

async fn flush(context: &Context) {
    drop(context.mail.unwritten.write().await);
}

/// The cipher's name and keys, if it is to encrypt such an event.
pub(super) async fn for_sending(
    context: &Context,
    to: AgentId,
    kind: &Kind,
) -> Option<(&'static str, Box<dyn Keys>)> {
    let cipher = context.mail.cipher.read().clone()?;
    Some((cipher.name(), cipher.lock(to)?.await)).filter(|(_, keys)| keys.covers(kind))
}

/// Opens one sender's run of events, and takes the cipher's lock only if one of them needs it.
pub(super) struct Opener<'a> {
    context: &'a Context,
    sender: AgentId,
    keys: Option<Box<dyn Keys>>,
    lost: Vec<EventId>,
}

impl<'a> Opener<'a> {
    pub(super) fn new(context: &'a Context, sender: AgentId) -> Self {
        Self { context, sender, keys: None, lost: Vec::new() }
    }

    pub(super) async fn open(&mut self, event: &VerifiedEvent) -> Result<Payload, Unfit> {
        let (context, limits) = (self.context, self.context.config.limits.events());
        let Some(name) = event.kith_cipher() else {
            return event.open(&context.agent, &limits).map_err(Unfit::Refused);
        };
        let cipher = context.mail.cipher.read().clone();
        let cipher = cipher.ok_or_else(|| {
            Unfit::Early(Error::new(ErrorCode::EndpointUnavailable, "its channels are not running"))
        })?;
        if cipher.name() != name {
            let words = "this recipient does not take that `encryption`; it may need a later Kith";
            return Err(Unfit::Refused(Error::new(ErrorCode::FieldInvalidEnum, words)));
        }
        if let Some(locking) = self.keys.is_none().then(|| cipher.lock(self.sender)).flatten() {
            self.keys = Some(locking.await);
            flush(context).await;
        }
        let decrypt = |associated_data: &[u8], payload: &Value| {
            self.keys.as_mut().and_then(|keys| keys.decrypt(associated_data, payload)).ok_or_else(|| {
                self.lost.push(event.id());
                let words = "the recipient has lost the channel's keys; the event goes again by itself, under a new id";
                Error::new(ErrorCode::KeyUnknown, words)
            })
        };
        event.open_with(&limits, decrypt).map_err(Unfit::Refused)
    }

    pub(super) fn changes(&self) -> Changes {
        self.keys.as_ref().map(|keys| keys.changes()).unwrap_or_default()
    }

    /// If not all were stored, their keys must still be there when the rest come again.
    ///
    /// Says whether those that could not be opened may be refused.
    pub(super) async fn finish(self, were_all_stored: bool) -> bool {
        let Self { context, sender, keys, lost } = self;
        keys.filter(|_| were_all_stored).into_iter().for_each(|mut keys| keys.keep());
        let Some(cipher) = context.mail.cipher.read().clone().filter(|_| !lost.is_empty()) else {
            return true;
        };
        // The key of one that has come before is gone, as it should be.
        let arrived = context.store.have_arrived(lost.clone()).await;
        let Some(arrived) = context.warnings.check_store(arrived) else { return false };
        let new = lost.into_iter().zip(arrived).filter(|(_, has_arrived)| !has_arrived);
        let new = Vec::from_iter(new.map(|(id, _)| id));
        new.is_empty() || cipher.lost(sender, new).await
    }
}
