use std::net::SocketAddr;

use kith_node::{AgentId, DiscoveredAgent, DiscoveredMachine, MachineId, Node, UserId};

use super::{State, label};
use crate::error::ApiError;
use crate::extract::{Body, Path};
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Agent, Agents, Found, Machine, Machines, Name, OneAgent, OneMachine, Resolved, UserAgents,
};

pub(super) async fn agents(api: State) -> Reply<Agents> {
    Reply(Agents { agents: describe_agents(&api.node, api.node.mesh().discovered_agents()) })
}

pub(super) async fn agent(api: State, Path(id): Path<AgentId>) -> ApiResult<OneAgent> {
    let missing =
        || ApiError::not_found("that agent has not been discovered; try POST /agents/find/ID");
    let agent = api.node.mesh().discovered_agent(id).ok_or_else(missing)?;
    Ok(Reply(OneAgent { agent: describe_agent(&api.node, agent) }))
}

pub(super) async fn find_agent(api: State, Path(id): Path<AgentId>) -> Reply<Found> {
    found(api.node.mesh().find_agent(id).await)
}

pub(super) async fn resolve(api: State, Body(Name { name }): Body<Name>) -> ApiResult<Resolved> {
    Ok(Reply(Resolved { agent_id: api.node.contacts().resolve(&name)? }))
}

pub(super) async fn machines(api: State) -> Reply<Machines> {
    Reply(Machines {
        machines: api.node.mesh().discovered_machines().into_iter().map(describe_machine).collect(),
    })
}

pub(super) async fn machine(api: State, Path(id): Path<MachineId>) -> ApiResult<OneMachine> {
    let missing =
        || ApiError::not_found("that machine has not been discovered; try POST /machines/find/ID");
    Ok(Reply(OneMachine {
        machine: describe_machine(api.node.mesh().discovered_machine(id).ok_or_else(missing)?),
    }))
}

pub(super) async fn find_machine(api: State, Path(id): Path<MachineId>) -> Reply<Found> {
    found(api.node.mesh().find_machine(id).await)
}

pub(super) async fn agents_of(api: State, Path(user): Path<UserId>) -> Reply<UserAgents> {
    let agents = describe_agents(&api.node, api.node.mesh().find_agents_of(user).await);
    Reply(UserAgents { agents, claimed_agent_ids: api.node.mesh().agents_claimed_by(user) })
}

fn found(addresses: Option<Vec<SocketAddr>>) -> Reply<Found> {
    Reply(Found { found: addresses.is_some(), addresses: addresses.unwrap_or_default() })
}

fn describe_agents(node: &Node, agents: Vec<DiscoveredAgent>) -> Vec<Agent> {
    agents.into_iter().map(|agent| describe_agent(node, agent)).collect()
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
