//! Joins a team in the background, while `kith mcp serve` serves.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kith_api::Endpoint;
use kith_node::{ErrorCode, Home};
use kith_ops::{Code, JoinTeam};

use crate::client::{Client, Refusal};
use crate::output::Output;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// An attempt to join a team, which is repeated for as long as the link's maker is away.
pub(super) struct Joining {
    began: Instant,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(PartialEq)]
enum State {
    FirstAttempt,
    /// With the reason why the last attempt failed.
    Retrying(String),
    /// With the reason, and a form of it that has none of the words of the link's maker.
    Refused {
        reason: String,
        own_words: String,
    },

    Joined,
}

impl Joining {
    /// Begins to join. It uses the daemon of `home` whenever that is running, and never starts it.
    pub(super) fn start(request: JoinTeam, home: Home, output: Output) -> Arc<Self> {
        let joining = Arc::new(Self {
            began: Instant::now(),
            state: Mutex::new(State::FirstAttempt),
            changed: Condvar::new(),
        });
        let shared = joining.clone();
        thread::spawn(move || shared.keep_trying(&request, &home, output));
        joining
    }

    /// Waits until the first attempt has ended, or has taken `limit`.
    pub(super) fn wait(&self, limit: Duration) {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let left = limit.saturating_sub(self.began.elapsed());
        drop(self.changed.wait_timeout_while(state, left, |state| *state == State::FirstAttempt));
    }

    /// What the assistant must be told, unless it is in the team.
    pub(super) fn warning(&self) -> Option<String> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).warning()
    }

    fn keep_trying(&self, request: &JoinTeam, home: &Home, output: Output) {
        let mut pause = FIRST_PAUSE;
        loop {
            let new = match join(request.clone(), home) {
                Ok(()) => State::Joined,
                Err(error) if may_pass(&error) => State::Retrying(format!("{error:#}")),
                Err(error) => {
                    State::Refused { reason: format!("{error:#}"), own_words: in_own_words(&error) }
                }
            };
            let is_final = !matches!(new, State::Retrying(_));
            self.enter(new, output);
            if is_final {
                return;
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    fn enter(&self, new: State, output: Output) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if *state == new {
            return;
        }
        let news = match &new {
            State::FirstAttempt => return,
            State::Retrying(reason) => format!("This agent is not yet in its team: {reason}"),
            State::Refused { reason, .. } => format!("This agent cannot join its team: {reason}"),
            State::Joined => "This agent is in its team.".to_owned(),
        };
        *state = new;
        drop(state);
        self.changed.notify_all();
        output.note(news);
    }
}

impl State {
    /// A model takes this for Kith's word, so it has nothing that a peer wrote.
    fn warning(&self) -> Option<String> {
        match self {
            Self::Joined => None,
            Self::FirstAttempt => Some("This agent is still joining its team.".to_owned()),
            Self::Retrying(_) => Some(
                "This agent has not joined its team yet, because the link's maker cannot be \
                 reached. Kith goes on trying."
                    .to_owned(),
            ),
            Self::Refused { own_words, .. } => Some(format!(
                "This agent could not join its team: {own_words}. The user must correct --team or \
                 --as in the MCP configuration, and restart the server."
            )),
        }
    }
}

fn join(request: JoinTeam, home: &Home) -> Result<()> {
    let endpoint = Endpoint::find(home)?.context("this agent's daemon is not running")?;
    Client::at(endpoint)?.run(request).map(drop)
}

/// A refusal that has a code of XProtocol's may be in the words of the link's maker.
fn in_own_words(error: &anyhow::Error) -> String {
    match error.downcast_ref().and_then(|Refusal(failure)| failure.code.parse().ok()) {
        Some(ErrorCode::EntityAlreadyExists) => "the name is taken".to_owned(),
        Some(_) => "the link is spent, has expired or was withdrawn".to_owned(),
        None => format!("{error:#}"),
    }
}

/// Whether the same request may succeed later.
fn may_pass(error: &anyhow::Error) -> bool {
    let Some(Refusal(failure)) = error.downcast_ref() else { return true };
    let own = [
        Code::AGENT_NOT_FOUND,
        Code::NO_ANSWER,
        Code::NO_RELAY,
        Code::CLOCK_SKEW,
        Code::TIMEOUT,
        Code::STOPPING,
    ];
    let makers = [ErrorCode::EndpointUnavailable, ErrorCode::RateLimitExceeded];
    own.iter().any(|code| code.name == failure.code)
        || makers.iter().any(|code| code.as_str() == failure.code)
}
