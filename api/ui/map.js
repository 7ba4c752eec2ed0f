// The picture of this node and its peers. The table under it says the same in words.

import { h } from "./dom.js";
import { short, size } from "./parts.js";

const MOST_DRAWN = 16;
const LONGEST_NAME = 14;

// Each peer has a `rate`, in bytes a second.
export default function map(peers) {
  const [width, height] = innerWidth < 640 ? [340, 300] : [900, peers.length > 6 ? 340 : 250];
  const centre = { x: width / 2, y: height / 2 - 10 };
  const drawn = arrange(peers).slice(0, MOST_DRAWN);
  const places = new Map(
    drawn.map((peer, n) => {
      const angle = Math.PI * (1.15 + (2 * n) / drawn.length);
      return [peer, { x: centre.x + width * 0.36 * Math.cos(angle), y: centre.y + height * 0.34 * Math.sin(angle) }];
    }),
  );
  const edge = (peer) => {
    const { x, y } = places.get(peer);
    const via = places.get(relayOf(peer, drawn));
    const d = `M${centre.x} ${centre.y}${via ? `Q${via.x} ${via.y} ` : "L"}${x} ${y}`;
    const tone = peer.stalled ? "stalled" : peer.path;
    return h("path", { d, class: "edge", "data-tone": tone, "stroke-width": 1.5 + Math.log10(1 + peer.rate / 100) * 1.5 });
  };
  const node = (peer) => {
    const letters = [...(peer.label ?? short(peer.agent_id))];
    const name = letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}…` : letters.join("");
    return dot(places.get(peer), 8, name, `${size(peer.rate)}/s`, peer.stalled ? "stalled" : peer.path);
  };
  const more = peers.length - drawn.length;
  return h(
    "svg",
    { class: "map", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "This node and its peers" },
    h("g", {}, drawn.map(edge)),
    h("g", {}, drawn.map(node)),
    dot(centre, 12, "you", more ? `and ${more} more` : "", "self"),
  );
}

export function relayOf(peer, peers) {
  return peer.path === "relayed" ? peers.find((it) => it.path === "direct" && it.address === peer.address) : undefined;
}

// Contacts come first, and a relayed peer stands next to its relay.
function arrange(peers) {
  const sorted = peers.toSorted((a, b) => !a.label - !b.label);
  const leading = sorted.filter((peer) => !relayOf(peer, peers));
  return leading.flatMap((lead) => [lead, ...sorted.filter((peer) => relayOf(peer, peers) === lead)]);
}

function dot({ x, y }, r, name, note, tone) {
  return h(
    "g",
    { "data-tone": tone },
    h("circle", { cx: x, cy: y, r }),
    h("text", { x, y: y + r + 16 }, name),
    h("text", { x, y: y + r + 31, class: "faint" }, note),
  );
}
