//! One connection's life: the handshake, the token, readiness, and then [`Live`].

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use kith_node::UnixTime;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::Hub;
use crate::events::{EVENT_CONFIG, EventConfig, EventType};
use crate::frame::{self, Incoming, Invocation};
use crate::token::User;
use crate::wire::{End, Wire};

mod live;
mod running;

use live::Live;
use running::Running;

const AUTHENTICATE: &str = "AuthenticateAsync";
const READY: &str = "ReadyAsync";
const EXECUTE: &str = "ExecuteCommandAsync";
const DISCONNECT: &str = "DisconnectAsync";
/// The wall clock may jump, or the machine sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(15);

struct Session {
    hub: Hub,
    id: Uuid,
    wire: Wire,
    has_shaken_hands: bool,
    /// A client that never has may stay silent for ever.
    has_pinged: bool,
    running: Running,
}

pub(crate) async fn serve(hub: Hub, id: Uuid, wire: Wire) {
    let node = hub.0.node.clone();
    let running = Running::default();
    let mut session =
        Session { hub, id, wire, has_shaken_hands: false, has_pinged: false, running };
    let end = tokio::select! {
        biased;
        () = node.stopping() => End::Interrupted("the daemon is stopping".to_owned()),
        Err(end) = session.run() => end,
    };
    session.close(end).await;
}

impl Session {
    async fn run(&mut self) -> Result<Infallible, End> {
        let time_limit = Duration::from_secs(self.hub.0.config.ready_secs.get().into());
        let late = |method| End::Refused(format!("{method} was not called within {time_limit:?}"));
        let user =
            timeout(time_limit, self.authenticate()).await.map_err(|_| late(AUTHENTICATE))??;
        let ends = user.exp;
        let rest = async {
            let (call, wanted) =
                timeout(time_limit, self.ready(&user)).await.map_err(|_| late(READY))??;
            Live::begin(self, user, wanted, &call).await?.run().await
        };
        tokio::select! {
            biased;
            () = wait_until(ends) => Err(expired()),
            end = rest => end,
        }
    }

    async fn authenticate(&mut self) -> Result<Arc<User>, End> {
        frame::check_handshake(&self.wire.receive().await?)?;
        self.wire.records.handshake(None);
        self.has_shaken_hands = true;

        let call = self.expect(AUTHENTICATE).await?;
        let token = match &call.arguments[..] {
            [token] => serde_json::from_str::<String>(token.get()).ok(),
            _ => None,
        };
        let token = token
            .ok_or_else(|| self.refuse(&call, "AuthenticateAsync takes a token, as a string"))?;
        let hub = self.hub.clone();
        let verifying = tokio::task::spawn_blocking(move || hub.0.tokens.verify(&token));
        let user = verifying.await.map_err(|_| End::Gone)?.map_err(|error| {
            let advice = "`kith xslap token` makes one";
            self.refuse(&call, &format!("the token is refused: {}. {advice}", error.cause()))
        })?;
        self.wire.records.complete(&call, &user).invoke(EVENT_CONFIG, &EventConfig::new(&user));
        self.wire.admit();
        Ok(Arc::new(user))
    }

    /// Gives the call, and the event types that it asks for.
    async fn ready(&mut self, user: &User) -> Result<(Invocation, BTreeSet<EventType>), End> {
        let call = self.expect(READY).await?;
        let open = EventType::open_to(user);
        let wanted = match &call.arguments[..] {
            [] => Some(open),
            [some] => serde_json::from_str::<BTreeSet<_>>(some.get())
                .ok()
                .filter(|it| it.is_subset(&open)),
            _ => None,
        };
        let words = "ReadyAsync takes nothing, or a list of the event types in ReceiveEventConfig";
        let wanted = wanted.ok_or_else(|| self.refuse(&call, words))?;
        Ok((call, wanted))
    }

    /// Waits for the call that comes next in the lifecycle.
    async fn expect(&mut self, method: &str) -> Result<Invocation, End> {
        loop {
            self.wire.flush().await?;
            let message = Incoming::read(&self.wire.receive().await?)?;
            if let Some(call) = self.sort(message, method)? {
                return Ok(call);
            }
        }
    }

    /// Gives a call of the one method that is in order now, and deals with anything else.
    fn sort(&mut self, message: Incoming, method: &str) -> Result<Option<Invocation>, End> {
        let call = match message {
            Incoming::Invocation(call) => call,
            Incoming::Ping => {
                self.has_pinged = true;
                return Ok(None);
            }
            Incoming::Cancel => return Ok(None),
            Incoming::Close => return Err(End::Gone),
        };
        let records = &mut self.wire.records;
        match &*call.target {
            _ if call.is_streamed => {
                records.fail(&call, "no method of this hub takes or gives a stream")
            }
            target if target == method => return Ok(Some(call)),
            DISCONNECT => {
                let result = Disconnected { status: "success", timestamp: UnixTime::now() };
                records.complete(&call, &result);
                return Err(End::Asked);
            }
            target @ (AUTHENTICATE | READY | EXECUTE) => {
                let words = format!("{target} is out of order: {method} is due");
                return Err(self.refuse(&call, &words));
            }
            _ => records.fail(
                &call,
                &format!("the methods are {AUTHENTICATE}, {READY}, {EXECUTE} and {DISCONNECT}"),
            ),
        };
        Ok(None)
    }

    /// Fails a call, and gives the same reason for ending the session.
    fn refuse(&mut self, call: &Invocation, reason: &str) -> End {
        self.wire.records.fail(call, reason);
        End::Refused(reason.to_owned())
    }

    async fn close(mut self, end: End) {
        self.running.cut_short(&mut self.wire.records);
        let records = &mut self.wire.records;
        match &end {
            End::Gone => {}
            End::Refused(reason) | End::Interrupted(reason) if !self.has_shaken_hands => {
                records.handshake(Some(reason));
            }
            End::Asked => _ = records.close(None, false),
            End::Refused(reason) => _ = records.close(Some(reason), false),
            End::Interrupted(reason) => _ = records.close(Some(reason), true),
        }
        self.wire.close().await;
        self.hub.0.rate.retain_recent();
    }
}

#[derive(serde::Serialize)]
struct Disconnected {
    status: &'static str,
    timestamp: UnixTime,
}

async fn wait_until(time: UnixTime) {
    while UnixTime::now() < time {
        sleep(time.since(UnixTime::now()).min(LONGEST_SLEEP)).await;
    }
}

fn expired() -> End {
    End::Refused("the token has expired; connect again with a new one".to_owned())
}
