// @ts-check
// Who is what in a team. The daemon enforces this; the dashboard only leaves out what would be refused.

/** @import {Member, Team} from "./types.js" */

import { get } from "./api.js";
import { h } from "./dom.js";

const NOT_A_MEMBER = {
  leaving: "This agent has left the team, and no admin has heard of that yet.",
  removed: "This agent is no longer in the team. What it had by then can still be read.",
  suspended: "The team is suspended here: its owner, or the admin that admitted this agent, is blocked or revoked.",
};

/** @param {Team} team */
export const ownRole = (team) => team.members.find((it) => it.name === team.own_name)?.role;

/** @param {Team} team */
export const isAdmin = (team) => team.state === "member" && ownRole(team) === "admin";

/**
 * Why this agent cannot write to a team, or `false` if it can.
 * @param {Team} team
 */
export function whyClosed(team) {
  if (team.state !== "member") return NOT_A_MEMBER[team.state];
  return ownRole(team) === "reader" && "This agent is a reader in the team, so it cannot write.";
}

/** @param {Member} member */
export function presence({ online }) {
  const state = online ? "online" : "away";
  return h("span", { class: `presence ${state}`, role: "img", "aria-label": state, title: state });
}

/**
 * What to show of an agent that is no contact, if it shares a team with this one.
 * @param {string} id
 */
export async function teammate(id) {
  /** @type {{teams: Team[]}} */
  const { teams } = await get("/teams");
  const member = teams.flatMap((team) => (team.state === "member" ? team.members : [])).find((it) => it.agent_id === id);
  return member && { label: member.name, standing: "teammate" };
}
