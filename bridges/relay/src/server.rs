//! The endpoint's listener, and the bounds on its connections.

use std::collections::HashMap;
use std::convert::Infallible;
use std::fs;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use kith_node::Node;
use kith_transport::http::KEEP_ALIVE;
use parking_lot::Mutex;
use serde::Deserialize;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::routes::Routes;
use crate::socket::Io;
use crate::{Record, StartError, tls};

const MAX_CONNECTIONS: usize = 512;
/// From one address, or one IPv6 /64. Loopback, where a proxy would be, has only the total.
const MAX_FROM_ONE: usize = 32;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long a connection lasts that has not become a WebSocket.
const HTTP_TIME: Duration = Duration::from_secs(600);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Where and how a node serves its mailbox on the web.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EndpointConfig {
    /// Where to listen.
    pub listen: SocketAddr,
    /// The certificate chain, in PEM. It is read again when it changes.
    pub certificate: Option<PathBuf>,
    /// Its private key, in PEM.
    pub private_key: Option<PathBuf>,
    /// Where clients find it, if that is not at the name that they ask for it by.
    pub url: Option<String>,
}

impl EndpointConfig {
    /// An endpoint with no certificate yet.
    pub fn new(listen: SocketAddr) -> Self {
        Self { listen, certificate: None, private_key: None, url: None }
    }

    /// Reads its certificate and key, as a start in `home` would. Blocks.
    pub fn check(&self, home: &Path) -> Result<(), StartError> {
        self.identity(home).map(drop)
    }

    fn identity(&self, home: &Path) -> Result<Option<Identity>, StartError> {
        match (&self.certificate, &self.private_key) {
            (Some(certificate), Some(key)) => {
                Identity::load([home.join(certificate), home.join(key)]).map(Some)
            }
            (None, None) if self.listen.ip().is_loopback() => Ok(None),
            _ => Err(StartError::NoCertificate),
        }
    }
}

/// Gives the address that was bound, and the endpoint's record if it knows its URL.
pub(crate) async fn start(
    node: &Node,
    config: EndpointConfig,
) -> Result<(SocketAddr, Option<Record>), StartError> {
    let home = node.home().path();
    let address = config.listen;
    node.mailbox_server().session().ok_or(StartError::NoMailbox)?;
    let identity = config.identity(home)?;
    let record = config.url.map(|url| Record::of(node, url).checked(true));
    let record = record.transpose().or(Err(StartError::InvalidUrl))?;
    let unbound = |cause| StartError::Bind { address, cause };
    let listener = TcpListener::bind(address).await.map_err(unbound)?;
    let address = listener.local_addr().map_err(unbound)?;
    let routes = Routes::new(node.downgrade(), record.clone(), identity.is_some());
    node.spawn(accept(listener, identity, Arc::new(routes)));
    Ok((address, record))
}

async fn accept(listener: TcpListener, mut identity: Option<Identity>, routes: Arc<Routes>) {
    let open = Arc::default();
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Most likely there are no file descriptors left, for now.
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Some(permit) = Permit::take(&open, from.ip()) {
            let tls = identity.as_mut().map(Identity::acceptor);
            routes.node.spawn(serve(routes.clone(), stream, tls, Arc::new(permit)));
        }
    }
}

async fn serve(
    routes: Arc<Routes>,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    permit: Arc<Permit>,
) {
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE));
    let stream: Box<dyn Io> = match tls {
        None => Box::new(stream),
        Some(tls) => match timeout(HANDSHAKE_TIME, tls.accept(stream)).await {
            Ok(Ok(stream)) => Box::new(stream),
            _ => return,
        },
    };
    let service = service_fn(move |request| {
        let routes = routes.clone();
        let permit = permit.clone();
        async move { Ok::<_, Infallible>(routes.respond(request, permit).await) }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HANDSHAKE_TIME).max_buf_size(64 * 1024);
    let serving = http.serve_connection(TokioIo::new(stream), service).with_upgrades();
    let _ = timeout(HTTP_TIME, serving).await;
}

/// The operator's certificate and key.
struct Identity {
    files: [PathBuf; 2],
    modified: [Option<SystemTime>; 2],
    acceptor: TlsAcceptor,
}

impl Identity {
    fn load(files: [PathBuf; 2]) -> Result<Self, StartError> {
        let modified = modified(&files);
        Ok(Self { modified, acceptor: tls::acceptor(&files[0], &files[1])?, files })
    }

    /// While a renewal is half written, the old certificate serves.
    fn acceptor(&mut self) -> TlsAcceptor {
        let now = modified(&self.files);
        if now != std::mem::replace(&mut self.modified, now) {
            match tls::acceptor(&self.files[0], &self.files[1]) {
                Ok(acceptor) => self.acceptor = acceptor,
                Err(error) => tracing::warn!("the endpoint keeps its old certificate: {error}"),
            }
        }
        self.acceptor.clone()
    }
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|path| fs::metadata(path).and_then(|file| file.modified()).ok())
}

/// One connection's share of the listener.
pub(crate) struct Permit {
    open: Arc<Mutex<HashMap<IpAddr, usize>>>,
    network: IpAddr,
}

impl Permit {
    fn take(open: &Arc<Mutex<HashMap<IpAddr, usize>>>, from: IpAddr) -> Option<Self> {
        let network = match from.to_canonical() {
            IpAddr::V6(ip) if !ip.is_loopback() => {
                Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()
            }
            ip => ip,
        };
        let mut counts = open.lock();
        let is_full = counts.values().sum::<usize>() >= MAX_CONNECTIONS
            || !network.is_loopback() && counts.get(&network) >= Some(&MAX_FROM_ONE);
        (!is_full).then(|| {
            *counts.entry(network).or_default() += 1;
            Self { open: open.clone(), network }
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.open.lock();
        match counts.get_mut(&self.network) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = counts.remove(&self.network),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_network_has_only_its_share_of_connections() {
        let open = Arc::default();
        let take = |ip: String| Permit::take(&open, ip.parse().unwrap());
        let mut permits: Vec<_> = (0..99).filter_map(|n| take(format!("2001:db8::{n}"))).collect();
        assert_eq!(permits.len(), MAX_FROM_ONE);
        permits.extend((0..999).filter_map(|_| take("127.0.0.1".to_owned())));
        assert_eq!(permits.len(), MAX_CONNECTIONS);
        drop(permits);
        assert!(open.lock().is_empty());
    }
}
