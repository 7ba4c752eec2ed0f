use kith_identity::{AgentId, VerifyingKey};
use kith_xprotocol::CompactEvent;
use prost::Message;

use crate::mail::{Codec, EventFrame, ReceiptFrame};

/// Reads `bytes` as a receipt's frame, and as an event's.
pub fn read_frame(bytes: &[u8], sender: &VerifyingKey<AgentId>) -> Option<CompactEvent> {
    let _ = ReceiptFrame::decode(bytes).map(|frame| frame.receipt().fate());
    Codec::default().decode(EventFrame::decode(bytes).ok()?, sender)
}

/// The frame that an event travels in.
pub fn write_frame(event: CompactEvent) -> Vec<u8> {
    Codec::default().encode(event).encode_to_vec()
}

/// Reads `bytes` as a frame between two members of a team, and gives the events in it.
pub fn read_team_frame(bytes: &[u8], sender: &VerifyingKey<AgentId>) -> Vec<CompactEvent> {
    crate::teams::read_frame(bytes, sender).into_iter().flatten().map(|it| it.event).collect()
}

/// A frame between two members of a team that has a request, and a reply with an event in it.
pub fn write_team_frame(event: CompactEvent) -> Vec<u8> {
    crate::teams::write_frame(event)
}
