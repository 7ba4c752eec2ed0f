use std::time::Duration;

use kith_identity::file;
use kith_transport::{Position, Traffic};

use super::Node;

/// How a node is doing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// How long it has run.
    pub uptime: Duration,
    /// Where it stands on the network.
    pub position: Position,
    /// How many agents it has discovered.
    pub discovered: usize,
    /// How many contacts it has.
    pub contacts: usize,
    /// How many events wait for delivery.
    pub queued: u64,
    /// All that it has sent to other machines and had from them.
    pub traffic: Traffic,
    /// What is wrong, each with what to do about it.
    pub warnings: Vec<String>,
}

impl Node {
    /// How the node is doing.
    pub async fn status(&self) -> Status {
        let parts = &self.parts;
        let backlog = self.outbox().backlog().await.unwrap_or_default();
        let home = self.home();
        let keys = [home.machine_key_path(), home.agent_key_path(), home.user_key_path()];
        let exposed = keys
            .into_iter()
            .filter(|path| file::is_exposed(path))
            .map(|path| format!("other accounts can read {}. Run chmod 600 on it", path.display()));
        let discovered = parts.mesh.discovery.directory().agent_ids().len();
        let contacts = parts.core.contacts.read().iter().len();
        let position = parts.mesh.network.position().borrow().clone();
        let revoked = self.gate().has_revoked_itself(self.agent_id()).then(|| {
            "this agent's key is revoked, so others refuse it. For a new one, move agent.key away \
             and run `kith recreate agent.key`"
                .to_owned()
        });
        let suspended = parts.authority.suspension_warning();
        let stranded = self.stranded_mail().await;
        let cut_off = self.why_cut_off(&position).map(str::to_owned);
        let mut warnings = parts.core.warnings.current();
        let secrecy = parts.mail.channels.warning();
        warnings.extend([revoked, suspended, stranded, cut_off, secrecy].into_iter().flatten());
        warnings.extend(exposed);
        Status {
            uptime: parts.core.uptime(),
            position,
            discovered,
            contacts,
            queued: backlog.iter().map(|(_, count)| count).sum(),
            traffic: parts.mesh.network.traffic(),
            warnings,
        }
    }

    /// A warning, if this node was left mail for others and no longer serves it.
    async fn stranded_mail(&self) -> Option<String> {
        if self.core().config.mailbox.is_some() {
            return None;
        }
        let bytes = self.core().store.usage().await.ok()?.waiting_bytes;
        (bytes > 0).then(|| {
            format!(
                "this node holds {bytes} bytes of mail for others, who cannot collect it. \
                 Start it with --mailbox"
            )
        })
    }

    fn why_cut_off(&self, position: &Position) -> Option<&'static str> {
        let peers = self.mesh().peers();
        if !peers.is_empty() && peers.iter().all(|peer| peer.is_stalled) {
            return Some("no peer is answering. The network may be down");
        }
        (position.is_reachable == Some(false) && position.relays.is_empty()).then_some(
            "this node cannot be dialled and has no relay, so only its present peers can reach it. \
             Add a reachable contact, or a peer that runs with --relay",
        )
    }
}
