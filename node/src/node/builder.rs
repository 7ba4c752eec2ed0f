use std::fs::File;
use std::sync::Arc;

use kith_transport::Launcher;
use tokio_util::sync::CancellationToken;

use super::{Node, housekeeping};
use crate::authority::Authority;
use crate::call::Caller;
use crate::contacts::Contacts;
use crate::core::{Config, Core, Home, StartError};
use crate::event_store::EventStore;
use crate::files::Files;
use crate::history::History;
use crate::invitation::Invitations;
use crate::mail::Mail;
use crate::mailbox::MailboxServer;
use crate::mesh::{Mesh, Router};
use crate::restore::Restore;
use crate::service::ServiceHost;
use crate::teams::Teams;
use crate::topics::Topics;

/// A node that is put together but not yet running: it has no links, and sends and answers nothing.
///
/// Give it its services, policies and other extensions now, so that no event passes without them.
///
/// ```no_run
/// # use kith_node::{Builder, Config, Home, Service};
/// # async fn example(home: Home, adder: impl Service) -> Result<(), Box<dyn std::error::Error>> {
/// let builder = Builder::open(home, Config::default()).await?;
/// builder.node().offer("adder", adder).await?;
/// let node = builder.start().await?;
/// # Ok(()) }
/// ```
pub struct Builder {
    node: Node,
    launcher: Launcher,
    router: Router,
}

impl Builder {
    /// Opens `home` and binds the node's ports. It fails as [`Node::start`] does.
    pub async fn open(home: Home, config: Config) -> Result<Self, StartError> {
        let (core, lock) = Core::load(home, config).await?;
        let stop = core.stop.clone().drop_guard();
        let mut router = Router::default();

        let (mesh, launcher) = Mesh::bind(&core).await?;
        let topics = Topics::new(&mesh, &mut router);
        let mail = Mail::load(&mesh, &mut router).await?;
        let authority = Authority::load(&mesh, &mail.outbox, &mut router).await?;
        let event_store = Arc::new(EventStore { core: core.clone(), authority: authority.clone() });
        let server = MailboxServer::start(&event_store, &mail.mailboxes, &mut router);
        let files = Files::start(&mesh, &mail, &server, &mut router);
        let caller = Caller::new(&mesh, &mail.outbox, &authority);
        let host = ServiceHost::load(&mesh, &mail, &event_store, &caller, &mut router).await?;
        let contacts = Arc::new(Contacts {
            core: core.clone(),
            mesh: mesh.clone(),
            topics: topics.clone(),
            mailboxes: mail.mailboxes.clone(),
            authority: authority.clone(),
            host: host.clone(),
        });
        let invitations = Invitations::new(&contacts, &mut router);
        let teams = Teams::load(&mail, &files, &contacts, &invitations, &mut router).await?;
        let parts = Arc::new(Parts {
            invitations,
            teams,
            history: History { core: core.clone(), event_store, files: files.clone() },
            restore: Restore { authority: authority.clone(), host: host.clone() },
            core,
            mesh,
            topics,
            mail,
            authority,
            server,
            files,
            caller,
            host,
            contacts,
            closed: CancellationToken::new(),
        });

        tokio::spawn(close_when_stopped(parts.clone(), lock));
        Ok(Self { node: Node { parts, _stop: Some(Arc::new(stop)) }, launcher, router })
    }

    /// The node, for extensions to register with. Whatever needs a peer waits until the start.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Starts to meet peers, to send what is queued, and to answer.
    pub async fn start(self) -> Result<Node, StartError> {
        let Self { node, launcher, router } = self;
        let core = node.core();
        node.mesh().launch(launcher, router).await?;
        core.spawn(housekeeping::run(node.parts.clone()));
        core.spawn(core.clone().keep_scrubbing());
        core.started.cancel();
        Ok(node)
    }
}

/// The parts of a node, from the bottom up. None of them can reach this.
pub(super) struct Parts {
    pub(super) core: Arc<Core>,
    pub(super) mesh: Arc<Mesh>,
    pub(super) topics: Arc<Topics>,
    pub(super) mail: Mail,
    pub(super) authority: Arc<Authority>,
    pub(super) server: Arc<MailboxServer>,
    pub(super) files: Arc<Files>,
    pub(super) history: History,
    pub(super) caller: Arc<Caller>,
    pub(super) host: Arc<ServiceHost>,
    pub(super) restore: Restore,
    pub(super) contacts: Arc<Contacts>,
    pub(super) invitations: Arc<Invitations>,
    pub(super) teams: Arc<Teams>,
    /// Cancelled when the last file has been closed.
    pub(super) closed: CancellationToken,
}

async fn close_when_stopped(parts: Arc<Parts>, lock: File) {
    let _closed = parts.closed.clone().drop_guard();
    let core = &parts.core;
    core.stop.cancelled().await;
    core.tasks.close();
    tokio::join!(parts.mesh.network.shutdown(), core.tasks.wait());
    // Each extension may hold a handle to the node.
    parts.host.clear();
    parts.mail.outbox.policy.write().take();
    parts.mail.mailboxes.dialer.lock().take();
    housekeeping::save_sightings(core).await;
    core.store.close().await;
    drop(lock);
}
