use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use directories::ProjectDirs;
use kith_identity::{
    AgentCertificate, AgentKey, KeyFileError, MachineKey, UnixTime, UserId, UserKey, file,
};

mod essential;
mod upkeep;

const AGENT_KEY: &str = "agent.key";
const CONTACTS: &str = "contacts.json";
const DATABASE: &str = "kith.db";
const LOCK: &str = "daemon.lock";

/// The folder that holds one node's keys, contacts and database.
///
/// The methods that touch its files block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Home(PathBuf);

impl Home {
    /// The home in `folder`, which need not exist yet.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self(folder.into())
    }

    /// The home where this system keeps a user's data, such as `~/.local/share/kith`.
    pub fn standard() -> Result<Self, HomeError> {
        Self::in_data_folder("kith")
    }

    /// The home of a named instance, beside the standard one: `kith-NAME`.
    pub fn named(name: &str) -> Result<Self, HomeError> {
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if !plain || !(1..=64).contains(&name.len()) {
            return Err(HomeError::InvalidName(name.to_owned()));
        }
        Self::in_data_folder(&format!("kith-{name}"))
    }

    /// The standard home and the named ones, of those that exist, in the order of their names.
    pub fn all() -> Result<Vec<(Option<String>, Self)>, HomeError> {
        let standard = Self::standard()?;
        let folders =
            standard.data_folder().into_iter().flat_map(Path::read_dir).flatten().flatten();
        let mut names: Vec<_> = folders
            .filter_map(|it| Some(it.file_name().to_str()?.strip_prefix("kith-")?.to_owned()))
            .collect();
        names.sort();
        let named = names.into_iter().filter_map(|name| Some((Self::named(&name).ok()?, name)));
        let all =
            [(None, standard)].into_iter().chain(named.map(|(home, name)| (Some(name), home)));
        Ok(all.filter(|(_, home)| home.agent_key_path().exists()).collect())
    }

    /// Whether a path with no links in it is that of the standard home or of a named one, which need
    /// not have been made yet.
    pub fn is_reserved(path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let data_folder = || Self::standard().ok()?.data_folder()?.canonicalize().ok();
        (name == "kith" || name.starts_with("kith-"))
            && data_folder().is_some_and(|folder| path.parent() == Some(&folder))
    }

    /// For the standard home, the folder that holds it and the named ones.
    fn data_folder(&self) -> Option<&Path> {
        self.0.ancestors().find(|it| it.ends_with("kith"))?.parent()
    }

    fn in_data_folder(name: &str) -> Result<Self, HomeError> {
        let folders = ProjectDirs::from("", "", name).ok_or(HomeError::NoDataFolder)?;
        Ok(Self::at(folders.data_local_dir()))
    }

    /// The folder that holds the home's files.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Reads `machine.key`, and makes it on first use.
    pub fn machine_key(&self) -> Result<MachineKey, HomeError> {
        self.create()?;
        Ok(MachineKey::load_or_create(&self.machine_key_path())?)
    }

    /// Reads `agent.key`, and makes it on first use. It fails if a home that has been used has lost
    /// it.
    pub fn agent_key(&self) -> Result<AgentKey, HomeError> {
        self.create()?;
        self.check_file(AGENT_KEY)?;
        Ok(AgentKey::load_or_create(&self.agent_key_path())?)
    }

    /// Makes `user.key`, which must not exist, and certifies the agent with it.
    ///
    /// Nothing else makes a user key, and nothing discloses one without consent.
    pub fn create_user(&self) -> Result<UserId, HomeError> {
        self.agent_key()?;
        UserKey::create(&self.user_key_path())?;
        self.certify(&self.user_key_path())
    }

    /// Writes `agent.cert`, in which the user key at `user_key` vouches for this home's agent.
    #[expect(clippy::disallowed_methods, reason = "no node is running")]
    pub fn certify(&self, user_key: &Path) -> Result<UserId, HomeError> {
        let user = UserKey::load(user_key)?;
        let certificate =
            AgentCertificate::issue(&user, self.agent_key()?.verifying_key(), UnixTime::now());
        certificate.save(&self.certificate_path())?;
        Ok(user.id())
    }

    /// Reads `agent.cert` and, if it is here, `user.key`, and checks them against `agent`.
    /// Gives `None` if there is neither.
    pub(crate) fn user(&self, agent: &AgentKey) -> Result<Option<User>, HomeError> {
        let key = if_present(UserKey::load(&self.user_key_path()))?;
        let certificate = match AgentCertificate::load(&self.certificate_path()) {
            Err(KeyFileError::Missing { .. }) if key.is_none() => return Ok(None),
            Err(error @ KeyFileError::Io { .. }) => return Err(error.into()),
            loaded => loaded.ok(),
        };
        let is_current = |certificate: &AgentCertificate| {
            certificate.agent() == agent.id()
                && key.as_ref().is_none_or(|key| key.id() == certificate.user())
        };
        match certificate.filter(is_current) {
            Some(certificate) => Ok(Some(User { certificate, key })),
            None => Err(HomeError::StaleCertificate(self.certificate_path())),
        }
    }

    /// The user who has certified this home's agent, if one has.
    pub fn user_id(&self) -> Result<Option<UserId>, HomeError> {
        Ok(self.user(&self.agent_key()?)?.map(|user| user.certificate.user()))
    }

    /// Whether a node is running in this home.
    pub fn is_in_use(&self) -> bool {
        let lock = File::open(self.0.join(LOCK));
        lock.is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Waits until no node is running in this home.
    pub fn wait_until_unused(&self) -> io::Result<()> {
        File::open(self.0.join(LOCK))?.lock_shared()
    }

    /// Claims the home until the file is dropped or the process ends.
    ///
    /// `is_in_use` holds the lock for an instant, and that is no reason to fail. It tries again
    /// and does not block, which would last for ever if another node took the lock first.
    pub(crate) fn lock(&self) -> Result<File, HomeError> {
        self.create()?;
        let lock = File::options().create(true).append(true).open(self.0.join(LOCK));
        let lock = lock.map_err(|cause| self.io(cause))?;
        for _ in 0..10 {
            match lock.try_lock() {
                Ok(()) => {
                    // A killed daemon leaves its port behind. While the home is in use, clients
                    // would send the token to whoever has that port now.
                    let _ = std::fs::remove_file(self.api_port_path());
                    return Ok(lock);
                }
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(20)),
                Err(TryLockError::Error(cause)) => return Err(self.io(cause)),
            }
        }
        Err(HomeError::InUse(self.0.clone()))
    }

    /// Where `agent.key` is.
    pub fn agent_key_path(&self) -> PathBuf {
        self.0.join(AGENT_KEY)
    }

    /// Where `user.key` is, if there is one.
    pub fn user_key_path(&self) -> PathBuf {
        self.0.join("user.key")
    }

    /// Where `api.port` is, while a daemon serves its API.
    pub fn api_port_path(&self) -> PathBuf {
        self.0.join("api.port")
    }

    pub(crate) fn machine_key_path(&self) -> PathBuf {
        self.0.join("machine.key")
    }

    pub(crate) fn contacts_path(&self) -> PathBuf {
        self.0.join(CONTACTS)
    }

    pub(crate) fn database_path(&self) -> PathBuf {
        self.0.join(DATABASE)
    }

    fn certificate_path(&self) -> PathBuf {
        self.0.join("agent.cert")
    }

    fn create(&self) -> Result<(), HomeError> {
        file::create_folder(&self.0).map_err(|cause| self.io(cause))
    }

    fn io(&self, cause: io::Error) -> HomeError {
        HomeError::Io { path: self.0.clone(), cause }
    }
}

/// The person behind an agent. Their key may be kept on another machine.
pub(crate) struct User {
    pub(crate) certificate: AgentCertificate,
    pub(crate) key: Option<UserKey>,
}

pub(crate) fn if_present<T>(loaded: Result<T, KeyFileError>) -> Result<Option<T>, KeyFileError> {
    match loaded {
        Err(KeyFileError::Missing { .. }) => Ok(None),
        loaded => loaded.map(Some),
    }
}

/// Why a [`Home`] cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HomeError {
    #[error("{0:?} cannot name an instance: use up to 64 letters, digits, `-` and `_`")]
    InvalidName(String),
    #[error("this account has no home folder: choose one with --home or KITH_HOME")]
    NoDataFolder,
    #[error(
        "another daemon is running in {0}. Stop it with `kith --home {0:?} down`, or give this \
         one its own --home or --name"
    )]
    InUse(PathBuf),
    #[error("{0} is missing, damaged, or for other keys. Make a new one with `kith user certify`")]
    StaleCertificate(PathBuf),
    #[error(
        "{name} is missing from {home}, which has been used before. Put it back, or copy it from \
         a restored backup. To go on {loss}, run `kith --home {home:?} recreate {name}`"
    )]
    Missing { home: PathBuf, name: &'static str, loss: &'static str },
    #[error("{0} is there, and is never overwritten. To give up what it holds, first move it away")]
    Present(PathBuf),
    #[error("cannot use {path} as a home: {}", file::explain(cause))]
    Io { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Key(#[from] KeyFileError),
}
