//! Bringing the groups of a restored backup up to date.
//!
//! Until the restore is confirmed, the node asks each member for its list. It does so in a live call,
//! since a letter would wait behind the mail that the backup had for that member. For members that stay
//! away, it also sends its own list by letter, which one that has a newer list answers with that.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use kith_node::{AgentId, Call, CorrelationId, Kind, Payload};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::record::{Backup, Fetch, Record, Said, Update};
use super::{GroupId, Groups, State};
use crate::Error;
use crate::ledger::{Ledger, out_of_turn};
use crate::notice::Notice;
use crate::notice::machines_of;

pub(super) const RESTORES: &str = "xp.groups.restores";
const FETCH_TIME: Duration = Duration::from_secs(3);
const MAX_FETCHES: usize = 64;
/// How long a confirmation waits for all the members together.
const REVIEW_TIME: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What has been learnt of a group since it was restored from a backup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RestoredGroup")]
#[non_exhaustive]
pub struct Restored {
    /// The group's id.
    pub group_id: GroupId,
    /// What its creator calls it.
    pub name: String,
    /// The backup's members that are no longer in it.
    pub removed: BTreeSet<AgentId>,
    /// The members that have not given their list. Any of them may know of a later removal.
    pub unanswered: BTreeSet<AgentId>,
}

impl Groups {
    /// The groups that came from a backup, while its restore waits to be confirmed.
    pub async fn restored(&self) -> Result<Vec<Restored>, Error> {
        if !self.0.node().restore().is_pending() {
            return Ok(Vec::new());
        }
        let describe = |Record { group, backup, .. }| {
            let Backup { members, answered } = backup?;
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
    pub async fn review_restored(&self) -> Result<Vec<Restored>, Error> {
        let _ = timeout(REVIEW_TIME, self.fetch_lists()).await;
        let groups = self.restored().await?;
        let outbox = self.0.node().outbox();
        for Restored { group_id, removed, .. } in &groups {
            let Ok(about) = group_id.to_string().parse::<CorrelationId>() else { continue };
            for agent in removed {
                outbox.cancel_about(*agent, Kind::new(Said::KIND), about.clone()).await?;
            }
        }
        Ok(groups)
    }

    /// Marks every group as restored, and sends its list to those who may know better.
    pub(super) async fn mark_restored(&self) -> Result<(), Error> {
        let node = self.0.node();
        let mark = |record: &mut Record, letters: &mut Vec<_>| {
            let members = record.group.members.clone();
            record.backup = Some(Backup { members, answered: BTreeSet::new() });
            if record.group.creator == self.own() {
                record.may_be_stale = true;
                letters.extend(record.tell(&record.update(), node, &record.group.members)?);
            } else if record.view(node).state == State::Member {
                record.is_passed_on = false;
                letters.extend(record.tell(&record.update(), node, [&record.group.creator])?);
            }
            Ok(())
        };
        for Record { group, .. } in self.0.all().await? {
            self.0.change(group.group_id, mark).await?;
        }
        Ok(())
    }

    /// Refuses to act on a list that came from a backup, until the restore is confirmed.
    pub(super) fn check_confirmed(&self, record: &Record) -> Result<(), Error> {
        if record.backup.is_some() && self.0.node().restore().is_pending() {
            return Err(out_of_turn(
                "the group came from a backup, and may list members that were removed since. \
                 Check `kith groups`, run `kith suspended confirm`, and try again",
            ));
        }
        Ok(())
    }

    pub(super) async fn fetch_until_confirmed(self) {
        let mut pause = FIRST_PAUSE;
        while self.0.node().restore().is_pending() {
            self.fetch_lists().await;
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Gives a member the list that is in force here.
    pub(super) async fn on_fetch(&self, sender: AgentId, fetch: Fetch) -> Result<Update, Error> {
        let record = self.0.find(fetch.group_id).await?;
        let record = record.filter(|it| it.shares_list_with(self.0.node(), sender));
        Ok(record.ok_or_else(Ledger::<Record>::missing)?.update())
    }

    async fn fetch_lists(&self) {
        let mut wanted = Vec::new();
        for group in self.restored().await.unwrap_or_default() {
            wanted.extend(group.unanswered.iter().map(|member| (group.group_id, *member)));
        }
        // Those that are linked go first, so that they do not wait for those that are away.
        wanted.sort_by_cached_key(|(_, member)| machines_of(self.0.node(), *member).is_empty());
        let fetch = |(id, member): (GroupId, AgentId)| async move {
            if let Err(error) = self.fetch_list(id, member).await {
                tracing::debug!("{} gave no list of a group's members: {error}", member.short());
            }
        };
        stream::iter(wanted).for_each_concurrent(MAX_FETCHES, fetch).await;
    }

    async fn fetch_list(&self, group_id: GroupId, member: AgentId) -> Result<(), Error> {
        let node = self.0.node();
        let mut call =
            Call::new(member, Kind::new(Fetch::KIND), Payload::new(&Fetch { group_id })?);
        call.timeout = FETCH_TIME;
        call.retries = 0;
        let Update { membership, .. } = node.call(call).await?.payload.decode()?;
        let machines = machines_of(node, member);
        let machine = machines.first().copied().filter(|_| machines.len() == 1);
        self.on_update(member, machine, Update { group_id, membership }).await?;

        let note = |record: &mut Record, _: &mut _| {
            if let Some(backup) = &mut record.backup {
                backup.answered.insert(member);
            }
            Ok(())
        };
        self.0.change_if_present(group_id, note).await
    }
}
