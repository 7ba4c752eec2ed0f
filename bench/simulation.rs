//! What one idle node's announcements cost it in networks too large to run.
//!
//! Every node has a real [`Heartbeat`] and falls in its real shards, announcements have their real
//! sizes, and a real [`Forwarding`] decides which spread. The wires are not simulated. The watched
//! node is charged the worst that they can do: full meshes, in which every neighbour sends it every
//! message, and it sends each on to all but one.

#![allow(clippy::print_stdout, reason = "it prints a table")]

use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use fastrand::Rng;
use kith_discovery::{Announcement, Beat, Channel, Forwarding, Heartbeat, Reach};
use kith_gossip::{BROADCAST_MESH, MESH, Subject};
use kith_identity::{AgentKey, MachineKey, UnixTime};
use kith_node::{Config, Relay};

const SEED: u64 = 1;
const TARGET: f64 = 8000.0;
const DAY: u64 = 86_400;
/// The first day spends what the budgets have saved, and the second is measured.
const MEASURED_FROM: u64 = DAY;
const END: u64 = 2 * DAY;
/// A node restarts about this often, and has then heard of nobody.
const MEAN_UPTIME: u64 = DAY;
/// The announcements that it makes on starting, as it learns its address and finds its relays.
const STARTING_BEATS: usize = 3;
/// The links that a node keeps before it lets idle ones go. Each peer sends it its own broadcasts.
const PEERS: usize = 24;
/// Ethernet, IP, UDP and QUIC headers and acknowledgements, for each byte of an announcement.
const WIRE_FACTOR: f64 = 1.12;
/// Keep-alives, gossip's upkeep and the DHT's, in bytes a second. `bench/scale.py` measures less
/// than this for a node's whole idle traffic.
const UPKEEP: f64 = 1000.0;

fn main() -> ExitCode {
    println!("     nodes  broadcasts  shards  with upkeep  (bytes a second, in and out)");
    let is_within = [100, 1000, 10_000, 100_000, 1_000_000].map(|size| {
        let bytes = Network::new(size).run();
        let [broadcasts, shards] =
            bytes.map(|b| b as f64 * WIRE_FACTOR / (END - MEASURED_FROM) as f64);
        let total = broadcasts + shards + UPKEEP;
        println!("{size:>10}  {broadcasts:>10.0}  {shards:>6.0}  {total:>11.0}");
        total < TARGET
    });
    if is_within.contains(&false) { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

struct Node {
    subjects: [Subject; 2],
    /// For each subject, whether the watched node is on its shard.
    shares_shard: [bool; 2],
    heartbeat: Heartbeat,
    restarts_at: u64,
    /// How many agents had been broadcast when it started.
    missed: usize,
}

/// Node 0 is the watched one, and the next few are its peers.
struct Network {
    rng: Rng,
    interval: Duration,
    nodes: Vec<Node>,
    /// The others on each of the watched node's shards. It is linked to them all.
    shard_peers: [usize; 2],
    sizes: [usize; 2],
    forwarding: Forwarding,
    agents_broadcast: usize,
    /// What the watched node has paid for broadcasts, and for shards.
    bytes: [usize; 2],
}

impl Network {
    fn new(size: usize) -> Self {
        let mut rng = Rng::with_seed(SEED);
        let config = Config::default();
        let mut watched = None;
        let node = |_| {
            let [agent, machine] = [(); 2].map(|()| std::array::from_fn(|_| rng.u8(..)));
            let subjects = [Subject::Agent(agent.into()), Subject::Machine(machine.into())];
            let shards = subjects.map(Subject::shard);
            let watched = watched.get_or_insert(shards);
            Node {
                subjects,
                shares_shard: [0, 1].map(|layer| shards[layer] == watched[layer]),
                heartbeat: Heartbeat::new(config.heartbeat),
                restarts_at: rng.u64(..DAY),
                missed: 0,
            }
        };
        let nodes: Vec<_> = (0..size).map(node).collect();
        Self {
            rng,
            interval: config.heartbeat,
            shard_peers: [0, 1]
                .map(|layer| nodes[1..].iter().filter(|n| n.shares_shard[layer]).count()),
            nodes,
            sizes: announcement_sizes(),
            forwarding: Forwarding::new(Duration::from_secs(config.limits.clock_skew_secs.into())),
            agents_broadcast: 0,
            bytes: [0; 2],
        }
    }

    /// The nodes wake in turn, spread evenly over each interval.
    fn run(mut self) -> [usize; 2] {
        let interval = self.interval.as_secs();
        let size = self.nodes.len();
        for round in (0..END).step_by(interval as usize) {
            (0..size)
                .for_each(|index| self.wake(index, round + interval * index as u64 / size as u64));
        }
        self.bytes
    }

    fn wake(&mut self, index: usize, second: u64) {
        let now = UnixTime::from_secs(DAY + second);
        let size = self.nodes.len();
        let node = &mut self.nodes[index];
        if second < node.restarts_at {
            // A node knows the network's size only from what it has heard.
            let known = (self.agents_broadcast - node.missed + PEERS).min(size);
            if let Some(beat) = node.heartbeat.poll(known, now) {
                self.announce(index, beat, second);
            }
            return;
        }
        node.heartbeat = Heartbeat::new(self.interval);
        node.restarts_at = second + self.rng.u64(..2 * MEAN_UPTIME);
        node.missed = self.agents_broadcast;
        for beat in [(); STARTING_BEATS].map(|()| node.heartbeat.force(1, now)) {
            self.announce(index, beat, second);
        }
    }

    fn announce(&mut self, index: usize, beat: Beat, second: u64) {
        for layer in [0, 1] {
            let node = &self.nodes[index];
            let size = self.sizes[layer];
            let at = beat.validity.announced_at;
            let subject = node.subjects[layer];
            let is_on_shard = node.shares_shard[layer];
            let mut spreads = |channel| self.forwarding.permit(channel, subject, at, size, at);
            let mut paid = [0; 2];
            if beat.broadcast {
                let spreads = spreads(Channel::Broadcast);
                self.agents_broadcast += usize::from(spreads && layer == 0);
                paid[0] = copies(index, index <= PEERS, spreads, PEERS, BROADCAST_MESH);
            }
            if is_on_shard {
                paid[1] =
                    copies(index, true, spreads(Channel::Shard), self.shard_peers[layer], MESH);
            }
            if second >= MEASURED_FROM {
                self.bytes = [0, 1].map(|channel| self.bytes[channel] + paid[channel] * size);
            }
        }
    }
}

/// How often one announcement passes the watched node, which has `peers` on its topic.
fn copies(author: usize, is_peer: bool, spreads: bool, peers: usize, mesh: usize) -> usize {
    match author {
        0 => peers,
        _ => usize::from(is_peer) + usize::from(spreads) * (2 * mesh.min(peers) - 1),
    }
}

/// The sizes of the identity and machine announcements of a node with two relays.
fn announcement_sizes() -> [usize; 2] {
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let mut reach = Reach::default();
    let addresses = vec![SocketAddr::from(([0; 4], 1)), SocketAddr::from(([0; 16], 1))];
    reach.reachable_via = vec![Relay::new(machine.id(), addresses); 2];
    reach.relay_candidates = vec![machine.id(); 4];
    let validity = Heartbeat::new(Config::default().heartbeat).force(1, UnixTime::now()).validity;
    let mut profile = kith_discovery::Profile::default();
    let (x25519, ml_kem) = kith_identity::EphemeralKey::generate().public();
    profile.prekey = Some([&x25519[..], &ml_kem].concat().into());
    let identity = Announcement::identity(&agent, &machine, None, profile, reach.clone(), validity);
    [identity, Announcement::machine(&machine, reach, validity)].map(|a| a.encoded().len())
}
