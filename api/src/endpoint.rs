use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use kith_identity::{file, random};
use kith_node::Home;

const TOKEN_FILE: &str = "api-token";
const MIN_TOKEN_LEN: usize = 32;

/// Where a home's daemon listens, and the token that it asks for.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) address: SocketAddr,
    pub(crate) token: String,
}

impl Endpoint {
    /// Reads `api.port` and `api-token`, or gives `None` if no daemon is serving `home`.
    pub fn find(home: &Home) -> Result<Option<Self>, EndpointError> {
        // A killed daemon leaves its port behind, and whoever has it now must not get the token.
        if !home.is_in_use() {
            return Ok(None);
        }
        let address = read(&home.api_port_path())?.and_then(|text| text.parse().ok());
        let address = address.filter(|address: &SocketAddr| address.ip().is_loopback());
        let token = read(&home.path().join(TOKEN_FILE))?;
        Ok(address.zip(token).map(|(address, token)| Self { address, token }))
    }

    /// The address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The bearer token.
    pub fn token(&self) -> &str {
        &self.token
    }

    /// Writes `api.port`, and `api-token` if there is none.
    pub(crate) fn publish(home: &Home, address: SocketAddr) -> Result<Self, EndpointError> {
        let token_path = home.path().join(TOKEN_FILE);
        let port_path = home.api_port_path();
        let token = match read(&token_path)? {
            Some(token)
                if token.len() >= MIN_TOKEN_LEN && token.bytes().all(|b| b.is_ascii_graphic()) =>
            {
                token
            }
            Some(_) => return Err(EndpointError::WeakToken(token_path)),
            None => {
                let token = hex::encode(random::<32>());
                file::create(&token_path, token.as_bytes()).map_err(at(&token_path))?;
                token
            }
        };
        file::replace(&port_path, address.to_string().as_bytes()).map_err(at(&port_path))?;
        Ok(Self { address, token })
    }

    pub(crate) fn withdraw(home: &Home) {
        let _ = fs::remove_file(home.api_port_path());
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("address", &self.address).finish_non_exhaustive()
    }
}

fn read(path: &Path) -> Result<Option<String>, EndpointError> {
    match file::read_text(path) {
        Ok(text) => Ok(Some(text.trim().to_owned())),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(at(path)(cause)),
    }
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> EndpointError {
    move |cause| EndpointError::Io { path: path.to_owned(), cause }
}

/// Why `api.port` or `api-token` cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum EndpointError {
    #[error(
        "{0} is not a token of at least {MIN_TOKEN_LEN} characters. Delete it to get a new one"
    )]
    WeakToken(PathBuf),
    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}
