//! The daemon's REST API, from the outside.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kith_api::Endpoint;
use kith_api::routes::{Content, Events};
use kith_node::{AgentId, Home, watch_files};
use kith_ops::{Arguments, Failure, GetTeam, Operation, Resolve, Spec};
use reqwest::header::{CONNECTION, CONTENT_TYPE, UPGRADE};
use reqwest::{Body, Method, RequestBuilder, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::{runtime, time};

mod http;

pub(crate) use http::{Duplex, Writer};
use http::{Http, ResponseBody};

/// A daemon that was started on the line before has not yet claimed its home.
const LAUNCH_TIME: Duration = Duration::from_secs(1);
const START_TIME: Duration = Duration::from_secs(15);
const READ_BUFFER: usize = 64 * 1024;
const UNREADABLE: &str = "cannot read the daemon's reply";

type Reply = BufReader<ResponseBody>;

pub(crate) struct Client {
    endpoint: Endpoint,
    http: Arc<Http>,
}

impl Client {
    /// Finds the daemon of `home`. `start` is the command to suggest if there is none.
    pub(crate) fn connect(home: &Home, start: &str) -> Result<Self> {
        let began = Instant::now();
        let path = home.path().display();
        let mut watch = None;
        loop {
            if let Some(endpoint) = Endpoint::find(home)? {
                return Self::at(endpoint);
            }
            let is_in_use = home.is_in_use();
            let patience = if is_in_use { START_TIME } else { LAUNCH_TIME };
            let left = patience.saturating_sub(began.elapsed());
            if left.is_zero() {
                ensure!(is_in_use, "no daemon is running in {path}. Start one with `{start}`");
                bail!("a node is running in {path}, but it serves no API");
            }
            match watch.take() {
                // The daemon may have come up before the watch began, so look once more.
                None => watch = Some(watch_files(&[home.path().to_owned()])),
                Some(Ok(change)) => {
                    let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
                    let _ = runtime.block_on(async { time::timeout(left, change).await });
                }
                Some(Err(_)) => thread::sleep(left),
            }
        }
    }

    pub(crate) fn at(endpoint: Endpoint) -> Result<Self> {
        Ok(Self { http: Http::new(endpoint.address())?, endpoint })
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Has the daemon run an operation.
    pub(crate) fn run<O: Operation<Reply: DeserializeOwned>>(&self, op: O) -> Result<O::Reply> {
        self.run_as(op)
    }

    /// As [`run`](Self::run), for a reply that is read as another type than it was written as.
    pub(crate) fn run_as<T: DeserializeOwned>(&self, op: impl Operation) -> Result<T> {
        parse(self.send(op, None)?)
    }

    /// Sends all that `body` gives with an operation, without holding it in memory.
    pub(crate) fn upload<O: Operation<Reply: DeserializeOwned>>(
        &self,
        op: O,
        body: impl Read + Send + 'static,
    ) -> Result<O::Reply> {
        parse(self.send(op, Some(self.http.upload(body)))?)
    }

    /// A reply that is a file.
    pub(crate) fn download(&self, op: impl Operation<Reply = Content>) -> Result<Reply> {
        self.send(op, None)
    }

    /// The items of an event stream. The daemon ending it is an error, and the caller must stop there.
    pub(crate) fn follow<T: DeserializeOwned, O: Operation<Reply = Events<T>>>(
        &self,
        op: O,
    ) -> Result<impl Iterator<Item = Result<T>> + use<T, O>> {
        self.send(op, None).map(items)
    }

    /// The agent that a label or the start of an id stands for.
    pub(crate) fn resolve(&self, name: &str) -> Result<AgentId> {
        Ok(self.run(Resolve { name: name.to_owned() })?.agent_id)
    }

    /// As [`resolve`](Self::resolve), or with `@TEAM` all the members of a team.
    pub(crate) fn grantee(&self, name: &str) -> Result<AgentId> {
        match name.trim().strip_prefix('@') {
            Some(team) => Ok(self.run(GetTeam { team: team.to_owned() })?.team_id.party()),
            None => self.resolve(name),
        }
    }

    /// Asks the route at `path` to switch its connection to `protocol`.
    pub(crate) fn upgrade(&self, path: &str, protocol: &str) -> Result<Duplex> {
        let request = self.http.request(Method::GET, path);
        let request = request.header(CONNECTION, "upgrade").header(UPGRADE, protocol);
        Ok(self.http.upgrade(self.exchange(request)?)?)
    }

    fn send<O: Operation>(&self, op: O, upload: Option<Body>) -> Result<Reply> {
        self.send_encoded(&O::SPEC, op.encode()?, upload)
    }

    fn send_encoded(
        &self,
        spec: &Spec,
        arguments: Arguments,
        upload: Option<Body>,
    ) -> Result<Reply> {
        let request = self.http.request(spec.method.parse()?, &arguments.url(spec));
        let request = request.header(CONTENT_TYPE, "application/json");
        let response = self.exchange(request.body(upload.unwrap_or(arguments.body.into())))?;
        Ok(BufReader::with_capacity(READ_BUFFER, self.http.body(response)))
    }

    /// Sends a request with the token. If the daemon refuses it, the error holds a [`Refusal`].
    fn exchange(&self, request: RequestBuilder) -> Result<Response> {
        let address = self.endpoint.address();
        let response = self.http.send(request.bearer_auth(self.endpoint.token()));
        let response =
            response.with_context(|| format!("the daemon at {address} did not answer"))?;
        let status = response.status();
        match status.is_success() || status.is_informational() {
            true => Ok(response),
            false => Err(Refusal::read(self.http.body(response)).context(status)?.into()),
        }
    }
}

fn parse<T: DeserializeOwned>(reply: Reply) -> Result<T> {
    // Each kind of reader would compile another deserialiser for every reply.
    let text = io::read_to_string(reply).context(UNREADABLE)?;
    serde_json::from_str(&text).context(UNREADABLE)
}

fn items<T: DeserializeOwned>(stream: impl BufRead) -> impl Iterator<Item = Result<T>> {
    let items = stream.lines().filter_map(|line| match line {
        Ok(line) => Some(serde_json::from_str(line.strip_prefix("data:")?).map_err(Into::into)),
        Err(error) if error.kind() == ErrorKind::TimedOut => Some(Err(error.into())),
        Err(_) => {
            Some(Err(anyhow!("the daemon has stopped, or has dropped this reader for stalling")))
        }
    });
    items.chain(std::iter::once_with(|| bail!("the daemon has stopped")))
}

/// The daemon's own account of why it did not do something.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) Failure);

impl Refusal {
    fn read(body: impl Read) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Own(Failure),
            Axp { error: Nested },
        }

        #[derive(Deserialize)]
        struct Nested {
            code: String,
            message: String,
        }

        Ok(Self(match serde_json::from_str(&io::read_to_string(body)?)? {
            Written::Own(failure) => failure,
            Written::Axp { error } => Failure::new(&error.code, error.message),
        }))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.error)
    }
}

impl std::error::Error for Refusal {}
