//! What let a request in, kept so that it can be checked again while the request is under way.

use kith_identity::UnixTime;
use kith_store::Origin;
use kith_xprotocol::contract::Version;
use kith_xprotocol::query::Filter;
use kith_xprotocol::{Error, ErrorCode, Kind};
use parking_lot::Mutex;

use super::admission::permit;
use super::host::ServiceHost;

/// The contract that a call or a step was admitted to, and the constraint that it runs under.
#[derive(Debug, Clone)]
pub(super) struct Clearance {
    pub(super) kind: Kind,
    pub(super) version: Version,
    pub(super) constraint: Option<Filter>,
    pub(super) admitted_at: UnixTime,
}

impl Clearance {
    /// Refuses to go on if the trust or the grant behind it has since been taken back or narrowed.
    ///
    /// It is judged as of its admission, so that it need not end before a validity proof does.
    pub(super) fn check(&self, host: &ServiceHost, origin: Origin) -> Result<(), Error> {
        host.core.gate.check_sender(origin)?;
        let catalogue = host.catalogue();
        let versions = catalogue.versions(&self.kind);
        let same = versions.iter().find(|offer| offer.contract.version == self.version);
        let Some(offer) = same.or(versions.first()) else { return Ok(()) };
        let present = permit(host, &catalogue, origin, offer, self.admitted_at)?.constraint;
        match (&present, &self.constraint) {
            (None, _) => Ok(()),
            (Some(present), Some(old)) if present.includes(old) => Ok(()),
            _ => {
                let words = "the grant was narrowed while the call was under way; call again";
                Err(Error::new(ErrorCode::ConstraintViolated, words))
            }
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.version == other.version
            && self.constraint == other.constraint
    }
}

/// The clearances of one request: its own, and those of the steps that it has run.
#[derive(Debug, Default)]
pub(crate) struct Clearances(Mutex<Vec<Clearance>>);

impl Clearances {
    pub(super) fn add(&self, new: Clearance) {
        let mut all = self.0.lock();
        if !all.iter().any(|old| old.is_like(&new)) {
            all.push(new);
        }
    }

    /// Refuses to go on unless all of them still hold.
    pub(crate) fn check(&self, host: &ServiceHost, origin: Origin) -> Result<(), Error> {
        self.0.lock().iter().try_for_each(|clearance| clearance.check(host, origin))
    }
}
