//! Bringing the groups of a restored backup up to date.
//!
//! Until the restore is confirmed, the node asks each member for its list. It does so in a live call,
//! since an event would wait behind the mail that the backup had for that member. For members that stay
//! away, it also sends its own list as an event, which one that has a newer list answers with that.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use kith_node::{AgentId, CorrelationId, Kind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::messages::{Fetch, Text, Update};
use super::record::{Backup, Record};
use super::{GroupError, GroupId, Groups, State};
use crate::protocol::{Message, Origin, machines_of};
use crate::table::Table;
use crate::{Result, retry};

const FETCH_TIME: Duration = Duration::from_secs(3);
const MAX_FETCHES: usize = 64;
/// How long a confirmation waits for all the members together.
const REVIEW_TIME: Duration = Duration::from_secs(10);

/// What has been learnt of a group since it was restored from a backup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RestoredGroup")]
#[non_exhaustive]
pub struct Restored {
    /// The group's id.
    pub group_id: GroupId,
    /// What its creator calls the group.
    pub name: String,
    /// The backup's members that are no longer in it.
    pub removed: BTreeSet<AgentId>,
    /// The members that have not given their list. Any of them may know of a later removal.
    pub unanswered: BTreeSet<AgentId>,
}

impl Groups {
    /// The groups that came from a backup, while its restore waits to be confirmed.
    pub async fn restored(&self) -> Result<Vec<Restored>> {
        if !self.0.node.restore().is_pending() {
            return Ok(Vec::new());
        }
        let describe = |Record { group, history, .. }| {
            let Backup { members, answered } = history.backup?;
            let mut unanswered = &group.members - &answered;
            unanswered.retain(|it| *it != self.own() && group.state == State::Member);
            let removed = &members - &group.members;
            Some(Restored { group_id: group.group_id, name: group.name, removed, unanswered })
        };
        Ok(self.0.all().await?.into_iter().filter_map(describe).collect())
    }

    /// Asks the members that have not answered once more, cancels the messages that are queued for
    /// those who have been removed, and gives the [restored](Self::restored) groups.
    ///
    /// Call it before any of a backup's mail is released.
    pub async fn review_restored(&self) -> Result<Vec<Restored>> {
        let _ = timeout(REVIEW_TIME, self.fetch_lists()).await;
        let groups = self.restored().await?;
        let outbox = self.0.node.outbox();
        for Restored { group_id, removed, .. } in &groups {
            let Ok(about) = group_id.to_string().parse::<CorrelationId>() else { continue };
            for agent in removed {
                outbox.cancel_about(*agent, Kind::new(Text::KIND), about.clone()).await?;
            }
        }
        Ok(groups)
    }

    /// Marks every group as restored, and sends its list to those who may know better.
    pub(super) async fn mark_restored(&self) -> Result<()> {
        let node = &self.0.node;
        for Record { group, .. } in self.0.all().await? {
            let mut record = self.0.edit(group.group_id).await?;
            if group.creator == self.own() {
                record.may_be_stale = true;
                record.events = record.share_list(node, &group.members)?;
            } else if record.view(node).state == State::Member {
                record.is_passed_on = false;
                record.events = record.share_list(node, [&group.creator])?;
            }
            record.history.backup =
                Some(Backup { members: group.members, answered: BTreeSet::new() });
            record.commit().await?;
        }
        Ok(())
    }

    /// Refuses to act on a list that came from a backup, until the restore is confirmed.
    pub(super) fn check_confirmed(&self, record: &Record) -> Result<(), GroupError> {
        let is_unconfirmed = record.history.backup.is_some() && self.0.node.restore().is_pending();
        if is_unconfirmed { Err(GroupError::RestoreUnconfirmed) } else { Ok(()) }
    }

    pub(super) async fn fetch_until_confirmed(self) {
        while self.0.node.restore().is_pending() {
            // A newer list may bring more members to ask.
            let changed = self.0.changed();
            retry::until_done(|| self.fetch_lists()).await;
            changed.await;
        }
    }

    /// Gives a member the list that is in force here.
    pub(super) async fn on_fetch(&self, from: Origin, fetch: Fetch) -> Result<Update> {
        let record = self.0.find(fetch.group_id).await?;
        let record = record.filter(|it| it.shares_list_with(&self.0.node, from.agent));
        Ok(record.ok_or(Table::<Record>::NOT_FOUND)?.update())
    }

    /// Asks each member that has not answered, and fails unless they all do.
    async fn fetch_lists(&self) -> Result<(), GroupError> {
        let mut wanted = Vec::new();
        for group in self.restored().await? {
            wanted.extend(group.unanswered.iter().map(|member| (group.group_id, *member)));
        }
        // Those that are linked go first, so that they do not wait for those that are away.
        wanted.sort_by_cached_key(|(_, member)| machines_of(&self.0.node, *member).is_empty());
        let fetch = |(id, member): (GroupId, AgentId)| async move {
            self.fetch_list(id, member).await.inspect_err(|error| {
                tracing::debug!("{} gave no list of a group's members: {error}", member.short());
            })
        };
        let fetches = stream::iter(wanted).map(fetch).buffer_unordered(MAX_FETCHES);
        fetches.collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn fetch_list(&self, group_id: GroupId, member: AgentId) -> Result<(), GroupError> {
        let node = &self.0.node;
        let answer = node.call(Fetch { group_id }.call(member, FETCH_TIME)?).await?;
        let Update { membership, .. } = answer.payload.decode()?;
        let machines = machines_of(node, member);
        let machine = machines.first().copied().filter(|_| machines.len() == 1);
        self.take_list(member, machine, Update { group_id, membership }).await?;

        let note = |record: &mut Record| {
            record.history.backup.iter_mut().for_each(|backup| _ = backup.answered.insert(member));
        };
        Ok(self.0.update(group_id, note).await?)
    }
}
