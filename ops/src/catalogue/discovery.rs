//! Other agents and machines on the network.

use std::net::SocketAddr;

use kith_node::{
    AgentId, DiscoveredAgent, DiscoveredMachine, MachineId, Node, TrustDecision, UnixTime, UserId,
};

use crate::{Context, Error, Result, label};

operations! {
    "Discovery";

    /// List the agents whose announcements this node has. Its own agent is not among them.
    GET "/agents/discovered" Read;
    ListAgents -> Agents =
        |_, cx| Agents { agents: describe_all(cx, cx.node.mesh().discovered_agents()) };

    /// Show an agent whose announcement this node has.
    GET "/agents/discovered/{id}" Read;
    GetAgent(id: AgentId) -> OneAgent = agent;

    /// Ask the network for an agent.
    POST "/agents/find/{id}" Read;
    FindAgent(id: AgentId) -> Found = |op, cx| found(cx.node.mesh().find_agent(op.id).await);

    /// Turn a name into an id.
    POST "/agents/resolve" Read;
    Resolve body {
        /// A label, an address, an id, or the start of a contact's id.
        name: String,
    } -> Resolved = |op, cx| Resolved { agent_id: cx.resolve(&op.name)? };

    /// List the machines whose announcements this node has. Its own is not among them.
    GET "/machines/discovered" Read;
    ListMachines -> Machines = machines;

    /// Show a machine whose announcement this node has.
    GET "/machines/discovered/{id}" Read;
    GetMachine(id: MachineId) -> OneMachine = machine;

    /// Ask the network for a machine.
    POST "/machines/find/{id}" Read;
    FindMachine(id: MachineId) -> Found = |op, cx| found(cx.node.mesh().find_machine(op.id).await);

    /// Find a user's agents.
    GET "/users/{id}/agents" Read;
    FindUserAgents(id: UserId) -> UserAgents = agents_of;
}

shapes! {
    /// The agents that were discovered.
    Agents { agents: Vec<Agent> }
    /// An agent that was discovered.
    OneAgent { agent: Agent }
    /// An agent, as it last announced itself.
    Agent {
        agent_id: AgentId,
        machine_id: MachineId,
        /// Its user, if it has named one.
        user_id: Option<UserId>,
        label: Option<String>,
        trust_decision: TrustDecision,
        /// The kinds of event that it says it takes.
        capabilities: Vec<String>,
        /// The addresses of its mailboxes.
        mailboxes: Vec<String>,
        /// Its machine's global addresses.
        addresses: Vec<SocketAddr>,
        /// When it made the announcement, by its own clock.
        announced_at: UnixTime,
        /// When the announcement arrived here.
        last_seen: UnixTime,
    }
    /// A user's agents. `agents` show the user's certificate, and `claimed_agent_ids` are those
    /// that the user announced.
    UserAgents { agents: Vec<Agent>, claimed_agent_ids: Vec<AgentId> }
    /// The machines that were discovered.
    Machines { machines: Vec<Machine> }
    /// A machine that was discovered.
    OneMachine { machine: Machine }
    /// A machine, as it last announced itself.
    Machine {
        machine_id: MachineId,
        agent_ids: Vec<AgentId>,
        /// The users that its agents have named.
        user_ids: Vec<UserId>,
        addresses: Vec<SocketAddr>,
        /// `unknown`, `none`, `cone` or `symmetric`.
        nat_type: String,
        /// Whether it can be dialled, if that has been tested.
        can_receive_direct: Option<bool>,
        /// Whether it relays for anyone.
        is_relay: bool,
        /// Whether it can dial others back, and relay for its contacts.
        is_coordinator: bool,
        /// The relays on which it has a reservation.
        reachable_via: Vec<MachineId>,
        /// Other relays that it could use.
        relay_candidates: Vec<MachineId>,
        /// When it made the announcement, by its own clock.
        announced_at: UnixTime,
        /// When the announcement arrived here.
        last_seen: UnixTime,
    }
    /// The result of asking the network. The addresses may include private ones.
    Found { found: bool, addresses: Vec<SocketAddr> }
    /// The agent that a name stands for.
    Resolved { agent_id: AgentId }
}

async fn agent(op: GetAgent, cx: &Context) -> Result<OneAgent> {
    let words = "that agent has not been discovered; try POST /agents/find/ID";
    let agent = cx.node.mesh().discovered_agent(op.id).ok_or_else(|| Error::not_found(words))?;
    Ok(OneAgent { agent: describe_agent(&cx.node, agent) })
}

async fn machines(_: ListMachines, cx: &Context) -> Result<Machines> {
    let machines = cx.node.mesh().discovered_machines();
    Ok(Machines { machines: machines.into_iter().map(describe_machine).collect() })
}

async fn machine(op: GetMachine, cx: &Context) -> Result<OneMachine> {
    let words = "that machine has not been discovered; try POST /machines/find/ID";
    let found = cx.node.mesh().discovered_machine(op.id).ok_or_else(|| Error::not_found(words))?;
    Ok(OneMachine { machine: describe_machine(found) })
}

async fn agents_of(op: FindUserAgents, cx: &Context) -> Result<UserAgents> {
    let agents = describe_all(cx, cx.node.mesh().find_agents_of(op.id).await);
    Ok(UserAgents { agents, claimed_agent_ids: cx.node.mesh().agents_claimed_by(op.id) })
}

fn found(addresses: Option<Vec<SocketAddr>>) -> Found {
    Found { found: addresses.is_some(), addresses: addresses.unwrap_or_default() }
}

fn describe_all(cx: &Context, agents: Vec<DiscoveredAgent>) -> Vec<Agent> {
    agents.into_iter().map(|agent| describe_agent(&cx.node, agent)).collect()
}

fn describe_agent(node: &Node, agent: DiscoveredAgent) -> Agent {
    Agent {
        agent_id: agent.agent_id,
        machine_id: agent.machine_id,
        user_id: agent.user_id,
        label: label(node, agent.agent_id),
        trust_decision: node.gate().trust(agent.agent_id, agent.machine_id),
        capabilities: agent.capabilities,
        mailboxes: agent.mailboxes,
        addresses: agent.reach.addresses,
        announced_at: agent.announced_at,
        last_seen: agent.last_seen,
    }
}

fn describe_machine(machine: DiscoveredMachine) -> Machine {
    let reach = machine.reach;
    Machine {
        machine_id: machine.machine_id,
        agent_ids: machine.agent_ids,
        user_ids: machine.user_ids,
        addresses: reach.addresses,
        nat_type: reach.nat_type.as_str().to_owned(),
        can_receive_direct: reach.can_receive_direct,
        is_relay: reach.is_relay,
        is_coordinator: reach.is_coordinator,
        reachable_via: reach.reachable_via.iter().map(|route| route.machine).collect(),
        relay_candidates: reach.relay_candidates,
        announced_at: machine.announced_at,
        last_seen: machine.last_seen,
    }
}
