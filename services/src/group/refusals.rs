//! Lists among the node's failures what a member has answered with an error.

use kith_node::{ErrorCode, Kind, XpError};

use super::Groups;
use super::messages::{Text, Update};
use super::record::Record;
use crate::Result;
use crate::protocol::Message;
use crate::refusal::Refusal;

impl Groups {
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let mut failure = None;
        let count = |record: &mut Record| {
            failure = self.explain(record, refusal).filter(|_| record.count_refusal(refusal.by));
        };
        refusal.apply(&self.0, count).await?;
        let Some((kind, words)) = failure else { return Ok(()) };
        let error = XpError::new(refusal.error.code(), words);
        Ok(self.0.node.outbox().note_unsent(refusal.by, Kind::new(kind), error).await?)
    }

    /// The kind of event that was refused, and why, unless nothing was lost by it.
    fn explain(
        &self,
        Record { group, .. }: &Record,
        Refusal { by, error, .. }: &Refusal,
    ) -> Option<(&'static str, String)> {
        let cause = match error.code() {
            ErrorCode::KeyUnknown | ErrorCode::EntityNotFound => {
                // A member passes a list on only for its message's sake, which is answered apart.
                let words = format!(
                    "it did not take the list of members of the group {}: {}",
                    group.name,
                    error.message()
                );
                return (group.creator == self.own()).then_some((Update::KIND, words));
            }
            ErrorCode::AuthorizationInsufficient if *by == group.creator => {
                "it is the creator, and does not have the group, or you as a member of it. If it \
                 has lost the group, as by restoring an older backup, it has to make a new one"
            }
            ErrorCode::AuthorizationInsufficient => {
                "it does not have the group, or you as a member of it"
            }
            _ => error.message(),
        };
        Some((Text::KIND, format!("it refused a message to the group {}: {cause}", group.name)))
    }
}
