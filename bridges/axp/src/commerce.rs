use std::any::Any;
use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use kith_node::{AgentId, Node};
use serde::Deserialize;
use tokio::sync::{Mutex, Semaphore};

use crate::service::CatalogueService;
use crate::{Catalogue, Error, KeySource, Keyring, Seller, Summary};

const SERVICE: &str = "axp";
pub(crate) const OPEN_CAPSULES: usize = 16;
/// More would take a buyer longer than its timestamp lasts.
pub(crate) const MAX_WORK_BITS: u8 = 24;

/// A node's part in AXP, as a seller and as a buyer. Clones share it.
///
/// With no catalogue in the home, it offers nothing and opens nothing.
#[derive(Clone)]
pub struct Commerce(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) node: Node,
    config: Config,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) capsules: Arc<Semaphore>,
    service: Mutex<Option<CatalogueService>>,
}

impl Commerce {
    /// Offers the home's catalogue, if it has one that is to be served. `ca_file` is as for [`KeySource::fetch`].
    pub async fn start(
        node: &Node,
        config: Config,
        ca_file: Option<PathBuf>,
    ) -> Result<Self, Error> {
        config.check()?;
        let capsules = Arc::new(Semaphore::new(OPEN_CAPSULES));
        let node = node.downgrade();
        let this =
            Self(Arc::new(Inner { node, config, ca_file, capsules, service: Mutex::default() }));
        this.reload().await.map(|()| this)
    }

    /// Takes up what another process has done to the catalogue: whom it is served to, and updates to push.
    pub async fn reload(&self) -> Result<(), Error> {
        let node = &self.0.node;
        let home = self.0.node.home().clone();
        let mut held = self.0.service.lock().await;
        let served = blocking(move || {
            let Some(catalogue) = Catalogue::open(&home)? else { return Ok(None) };
            Keyring::load(&home)?;
            Ok(catalogue.access()?.map(|access| (access, catalogue)))
        });
        let Some((access, catalogue)) = served.await? else {
            held.take();
            return Ok(node.services().withdraw(SERVICE).await.map(drop)?);
        };
        // Those who subscribed under one rule of access may not be allowed under another.
        let service = match held.clone().filter(|service| service.access() == access) {
            Some(service) => {
                service.set_catalogue(catalogue).await;
                service
            }
            None => CatalogueService::new(node, &self.0.config, access, catalogue),
        };
        node.offer(SERVICE, service.clone()).await?;
        *held = Some(service);
        Ok(())
    }

    /// What the home's catalogue holds.
    pub async fn summary(&self) -> Result<Summary, Error> {
        let home = self.0.node.home().clone();
        blocking(move || Catalogue::open(&home)?.map_or(Ok(Summary::default()), |it| it.summary()))
            .await
    }

    /// Another agent, or this one, as a seller. Its signatures are verified with the keys at `keys`,
    /// or else with those that the agent itself gives, which say nothing of any domain.
    pub fn seller(&self, agent: AgentId, keys: Option<KeySource>) -> Seller {
        Seller::new(self.clone(), agent, keys)
    }
}

impl fmt::Debug for Commerce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Commerce").field(&self.0.config).finish()
    }
}

/// The `[axp]` table of `config.toml`: what a seller allows each other agent.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Requests in a minute.
    pub requests_per_minute: NonZeroU32,
    /// Requests that are being answered, or are waiting their turn.
    pub requests_at_once: NonZeroU32,
    /// A request that comes sooner than this after the last waits for the rest of it.
    pub interval_ms: u16,
    /// The proof of work for a write by an agent that is not `trusted`; 0 for none.
    pub proof_of_work_bits: u8,
}

impl Config {
    /// Refuses what [`Commerce::start`] would.
    pub fn check(&self) -> Result<(), Error> {
        let refusal = || {
            Error::invalid(format_args!("axp.proof_of_work_bits must be from 0 to {MAX_WORK_BITS}"))
        };
        (self.proof_of_work_bits <= MAX_WORK_BITS).then_some(()).ok_or_else(refusal)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            requests_per_minute: NonZeroU32::new(600).expect("it is not zero"),
            requests_at_once: NonZeroU32::new(50).expect("it is not zero"),
            interval_ms: 100,
            proof_of_work_bits: 16,
        }
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    // tokio compiles several kilobytes for each type of task, so all have one type.
    let work: Box<dyn FnOnce() -> Result<Box<dyn Any + Send>, Error> + Send> =
        Box::new(|| Ok(Box::new(work()?)));
    let value = tokio::task::spawn_blocking(work).await.map_err(std::io::Error::from)??;
    Ok(*value.downcast().expect("it has the type that `work` returns"))
}
