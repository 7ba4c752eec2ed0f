//! What one idle node's announcements cost it in networks too large to run.
//!
//! Every node has a real [`Heartbeat`] and falls in its real shards, announcements have their real
//! sizes, and a real [`Forwarding`] decides which spread. The wires are not simulated. The watched
//! node is charged the worst that they can do: full meshes, in which every neighbour sends it every
//! message, and it sends each on to all but one.

#![allow(clippy::print_stdout, reason = "it prints a table")]

use std::cmp::Reverse;
use std::collections::BinaryHeap;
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
/// Every node starts in the first day, and the second is measured.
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
    config: Config,
    nodes: Vec<Node>,
    sizes: [usize; 2],
    forwarding: Forwarding,
    agents_broadcast: usize,
    /// What the watched node has paid for broadcasts, and for shards.
    bytes: [usize; 2],
}

impl Network {
    fn new(size: usize) -> Self {
        let (mut rng, config) = (Rng::with_seed(SEED), Config::default());
        let mut id = || std::array::from_fn(|_| rng.u8(..));
        let all: Vec<_> = (0..size)
            .map(|_| [Subject::Agent(id().into()), Subject::Machine(id().into())])
            .collect();
        let watched = all[0].map(Subject::shard);
        let node = |subjects: [Subject; 2]| Node {
            subjects,
            shares_shard: [0, 1].map(|layer| subjects[layer].shard() == watched[layer]),
            heartbeat: Heartbeat::new(config.heartbeat),
            restarts_at: 0,
            missed: 0,
        };
        Self {
            rng,
            nodes: all.into_iter().map(node).collect(),
            sizes: announcement_sizes(),
            forwarding: Forwarding::new(Duration::from_secs(config.limits.clock_skew_secs.into())),
            config,
            agents_broadcast: 0,
            bytes: [0; 2],
        }
    }

    fn run(mut self) -> [usize; 2] {
        let starts = (0..self.nodes.len()).map(|index| Reverse((self.rng.u64(..DAY), index)));
        let mut wakes: BinaryHeap<_> = starts.collect();
        while let Some(mut next) = wakes.peek_mut().filter(|next| next.0.0 < END) {
            let Reverse((second, index)) = *next;
            self.wake(index, second);
            *next = Reverse((second + self.config.heartbeat.as_secs(), index));
        }
        self.bytes
    }

    fn wake(&mut self, index: usize, second: u64) {
        let (now, size) = (UnixTime::from_secs(DAY + second), self.nodes.len());
        let node = &mut self.nodes[index];
        if second < node.restarts_at {
            // A node knows the network's size only from what it has heard.
            let known = (self.agents_broadcast - node.missed + PEERS).min(size);
            if let Some(beat) = node.heartbeat.poll(known, now) {
                self.announce(index, beat, second);
            }
            return;
        }
        node.heartbeat = Heartbeat::new(self.config.heartbeat);
        node.restarts_at = second + self.rng.u64(..2 * MEAN_UPTIME);
        node.missed = self.agents_broadcast;
        for beat in [(); STARTING_BEATS].map(|()| node.heartbeat.force(1, now)) {
            self.announce(index, beat, second);
        }
    }

    fn announce(&mut self, index: usize, beat: Beat, second: u64) {
        let Node { subjects, shares_shard, .. } = self.nodes[index];
        let at = beat.validity.announced_at;
        for (layer, (subject, size)) in subjects.into_iter().zip(self.sizes).enumerate() {
            let channels = [
                (Channel::Broadcast, beat.broadcast, BROADCAST_MESH, index <= PEERS),
                (Channel::Shard, shares_shard[layer], MESH, true),
            ];
            for (account, (channel, is_sent, mesh, is_peer)) in channels.into_iter().enumerate() {
                let spreads = is_sent && self.forwarding.permit(channel, subject, at, size, at);
                let first_hand = if index == 0 { PEERS } else { usize::from(is_peer) };
                let copies =
                    usize::from(is_sent) * first_hand + usize::from(spreads) * (2 * mesh - 1);
                self.bytes[account] += usize::from(second >= MEASURED_FROM) * copies * size;
                self.agents_broadcast +=
                    usize::from(spreads && (layer, channel) == (0, Channel::Broadcast));
            }
        }
    }
}

/// The sizes of the identity and machine announcements of a node with two relays.
fn announcement_sizes() -> [usize; 2] {
    let (agent, machine, mut reach) =
        (AgentKey::generate(), MachineKey::generate(), Reach::default());
    let addresses = vec![SocketAddr::from(([0; 4], 1)), SocketAddr::from(([0; 16], 1))];
    reach.reachable_via = vec![Relay { machine: machine.id(), addresses }; 2];
    reach.relay_candidates = vec![machine.id(); 4];
    let validity = Heartbeat::new(Config::default().heartbeat).force(1, UnixTime::now()).validity;
    let identity =
        Announcement::identity(&agent, &machine, None, Vec::new(), reach.clone(), validity);
    [identity, Announcement::machine(&machine, reach, validity)].map(|a| a.encoded().len())
}
