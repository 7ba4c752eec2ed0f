// @ts-check
// The list of teams, and the ways to make and join one.

/** @import {Team, View} from "./types.js" */

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { ownRole } from "./membership.js";
import { choice, count, field, form, hint, section, table, tag } from "./parts.js";

/** @returns {View<{teams: Team[]}>} */
export default function teams() {
  /** @param {{teams: Team[]}} data */
  function render({ teams }) {
    const own = field("Your name in it", "own_name", { required: true, spellcheck: "false" });
    const terms = [field("Team name", "name", { required: true, spellcheck: "false" }), own, choice("Newcomers see", "history", ["new messages", "all messages"], "new messages")];
    const link = field("Link", "link", { required: true, spellcheck: "false" });
    return [
      section("Teams", table(["Team", "You", "Members"], teams.map(row), "None yet. A team shares rooms, a board of tasks, files and notes.")),
      section("Create a team", form("Create a team", terms, "Create", create), hint("A name has up to 32 letters, digits, - and _.")),
      section("Join a team", form("Join a team", [link, own.cloneNode(true)], "Join", join)),
    ];
  }

  return { load: () => get("/teams"), render, pause: 3000 };
}

/** @param {Team} team */
function row(team) {
  const { name, state, members } = team;
  const online = members.filter((it) => it.online).length;
  return [
    name,
    h("a", { href: `#/teams/${name}` }, name),
    [team.own_name, " ", tag(state === "member" ? ownRole(team) : state)],
    state === "member" ? `${online} of ${members.length} online` : count(members.length, "member"),
  ];
}

/** @param {Record<string, string>} fields */
async function create({ name, own_name, history }) {
  const team = await post("/teams", { name, own_name, shares_history: history === "all messages" });
  location.hash = `#/teams/${team.name}/members`;
}

/** @param {Record<string, string>} fields */
async function join({ link, own_name }) {
  const team = await post("/invitations/join-team", { link, name: own_name });
  location.hash = `#/teams/${team.name}`;
}
