// @ts-check
// A link that has just been made: its text, its QR code, and who has used it.

/** @import {Invited, LinkUse} from "./types.js" */

import { ifFound, post } from "./api.js";
import { h } from "./dom.js";
import { agentLink, button, code, count, hint, moment } from "./parts.js";

const MARGIN = 4;

/** @param {string} command What a guest runs. */
export function invitation(command) {
  /** @type {{made: Invited, use?: LinkUse} | null} */
  let shown = null;

  /** @param {Invited | null} made */
  function show(made) {
    shown = made && { made };
  }

  async function load() {
    const asked = shown;
    if (!asked || asked.use?.uses_left === 0) return;
    asked.use = (await ifFound(post("/invitations/check", { link: asked.made.link }))) ?? { used_by: [], uses_left: 0 };
  }

  function render() {
    if (!shown?.use) return null;
    const { link, qr, expires_at, local_only } = shown.made;
    const { used_by, uses_left } = shown.use;
    const guests = used_by.map((it, at) => [at > 0 && ", ", agentLink(it.agent_id, it.label)]);
    const used = guests.length > 0 && h("p", { role: "status" }, h("strong", {}, "Used by ", guests, "."));
    if (uses_left === 0) return h("div", { class: "outcome" }, used, hint(used ? "The link no longer works." : "The link has expired, or was cancelled."));
    return h(
      "div",
      { class: "invitation" },
      qr.length > 0 && picture(qr),
      h(
        "div",
        {},
        h("p", { class: "link" }, code(link)),
        button("Copy", () => navigator.clipboard.writeText(link), { done: "Copied." }),
        hint("They run ", code(command), `. It has ${count(uses_left, "use")} left, until ${moment(expires_at)}, while this daemon runs.`),
        used,
        local_only && h("p", { class: "warning" }, "This node has no public address or relay, so the link works only on this network."),
      ),
    );
  }

  return { show, load, render };
}

/**
 * Dark on light in either theme, for the scanners that need it.
 * @param {string[]} rows
 */
function picture(rows) {
  const side = rows.length + 2 * MARGIN;
  const runs = rows.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index + MARGIN} ${y + MARGIN}h${run[0].length}v1h-${run[0].length}z`));
  return h(
    "svg",
    { viewBox: `0 0 ${side} ${side}`, role: "img", "aria-label": "The link as a QR code", "shape-rendering": "crispEdges" },
    h("rect", { width: side, height: side, fill: "#fff" }),
    h("path", { d: runs.join(""), fill: "#000" }),
  );
}
