// @ts-check
// What to call the agents that a reply gives only by their ids.

/** @import {Team} from "./types.js" */

import { contact, get } from "./api.js";
import { agentLink, short } from "./parts.js";

/** @typedef {ReturnType<typeof names>} Names */

/** Each agent is looked up once, so a view makes its own. */
export function names() {
  /** @type {Map<string, string | undefined>} */
  const labels = new Map();
  let own = "";

  /** @param {string[]} ids */
  async function load(ids) {
    own ||= (await get("/agent")).agent_id;
    const unnamed = [...new Set(ids)].filter((id) => !labels.has(id));
    if (!unnamed.length) return;
    /** @type {{teams: Team[]}} */
    const { teams } = await get("/teams");
        // A member chooses its own name, so a bare one could pass for a contact's label.
    const teammates = new Map(teams.flatMap((team) => team.members.map((it) => [it.agent_id, `${it.name}@${team.name}`])));
    await Promise.all(unnamed.map(async (id) => labels.set(id, (await contact(id))?.label ?? teammates.get(id))));
  }

  /** @param {string} id */
  const isOwn = (id) => id === own;
  /** @param {string} id */
  const text = (id) => (isOwn(id) ? "you" : (labels.get(id) ?? short(id)));
  /** @param {string} id */
  const link = (id) => (isOwn(id) ? "you" : agentLink(id, labels.get(id)));

  return { load, isOwn, text, link };
}
