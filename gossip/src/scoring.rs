//! Which peers gossipsub prefers in its meshes, and which it shuts out.
//!
//! A peer with a negative score is in no mesh. Forgeries are not scored: they cost the link.

use std::time::Duration;

use kith_transport::Standing;
use libp2p_gossipsub::{PeerScoreParams, PeerScoreThresholds, TopicScoreParams};

use crate::Layer;
use crate::router::hash;

pub(crate) const THRESHOLDS: PeerScoreThresholds = PeerScoreThresholds {
    gossip_threshold: -500.0,
    publish_threshold: -1000.0,
    graylist_threshold: -4000.0,
    // Kith finds peers through its DHT, not through gossipsub's peer exchange.
    accept_px_threshold: f64::MAX,
    opportunistic_graft_threshold: 1.0,
};

/// A rejected peer is sent nothing, but is still heard, since what it forwards is others'.
pub(crate) fn of(standing: Standing) -> f64 {
    match standing {
        Standing::Contact => 100.0,
        Standing::Rejected => -2000.0,
        _ => 0.0,
    }
}

/// The weights are guesses that were chosen for their order: a contact outranks any stranger, and
/// no crowding alone takes a peer past a threshold.
pub(crate) fn params() -> PeerScoreParams {
    // Being first with news earns a little. Nothing is expected, since topics are often quiet.
    let first_with_news = TopicScoreParams {
        topic_weight: 1.0,
        time_in_mesh_weight: 0.0,
        first_message_deliveries_weight: 1.0,
        first_message_deliveries_decay: 0.999,
        first_message_deliveries_cap: 10.0,
        mesh_message_deliveries_weight: 0.0,
        mesh_failure_penalty_weight: 0.0,
        ..TopicScoreParams::default()
    };
    PeerScoreParams {
        topics: Layer::ALL
            .map(|layer| (hash(&layer.broadcast_topic()), first_with_news.clone()))
            .into(),
        app_specific_weight: 1.0,
        ip_colocation_factor_weight: -0.001,
        // For promising messages and not sending them, and for grafting again too soon. An honest
        // peer does the second once for each topic when it restarts.
        behaviour_penalty_weight: -1.0,
        behaviour_penalty_threshold: 8.0,
        behaviour_penalty_decay: 0.9,
        // A slow peer already misses what does not fit its queue.
        slow_peer_weight: 0.0,
        retain_score: Duration::from_secs(60),
        ..PeerScoreParams::default()
    }
}
