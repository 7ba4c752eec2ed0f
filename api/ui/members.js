// @ts-check
// A team's roster in full, with inviting, removing and leaving.

/** @import {Member, Role, Team, View} from "./types.js" */

import { api, post, remove } from "./api.js";
import { h } from "./dom.js";
import { invitation } from "./invitation.js";
import { isAdmin, presence, whyClosed } from "./membership.js";
import { act, button, choice, code, field, form, hint, section, short, table, tag } from "./parts.js";

/**
 * @param {string} name
 * @returns {View<void, Team>}
 */
export default function members(name) {
  const path = `/teams/${name}`;
  const made = invitation("kith join LINK --as NAME");

  /**
   * @param {void} _
   * @param {Team} team
   */
  function render(_, team) {
    const history = team.shares_history ? "Newcomers see earlier messages." : "Newcomers see no earlier messages.";
    return h(
      "div",
      {},
      section(
        "Members",
        team.state !== "member" && h("p", { class: "warning" }, whyClosed(team)),
        table(["Name", "Role", "Agent", ""], team.members.map((it) => row(it, team)), "None."),
        hint(`The keeper decides who gets each task. ${history}`),
        departure(team),
      ),
      isAdmin(team) && section("Invite", hint("Whoever has the link can join, so send it privately."), inviteForm(team), made.render()),
    );
  }

  /** @param {Team} team */
  function inviteForm(team) {
    /** @param {Record<string, string>} fields */
    const make = async ({ uses, role }) => made.show(await post(`${path}/links`, { uses: Number(uses), role }));
    const uses = field("Uses", "uses", { type: "number", min: 1, max: 512, value: 1, required: true });
    return form("Invite to the team", [uses, choice("Role", "role", grantable(team), "member")], "Make a link", make);
  }

  /**
   * @param {Member} member
   * @param {Team} team
   */
  function row(member, team) {
    const { name, agent_id, role } = member;
    const isOwn = name === team.own_name;
    const isManaged = isAdmin(team) && !isOwn && grantable(team).includes(role);
    const duties = /** @type {const} */ (["owner", "keeper", "mailbox"]).filter((it) => team[it] === name);
    const sure = `Remove ${name}? That ends its rooms, grants, shares and claims, and the link that it joined by.`;
    return [
      agent_id,
      [presence(member), " ", isOwn ? `${name} (you)` : h("a", { href: `#/messages/${agent_id}` }, name), duties.map((it) => [" ", tag(it)])],
      isManaged ? roleChoice(member, team) : role,
      code(short(agent_id)),
      isManaged && button("Remove", () => remove(`${path}/members/${agent_id}`), { sure, done: "Removed.", style: "quiet", label: `Remove ${name}` }),
    ];
  }

  /**
   * @param {Member} member
   * @param {Team} team
   */
  function roleChoice({ name, agent_id, role }, team) {
    /** @param {HTMLSelectElement} select */
    function change(select) {
      const chosen = select.value;
      // Only the roster's own answer is shown as the role.
      select.value = role;
      return confirm(`Give ${name} the role ${chosen}?`) && api("PATCH", `${path}/members/${agent_id}`, { role: chosen });
    }
    const options = grantable(team).map((it) => h("option", { selected: it === role }, it));
    return h("select", { "data-key": role, "aria-label": `Role of ${name}`, onchange: act(change, "Changed.") }, options);
  }

  /** @param {Team} team */
  function departure(team) {
    async function forget() {
      await remove(path);
      location.hash = "#/teams";
    }
    const isAtWork = team.state === "member" && team.members.length > 1;
    if (!isAtWork) return button("Forget this team", forget, { sure: `Delete this node's copy of the roster, board and notes of ${name}?` });
    return team.own_name !== team.owner && button("Leave this team", () => post(`${path}/leave`), { sure: `Leave ${name}? Coming back takes a new link.` });
  }

  return { load: made.load, render };
}

/**
 * The roles that this agent, as an admin, may give and take.
 * @param {Team} team
 * @returns {Role[]}
 */
const grantable = (team) => (team.own_name === team.owner ? ["reader", "member", "admin"] : ["reader", "member"]);
