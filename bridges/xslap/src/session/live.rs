//! A session that has its state: updates go out, and commands come in.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_node::{AgentId, Inbox, MachineId, Messages, UnixTime, XpError};
use serde::Serialize;
use tokio::sync::broadcast::error::TryRecvError;
use tokio::time::{Instant, interval_at};
use uuid::Uuid;

use super::{EXECUTE, Session, expired};
use crate::board::{Seat, Snapshot, Update};
use crate::command::Command;
use crate::events::{EventType, FULL_STATE, InboxEvent, RECEIPT, RESPONSE, TopicItem};
use crate::execution::Execution;
use crate::frame::{Incoming, Invocation};
use crate::token::User;
use crate::wire::End;

/// SignalR's own defaults are to ping every 15 s, and to give up after 30.
const PING: Duration = Duration::from_secs(15);
const SILENCE: Duration = Duration::from_secs(60);
const INBOX_PAGE: usize = 100;
/// Updates that are waiting go out together, up to about this many bytes.
const BATCH: usize = 32 * 1024;

pub(super) struct Live<'a> {
    session: &'a mut Session,
    user: Arc<User>,
    wanted: BTreeSet<EventType>,
    seat: Seat,
    inbox: Option<Inbox>,
    topics: Option<Messages>,
    /// A client that has never pinged may stay silent for ever.
    last_heard: Option<Instant>,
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
        let inbox_end =
            OptionFuture::from(wanted.contains(&EventType::Inbox).then(|| node.inbox_end()));
        let inbox_end = inbox_end.await.transpose().map_err(failed)?;
        let topics =
            OptionFuture::from(wanted.contains(&EventType::Topics).then(|| node.messages()));
        let topics = topics.await.and_then(Result::ok);
        let (snapshot, seat) = session.hub.board().join(session.id, &user).await.map_err(failed)?;

        let agent = Agent { agent_id: node.agent_id(), machine_id: node.machine_id() };
        let (connection_id, timestamp) = (session.id, UnixTime::now());
        let state = FullState { connection_id, user: &user, agent, inbox_end, snapshot, timestamp };
        session.wire.records.invoke(FULL_STATE, &state).complete(ready, &());
        let inbox = inbox_end.map(|after| node.inbox(after));
        Ok(Self { session, user, wanted, seat, inbox, topics, last_heard: None })
    }

    /// Updates come first, so that a client has a command's change before it has its response.
    pub(super) async fn run(mut self) -> Result<Infallible, End> {
        let mut pings = interval_at(Instant::now() + PING, PING);
        pings.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.session.wire.flush().await?;
            let page = self.inbox.as_mut().map(|inbox| inbox.next_page(INBOX_PAGE));
            tokio::select! {
                biased;
                update = self.seat.updates.recv() => self.pass_on(update.map_err(|_| behind())?)?,
                Some(response) = self.session.running.next() => {
                    self.session.wire.records.invoke(RESPONSE, &response);
                }
                record = self.session.wire.receive() => self.hear(Incoming::read(&record?)?)?,
                _ = pings.tick() => self.ping()?,
                Some(page) = OptionFuture::from(page) => for received in page.map_err(failed)? {
                    let event = InboxEvent::new(&self.session.hub.0.node, received);
                    self.session.wire.records.invoke(EventType::Inbox.name(), &event);
                },
                Some(Some(event)) = OptionFuture::from(self.topics.as_mut().map(Messages::next)) => {
                    if let Some(item) = TopicItem::new(event) {
                        self.session.wire.records.invoke(EventType::Topics.name(), &item);
                    }
                }
            }
            if self.user.exp <= UnixTime::now() {
                return Err(expired());
            }
        }
    }

    fn pass_on(&mut self, mut update: Arc<Update>) -> Result<(), End> {
        let records = &mut self.session.wire.records;
        loop {
            if self.wanted.contains(&update.event_type) {
                records.append(&update.record);
            }
            update = match (records.len() < BATCH).then(|| self.seat.updates.try_recv()) {
                Some(Ok(update)) => update,
                Some(Err(TryRecvError::Lagged(_))) => return Err(behind()),
                _ => return Ok(()),
            };
        }
    }

    fn ping(&mut self) -> Result<(), End> {
        if self.last_heard.is_some_and(|at| at.elapsed() > SILENCE) {
            return Err(End::Interrupted(format!("the client has sent no ping for {SILENCE:?}")));
        }
        self.session.wire.records.ping();
        Ok(())
    }

    fn hear(&mut self, message: Incoming) -> Result<(), End> {
        if self.last_heard.is_some() || matches!(message, Incoming::Ping) {
            self.last_heard = Some(Instant::now());
        }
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
        let (receipt, execution) = Execution::read(argument, &self.user);
        wire.records.invoke(RECEIPT, &receipt).complete(call, &receipt);
        let Some(execution) = execution else { return Ok(()) };
        let ticket = execution.ticket.clone();
        if let Command::Disconnect = execution.command {
            wire.records.invoke(RESPONSE, &ticket.finish(Ok(None), None));
            return Err(End::Asked);
        }
        match running.check_room().and_then(|()| execution.admit(hub, &self.user)) {
            Ok(()) => {
                let work = execution.run(hub.clone(), self.seat.board.clone(), self.user.clone());
                running.start(&hub.0.node, ticket, work);
            }
            Err(error) => _ = wire.records.invoke(RESPONSE, &ticket.refuse(error)),
        }
        Ok(())
    }
}

fn behind() -> End {
    End::Interrupted(
        "this session has fallen too far behind; connect again for the full state".to_owned(),
    )
}

fn failed(error: impl Into<XpError>) -> End {
    End::Interrupted(format!("the node cannot read its state: {}", error.into().cause()))
}
