//! The daemon's REST API, from the outside.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, anyhow, bail};
use kith_api::Endpoint;
use kith_api::routes::{Content, Events};
use kith_node::{AgentId, Home};
use kith_ops::{Failure, Operation, Resolve};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use ureq::SendBody;
use ureq::http::Request;

mod liveness;

pub(crate) use liveness::Watched;

/// A daemon that was started on the line before has not yet claimed its home.
const LAUNCH_TIME: Duration = Duration::from_secs(1);
const START_TIME: Duration = Duration::from_secs(15);
const UNREADABLE: &str = "cannot read the daemon's reply";

type Upload = Box<dyn Read + Send>;
type Reply = BufReader<ureq::BodyReader<'static>>;

pub(crate) struct Client {
    endpoint: Endpoint,
    http: ureq::Agent,
}

impl Client {
    /// Finds the daemon of `home`. `start` is the command to suggest if there is none.
    pub(crate) fn connect(home: &Home, start: &str) -> Result<Self> {
        let began = Instant::now();
        let endpoint = loop {
            match Endpoint::find(home)? {
                Some(endpoint) => break endpoint,
                None if began.elapsed() < LAUNCH_TIME => {}
                None if !home.is_in_use() => {
                    bail!(
                        "no daemon is running in {}. Start one with `{start}`",
                        home.path().display()
                    )
                }
                None if began.elapsed() > START_TIME => {
                    bail!("a node is running in {}, but it serves no API", home.path().display())
                }
                None => {}
            }
            thread::sleep(Duration::from_millis(20));
        };
        Ok(Self::at(endpoint))
    }

    pub(crate) fn at(endpoint: Endpoint) -> Self {
        Self { http: liveness::agent(endpoint.address()), endpoint }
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
        parse(self.send(op, Some(Box::new(body)))?)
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

    fn send<O: Operation>(&self, op: O, upload: Option<Upload>) -> Result<Reply> {
        let arguments = op.encode()?;
        self.request(O::SPEC.method, &arguments.url(&O::SPEC), arguments.body, upload)
    }

    fn request(
        &self,
        method: &str,
        path: &str,
        json: Vec<u8>,
        upload: Option<Upload>,
    ) -> Result<Reply> {
        let address = self.endpoint.address();
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}{path}"))
            .header("Authorization", format!("Bearer {}", self.endpoint.token()))
            .header("Content-Type", "application/json");
        let response = match upload {
            Some(body) => self.http.run(request.body(SendBody::from_owned_reader(body))?),
            None => self.http.run(request.body(json)?),
        };
        let response = response.map_err(ureq::Error::into_io);
        let response =
            response.with_context(|| format!("the daemon at {address} did not answer"))?;
        let status = response.status();
        let reader = BufReader::new(response.into_body().into_reader());
        match status.is_success() {
            true => Ok(reader),
            false => Err(Refusal::read(reader).context(status)?.into()),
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
