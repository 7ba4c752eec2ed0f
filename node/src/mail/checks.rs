//! What every event must pass, whether it is for the inbox or is part of a call.

use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{
    Address, CompactEvent, Error, ErrorCode, Event, Header, Payload, VerifiedEvent, Verifier,
};

use crate::core::Core;

pub(crate) enum Unfit {
    /// An honest sender could have sent it.
    Refused(Error),
    /// It cannot be opened yet.
    Early(Error),
    Fault(Error),
}

/// Verifies and opens an event from `sender` to this agent that expired at most `grace` ago.
pub(crate) fn authenticate(
    core: &Core,
    sender: AgentId,
    verifier: &mut Verifier,
    event: CompactEvent,
    grace: Duration,
) -> Result<(VerifiedEvent, Payload), Unfit> {
    let event = verify(core, sender, verifier, event, grace)?;
    check_clock(core, event.header(), core.now()).map_err(Unfit::Refused)?;
    let payload = event.open(&core.agent, &core.limits().events()).map_err(Unfit::Refused)?;
    Ok((event, payload))
}

pub(super) fn verify(
    core: &Core,
    sender: AgentId,
    verifier: &mut Verifier,
    event: CompactEvent,
    grace: Duration,
) -> Result<VerifiedEvent, Unfit> {
    let limits = core.limits().events();
    let now = core.now();
    let event = Event::from_compact(event, &limits).map_err(|error| match error.code() {
        ErrorCode::FieldOutOfRange => Unfit::Refused(error),
        _ => Unfit::Fault(error),
    })?;
    if event.header().sender.id() != sender {
        return Err(Unfit::Fault(Error::new(ErrorCode::SignatureInvalid, "it is another agent's")));
    }
    let event = verifier.verify(event).map_err(Unfit::Fault)?;

    let header = event.header();
    // One that could have used post-quantum keys must have.
    let [hybrid, classical] = core.addresses();
    let is_classical = matches!(header.sender, Address::Classical(_));
    if header.recipient != Some(hybrid) && !(is_classical && header.recipient == Some(classical)) {
        let words = "the event is not for this agent";
        return Err(Unfit::Refused(Error::new(ErrorCode::KeyUnknown, words)));
    }
    header.check_expiry(now - grace).map_err(Unfit::Refused)?;
    Ok(event)
}

/// Refuses an event that is dated too far ahead.
pub(crate) fn check_clock(core: &Core, header: &Header, now: UnixTime) -> Result<(), Error> {
    if header.timestamp <= now + core.limits().clock_skew() {
        return Ok(());
    }
    let ahead = header.timestamp.since(now).as_secs();
    let reason = format!(
        "the event is dated {ahead} s ahead of the recipient's clock; set the clock that is wrong"
    );
    Err(Error::new(ErrorCode::FieldOutOfRange, reason))
}
