//! What an envelope holds: events or receipts, and the machine's word that they come from it.

use std::time::Duration;

use bytes::Bytes;
use kith_discovery::Announcement;
use kith_identity::{MachineId, Purpose, UnixTime, VerifyingKey};
use kith_store::Origin;
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::relay::{self, Envelope};
use kith_xprotocol::{
    Binary, CompactEvent, Draft, Error, EventId, Kind, Limits, Payload, RecipientKey, VerifiedEvent,
};
use prost::Message;

use super::Mailboxes;
use super::connection::Connection;
use crate::core::unavailable;
use crate::mail::channel::KeyFrame;
use crate::mail::wire::{Codec, EventFrame, Receipt, ReceiptFrame};

/// An envelope's times are rounded to this, so that they say less of the events inside.
const ROUNDING: Duration = Duration::from_secs(3600);

#[derive(Message)]
struct Signed {
    /// Kept as bytes, so that fields from later versions stay under the signature.
    #[prost(bytes = "bytes", tag = "1")]
    contents: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

#[derive(Message)]
struct Contents {
    #[prost(bytes = "bytes", tag = "1")]
    announcement: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    machine_key: Vec<u8>,
    #[prost(message, repeated, tag = "3")]
    events: Vec<EventFrame>,
    #[prost(bytes = "vec", tag = "4")]
    follows: Vec<u8>,
    #[prost(uint64, tag = "5")]
    follows_until: u64,
    #[prost(message, repeated, tag = "6")]
    receipts: Vec<ReceiptFrame>,
    #[prost(bytes = "vec", repeated, tag = "7")]
    blobs: Vec<Vec<u8>>,
    #[prost(bool, tag = "8")]
    has_gap: bool,
    #[prost(fixed64, optional, tag = "9")]
    lost_chain: Option<u64>,
}

#[derive(Default)]
pub(super) struct Parcel {
    pub(super) events: Vec<(CompactEvent, Option<KeyFrame>)>,
    /// The event that comes before these, if it had no receipt yet, and its expiry.
    pub(super) follows: Option<(EventId, UnixTime)>,
    pub(super) receipts: Vec<(EventId, Receipt)>,
    /// The blobs that have been received.
    pub(super) blobs: Vec<BlobHash>,
    /// Whether the holder has lost an event that later ones wait for.
    pub(super) has_gap: bool,
    /// A chain that the recipient has lost, or 0 for a prekey. It has removed a parcel for that.
    pub(super) lost_chain: Option<u64>,
}

impl Parcel {
    /// Signs it with the machine's key, and gives the payload of its envelope.
    pub(super) fn pack(self, mailboxes: &Mailboxes) -> Result<Payload, Error> {
        let announcements = mailboxes.mesh.announcer.current();
        let own = announcements.first().ok_or_else(|| unavailable("the node is starting"))?;
        let mut codec = Codec::default();
        let events = self.events.into_iter().map(|(event, key)| codec.encode_with(event, key));
        let receipts = self.receipts.iter().map(|(id, receipt)| ReceiptFrame::new(*id, receipt));
        let contents = Contents {
            announcement: own.encoded().clone(),
            machine_key: mailboxes.core.machine.verifying_key().as_bytes().into(),
            events: events.collect(),
            follows: self.follows.map(|(id, _)| id.as_ref().into()).unwrap_or_default(),
            blobs: self.blobs.iter().map(|hash| hash.0.into()).collect(),
            has_gap: self.has_gap,
            lost_chain: self.lost_chain,
            follows_until: self.follows.map_or(0, |(_, expires)| expires.as_secs()),
            receipts: receipts.collect(),
        };
        let contents = contents.encode_to_vec();
        let signature = mailboxes.core.machine.sign(Purpose::Parcel, &contents).into();
        let signed = Signed { contents: contents.into(), signature };
        Payload::new(&Envelope { parcel: Binary(signed.encode_to_vec()) })
    }

    /// Opens an envelope, and checks who made the parcel. The events in it are still to be checked.
    ///
    /// The announcement may be old. That is enough for events, which the agent has signed too, but
    /// not for receipts.
    pub(super) fn unpack(
        mailboxes: &Mailboxes,
        connection: &Connection,
        envelope: &VerifiedEvent,
    ) -> Option<(Self, Origin, Announcement)> {
        let Envelope { parcel } = envelope.open(connection.key(), &LIMITS).ok()?.decode().ok()?;
        let signed = Signed::decode(Bytes::from(parcel.0)).ok()?;
        let contents = Contents::decode(signed.contents.clone()).ok()?;
        let machine = VerifyingKey::<MachineId>::from_bytes(&contents.machine_key).ok()?;
        machine.verify(Purpose::Parcel, &signed.contents, &signed.signature).ok()?;
        let announcement = mailboxes.mesh.verify(&contents.announcement).ok()?;
        let (agent, _) = announcement.binding().filter(|(_, bound)| *bound == machine.id())?;

        let mut codec = Codec::default();
        let events = contents.events.into_iter().map(|mut frame| {
            let key = frame.key.take();
            Some((codec.decode(frame, agent.verifying_key())?, key))
        });
        let receipt = |frame: &ReceiptFrame| Some((frame.id[..].try_into().ok()?, frame.receipt()));
        let follows = contents.follows[..].try_into().ok();
        let blobs = contents.blobs.iter().filter_map(|hash| hash[..].try_into().ok());
        let parcel = Self {
            events: events.collect::<Option<_>>()?,
            follows: follows.map(|id| (id, UnixTime::from_secs(contents.follows_until))),
            receipts: contents.receipts.iter().map(receipt).collect::<Option<_>>()?,
            has_gap: contents.has_gap,
            lost_chain: contents.lost_chain,
            blobs: blobs.map(BlobHash).collect(),
        };
        Some((parcel, Origin { sender: agent.id(), machine: machine.id() }, announcement))
    }
}

/// Seals a packed parcel, and signs the envelope with the connection's key.
pub(super) fn envelope(
    connection: &Connection,
    parcel: Payload,
    to: &RecipientKey,
    expires: UnixTime,
) -> Result<CompactEvent, Error> {
    let floor = |time: UnixTime| {
        UnixTime::from_secs(time.as_secs() / ROUNDING.as_secs() * ROUNDING.as_secs())
    };
    let now = floor(connection.core.now());
    let mut draft = Draft::new(Kind::new(relay::ENVELOPE), parcel, now, floor(expires) + ROUNDING);
    draft.reply_key = Some(connection.own.clone());
    Ok(connection.sign(draft.seal_as(connection.own.address(), to, &LIMITS)?))
}

/// The limits on an envelope. They are the same for every node, whatever events it takes, since one
/// that it could not open it could not refuse either.
pub(super) const LIMITS: Limits = Limits::new(1024 * 1024, 116).enclosing();
