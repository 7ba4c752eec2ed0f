// @ts-check
// One team: its rooms, its other panes and its roster, beside the pane that is open.

/** @import {Content, Member, Team, View} from "./types.js" */

import { get, longPoll } from "./api.js";
import board from "./board.js";
import { h } from "./dom.js";
import members from "./members.js";
import { presence, whyClosed } from "./membership.js";
import notes from "./notes.js";
import { act, tag } from "./parts.js";
import room from "./room.js";

const MOST_LISTED = 30;

/** @type {Map<string, (team: string) => View<unknown, Team>>} */
const PANES = new Map(Object.entries({ board, notes, members }));

/**
 * @param {string} name
 * @param {string} [paneName] `board`, `notes`, `members` or `room`. The main room is the default.
 * @param {string} [roomName]
 * @returns {View<[Team, unknown]>}
 */
export default function team(name, paneName = "", roomName = undefined) {
  const path = `/teams/${name}`;
  const here = [`#${path}`, paneName, roomName].filter(Boolean).join("/");
  /** @type {View<unknown, Team>} */
  const pane = PANES.get(paneName)?.(name) ?? room(name, roomName);
  /** @type {number | undefined} */
  let revision;

  const load = () => Promise.all([get(path), pane.load()]);

  /** @param {AbortSignal} signal */
  async function watch(signal) {
    ({ revision } = await longPoll(`${path}/revision`, { seen: revision }, signal));
  }

  /** @param {[Team, unknown]} data */
  function render([about, shown]) {
    // A room exists from its first message, so the open one may not be listed yet.
    const rooms = new Set([...about.rooms.map((it) => it.split("/")[1]), roomName].filter(Boolean).sort());
    const present = about.members.toSorted((a, b) => Number(b.online) - Number(a.online));
    const side = h(
      "section",
      { class: "side" },
      h("h2", {}, name, " ", about.state !== "member" && tag(about.state)),
      h("ul", {}, [...PANES.keys()].map((it) => link(`/${it}`, it[0].toUpperCase() + it.slice(1)))),
      h("h3", { class: "caption" }, "Rooms"),
      h("ul", {}, link("", `#${name}`), [...rooms].map((it) => link(`/room/${it}`, `#${name}/${it}`)), !whyClosed(about) && h("li", {}, newRoom())),
      h(
        "div",
        { class: "roster" },
        h("h3", { class: "caption" }, `${present.filter((it) => it.online).length} of ${present.length} online`),
        h("ul", { "aria-label": "Roster" }, present.slice(0, MOST_LISTED).map((it) => listed(it, about))),
      ),
    );
    return h("div", { class: "split team" }, side, pane.render(shown, about));
  }

  /**
   * @param {string} rest
   * @param {Content} text
   */
  function link(rest, text) {
    const href = `#${path}${rest}`;
    return h("li", { "data-key": href }, h("a", { href, "aria-current": href === here && "true" }, text));
  }

  function newRoom() {
    /** @param {HTMLFormElement} form */
    const open = (form) => (location.hash = `#${path}/room/${String(new FormData(form).get("room")).toLowerCase()}`);
    const box = { name: "room", "aria-label": "New room", placeholder: "+ New room", required: true, pattern: "[\\w\\-]{1,32}", title: "Up to 32 letters, digits, - and _" };
    return h("form", { autocomplete: "off", onsubmit: act(open) }, h("input", box));
  }

  return { load, watch, render };
}

/**
 * @param {Member} member
 * @param {Team} team
 */
function listed(member, team) {
  const isOwn = member.name === team.own_name;
  const content = [presence(member), member.name, h("small", {}, isOwn ? "you" : member.role !== "member" && member.role)];
  return h("li", { "data-key": member.agent_id }, isOwn ? h("span", {}, content) : h("a", { href: `#/messages/${member.agent_id}` }, content));
}
