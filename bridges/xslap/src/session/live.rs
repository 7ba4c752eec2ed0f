//! A session that has its state: updates go out, and commands come in.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::OptionFuture;
use futures::stream::{self, BoxStream};
use kith_node::{
    AgentId, InboxReader, MachineId, Messages, Received, StoreError, UnixTime, XpError,
};
use kith_ops::InboxItem;
use serde::Serialize;
use tokio::sync::broadcast::error::TryRecvError;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::{EXECUTE, Session, expired};
use crate::events::{EventType, FULL_STATE, RECEIPT, RESPONSE, TopicItem};
use crate::execution::{Accepted, Caller, Execution};
use crate::frame::{Incoming, Invocation};
use crate::state::{Snapshot, Subscription, Update};
use crate::token::User;
use crate::wire::End;

/// SignalR's own defaults are to ping every 15 s, and to give up after 30.
const PING: Duration = Duration::from_secs(15);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const INBOX_PAGE: usize = 100;
/// Updates that are waiting go out together, up to about this many bytes.
const BATCH: usize = 32 * 1024;

pub(super) struct Live<'a> {
    session: &'a mut Session,
    user: Arc<User>,
    wanted: BTreeSet<EventType>,
    subscription: Subscription,
    /// As a stream, so that a read of the disk is not begun again whenever something else happens.
    inbox: BoxStream<'static, Result<Vec<Received>, StoreError>>,
    topics: Option<Messages>,
    last_heard: Instant,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct FullState<'a> {
    connection_id: Uuid,
    user: &'a User,
    agent: Agent,
    /// The `seq` after which `ReceiveInboxEvent` begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    inbox_end: Option<u64>,
    #[serde(flatten)]
    snapshot: Snapshot,
    timestamp: UnixTime,
}

#[derive(Serialize)]
struct Agent {
    agent_id: AgentId,
    machine_id: MachineId,
}

impl<'a> Live<'a> {
    pub(super) async fn begin(
        session: &'a mut Session,
        user: Arc<User>,
        wanted: BTreeSet<EventType>,
        ready: &Invocation,
    ) -> Result<Self, End> {
        let node = &session.hub.0.node;
        let inbox_end = wanted.contains(&EventType::Inbox).then(|| node.received().end());
        let inbox_end = OptionFuture::from(inbox_end).await.transpose().map_err(failed)?;
        let topics = wanted.contains(&EventType::Topics).then(|| node.topics().messages());
        let topics = OptionFuture::from(topics).await.and_then(Result::ok);
        let (snapshot, subscription) =
            session.hub.state().join(session.id, &user).await.map_err(failed)?;

        let agent = Agent { agent_id: node.agent_id(), machine_id: node.machine_id() };
        let connection_id = session.id;
        let timestamp = UnixTime::now();
        let full_state =
            FullState { connection_id, user: &user, agent, inbox_end, snapshot, timestamp };
        session.wire.records.invoke(FULL_STATE, &full_state).complete(ready, &());
        let inbox =
            inbox_end.map_or_else(|| stream::pending().boxed(), |after| pages(node.inbox(after)));
        Ok(Self { session, user, wanted, subscription, inbox, topics, last_heard: Instant::now() })
    }

    pub(super) async fn run(mut self) -> Result<Infallible, End> {
        let mut pings = interval_at(Instant::now() + PING, PING);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.session.wire.flush().await?;
            tokio::select! {
                update = self.subscription.updates.recv() => {
                    self.pass_on(&*update.map_err(|_| behind())?);
                    self.catch_up(BATCH)?;
                }
                Some(response) = self.session.running.next() => {
                    // A client has a command's change before it has its response.
                    self.catch_up(usize::MAX)?;
                    self.session.wire.records.invoke(RESPONSE, &response);
                }
                record = self.session.wire.receive() => self.hear(Incoming::read(&record?)?)?,
                _ = pings.tick() => self.ping()?,
                Some(page) = self.inbox.next() => for received in page.map_err(failed)? {
                    let event = InboxItem::without_original(&self.session.hub.0.node, received);
                    self.session.wire.records.invoke(EventType::Inbox.name(), &event);
                },
                Some(Some(event)) = OptionFuture::from(self.topics.as_mut().map(Messages::next)) => {
                    if let Some(item) = TopicItem::new(&self.session.hub.0.node, event) {
                        self.session.wire.records.invoke(EventType::Topics.name(), &item);
                    }
                }
            }
            if self.user.exp <= UnixTime::now() {
                return Err(expired());
            }
        }
    }

    fn pass_on(&mut self, update: &Update) {
        if self.wanted.contains(&update.event_type) {
            self.session.wire.records.append(&update.record);
        }
    }

    /// Passes on the updates that are waiting, until there are about `bytes` to send.
    fn catch_up(&mut self, bytes: usize) -> Result<(), End> {
        while self.session.wire.records.len() < bytes {
            match self.subscription.updates.try_recv() {
                Ok(update) => self.pass_on(&update),
                Err(TryRecvError::Lagged(_)) => return Err(behind()),
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn ping(&mut self) -> Result<(), End> {
        if self.session.has_pinged && self.last_heard.elapsed() > IDLE_TIMEOUT {
            let words = format!("the client has sent no ping for {IDLE_TIMEOUT:?}");
            return Err(End::Interrupted(words));
        }
        self.session.wire.records.ping();
        Ok(())
    }

    fn hear(&mut self, message: Incoming) -> Result<(), End> {
        self.last_heard = Instant::now();
        if self.user.exp <= UnixTime::now() {
            return Err(expired());
        }
        self.session.sort(message, EXECUTE)?.map_or(Ok(()), |call| self.execute(&call))
    }

    fn execute(&mut self, call: &Invocation) -> Result<(), End> {
        let Session { hub, wire, running, .. } = &mut *self.session;
        let [argument] = &call.arguments[..] else {
            wire.records.fail(call, "ExecuteCommandAsync takes one argument, the command");
            return Ok(());
        };
        let (receipt, accepted) = Execution::read(argument, &self.user);
        wire.records.invoke(RECEIPT, &receipt).complete(call, &receipt);
        let execution = match accepted {
            Some(Accepted::Run(execution)) => *execution,
            Some(Accepted::Disconnect(ids)) => {
                wire.records.invoke(RESPONSE, &ids.finish(Ok(None), None));
                return Err(End::Asked);
            }
            None => return Ok(()),
        };
        match running.check_room().and_then(|()| execution.admit(hub, &self.user)) {
            Ok(()) => {
                let hub = hub.clone();
                let state = self.subscription.state.clone();
                let user = self.user.clone();
                let hears_proposals = self.wanted.contains(&EventType::Proposals);
                running.start(execution, Caller { hub, state, user, hears_proposals });
            }
            Err(error) => _ = wire.records.invoke(RESPONSE, &execution.ids.refuse(error)),
        }
        Ok(())
    }
}

fn behind() -> End {
    let words = "this session has fallen too far behind; connect again for the full state";
    End::Interrupted(words.to_owned())
}

fn failed(error: impl Into<XpError>) -> End {
    End::Interrupted(format!("the node cannot read its state: {}", error.into().cause()))
}

/// Each page is read in a task of its own. A session does not poll this while its client is slow, and
/// a read that was left half done would keep its place in the queue to the database.
fn pages(inbox: InboxReader) -> BoxStream<'static, Result<Vec<Received>, StoreError>> {
    let next = |mut inbox: InboxReader| async move {
        let reading = tokio::spawn(async move { (inbox.next_page(INBOX_PAGE).await, inbox) });
        AbortOnDropHandle::new(reading).await.ok()
    };
    stream::unfold(inbox, next).boxed()
}
