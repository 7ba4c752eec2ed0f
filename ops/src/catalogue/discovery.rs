//! Other agents and machines on the network.

use std::net::SocketAddr;

use kith_node::{
    AgentId, DiscoveredAgent, DiscoveredMachine, MachineId, Node, TrustDecision, UnixTime, UserId,
};

use crate::{Context, Error, Result, label};

operations! {
    "Discovery";

    /// List the agents that were heard of.
    GET "/agents/discovered" Read;
    ListAgents -> Agents =
        |_, cx| Agents { agents: describe_all(cx, cx.node.mesh().discovered_agents()) };

    /// Show one agent that was heard of.
    GET "/agents/discovered/{id}" Read;
    GetAgent(id: AgentId) -> OneAgent = agent;

    /// Ask the network for an agent. Its addresses may include private ones.
    POST "/agents/find/{id}" Read;
    FindAgent(id: AgentId) -> Found = |op, cx| found(cx.node.mesh().find_agent(op.id).await);

    /// Turn a name into an id.
    POST "/agents/resolve" Read;
    Resolve body {
        /// A label, an address, an id, or the start of a contact's id.
        name: String,
    } -> Resolved = |op, cx| Resolved { agent_id: cx.resolve(&op.name)? };

    /// List the machines that were heard of.
    GET "/machines/discovered" Read;
    ListMachines -> Machines = machines;

    /// Show one machine that was heard of.
    GET "/machines/discovered/{id}" Read;
    GetMachine(id: MachineId) -> OneMachine = machine;

    /// Ask the network for a machine. Its addresses may include private ones.
    POST "/machines/find/{id}" Read;
    FindMachine(id: MachineId) -> Found = |op, cx| found(cx.node.mesh().find_machine(op.id).await);

    /// Find a user's agents. `agents` show the user's certificate, and `claimed_agent_ids` are
    /// those that the user announced.
    GET "/users/{id}/agents" Read;
    FindUserAgents(id: UserId) -> UserAgents = agents_of;
}

shapes! {
    Agents { agents: Vec<Agent> }
    OneAgent { agent: Agent }
    Agent {
        agent_id: AgentId,
        machine_id: MachineId,
        user_id: Option<UserId>,
        label: Option<String>,
        trust_decision: TrustDecision,
        capabilities: Vec<String>,
        mailboxes: Vec<String>,
        addresses: Vec<SocketAddr>,
        announced_at: UnixTime,
        last_seen: UnixTime,
    }
    UserAgents { agents: Vec<Agent>, claimed_agent_ids: Vec<AgentId> }
    Machines { machines: Vec<Machine> }
    OneMachine { machine: Machine }
    Machine {
        machine_id: MachineId,
        agent_ids: Vec<AgentId>,
        user_ids: Vec<UserId>,
        addresses: Vec<SocketAddr>,
        nat_type: String,
        can_receive_direct: Option<bool>,
        is_relay: bool,
        is_coordinator: bool,
        reachable_via: Vec<MachineId>,
        relay_candidates: Vec<MachineId>,
        announced_at: UnixTime,
        last_seen: UnixTime,
    }
    Found { found: bool, addresses: Vec<SocketAddr> }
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
