//! Writing to a team's rooms. Messages are read from the inbox and the history, like any others.

use std::sync::Arc;

use kith_teams::{Content, Name, Room, RoomMessage};
use kith_xprotocol::{Error, ErrorCode, EventId, LocalCause};

use super::team::Team;
use crate::core::Concern;
use crate::mail::Inbox;

impl Team {
    /// One of the team's rooms, or with no name its main one.
    pub fn room(&self, name: Option<Name>) -> Room {
        Room { team: self.name().clone(), name }
    }

    /// The main room, and then those that have had a message, latest first.
    pub async fn rooms(&self) -> Result<Vec<Room>, Error> {
        let others = self.core().store.rooms(self.id()).await?.into_iter().map(Some);
        Ok([None].into_iter().chain(others).map(|name| self.room(name)).collect())
    }

    /// Says something in a room, and gives the message's id. Its mentions are found from its text.
    ///
    /// Each other member gets it once in its inbox, after this agent's earlier messages. For a file,
    /// put in it the attachment of an [upload](crate::Files::upload).
    pub async fn say(self: &Arc<Self>, mut message: RoomMessage) -> Result<EventId, Error> {
        let roster = self.roster();
        message.find_mentions(&roster);
        let room = message.room.clone();
        let content = Content::Message(message);
        self.check_writer()?;
        content.check(&roster)?;
        if !self.parts.inbox.take_turn(Inbox::room_party(&room.correlation_id(self.id()))) {
            let words = format!(
                "this agent has answered in {room} limits.pair_turns times without a pause, which \
                 looks like a loop. If it is meant, run `kith resume '{room}'`"
            );
            self.core().warnings.raise(Concern::Pair, &words);
            return Err(
                Error::new(ErrorCode::RateLimitExceeded, words).caused_by(LocalCause::PairLimit)
            );
        }
        Ok(self.write(vec![content]).await?.remove(0))
    }

    /// Starts the count of turns in a room afresh, after `limits.pair_turns` has stopped them.
    pub fn resume(&self, room: &Room) {
        self.parts.inbox.resume(Inbox::room_party(&room.correlation_id(self.id())));
    }
}
