use std::io;
use std::ops::RangeInclusive;

use kith_contacts::ContactFileError;
use kith_store::StoreError;
use kith_transport::BindError;
use kith_xprotocol::{Error, ErrorCode};

use super::home::HomeError;

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StartError {
    #[error("{key} must be from {} to {}", range.start(), range.end())]
    OutOfRange { key: &'static str, range: RangeInclusive<usize> },
    #[error(transparent)]
    Home(#[from] HomeError),
    #[error(transparent)]
    Contacts(#[from] ContactFileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot start the network: {0}")]
    Network(io::Error),
}

/// The node has stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;

/// A failure that may pass, such as a peer that cannot be reached.
pub(crate) fn unavailable(reason: impl ToString) -> Error {
    Error::new(ErrorCode::EndpointUnavailable, reason.to_string())
}
