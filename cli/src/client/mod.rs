//! The daemon's REST API, from the outside.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, anyhow, bail};
use kith_api::Endpoint;
use kith_api::types::{Failure, Name, Resolved};
use kith_node::{AgentId, Home};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ureq::http::{Method, Request};
use ureq::{AsSendBody, SendBody};

mod liveness;

pub(crate) use liveness::Watched;

/// A daemon that was started on the line before has not yet claimed its home.
const LAUNCH_TIME: Duration = Duration::from_secs(1);
const START_TIME: Duration = Duration::from_secs(15);
const UNREADABLE: &str = "cannot read the daemon's reply";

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

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, Vec::new())
    }

    pub(crate) fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::DELETE, path, Vec::new())
    }

    pub(crate) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::POST, path, serde_json::to_vec(body)?)
    }

    pub(crate) fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PUT, path, serde_json::to_vec(body)?)
    }

    pub(crate) fn patch<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.call(Method::PATCH, path, serde_json::to_vec(body)?)
    }

    /// Posts all that `body` gives, without holding it in memory.
    pub(crate) fn upload<T: DeserializeOwned>(
        &self,
        path: &str,
        body: impl Read + 'static,
    ) -> Result<T> {
        self.call(Method::POST, path, SendBody::from_owned_reader(body))
    }

    /// A reply that is not JSON.
    pub(crate) fn download(&self, path: &str) -> Result<impl BufRead + use<>> {
        self.request(Method::GET, path, Vec::new())
    }

    /// The items of an event stream. The daemon ending it is an error, and the caller must stop there.
    pub(crate) fn follow<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<impl Iterator<Item = Result<T>> + use<T>> {
        self.request(Method::GET, path, Vec::new()).map(items)
    }

    /// As [`follow`](Self::follow), for a stream that answers a POST.
    pub(crate) fn post_and_follow<T: DeserializeOwned, B: Serialize>(
        &self,
        path: &str,
        body: &B,
    ) -> Result<impl Iterator<Item = Result<T>> + use<T, B>> {
        self.request(Method::POST, path, serde_json::to_vec(body)?).map(items)
    }

    /// The agent that a label or the start of an id stands for.
    pub(crate) fn resolve(&self, name: &str) -> Result<AgentId> {
        Ok(self.post::<Resolved>("/agents/resolve", &Name { name: name.to_owned() })?.agent_id)
    }

    fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: impl AsSendBody,
    ) -> Result<T> {
        // Each kind of reader would compile another deserialiser for every reply.
        let text = io::read_to_string(self.request(method, path, body)?).context(UNREADABLE)?;
        serde_json::from_str(&text).context(UNREADABLE)
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        body: impl AsSendBody,
    ) -> Result<BufReader<ureq::BodyReader<'static>>> {
        let address = self.endpoint.address();
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}{path}"))
            .header("Authorization", format!("Bearer {}", self.endpoint.token()))
            .header("Content-Type", "application/json");
        let response = self.http.run(request.body(body)?).map_err(ureq::Error::into_io);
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
