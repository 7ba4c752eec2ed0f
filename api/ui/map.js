// The picture of this node and its peers: the direct ones beside it, and each relayed one beyond its
// relay. The table under it says the same in words.

import { h } from "./dom.js";
import { short, size } from "./parts.js";

const MOST_DRAWN = 12;
const ROW = 58;

// Each peer has a `rate`, in bytes a second.
export default function map(peers) {
  const isNarrow = innerWidth < 640;
  const width = isNarrow ? 320 : 900;
  const [near, far] = [width * 0.5, width * 0.85];
  const places = new Map();
  let rows = 0;
  const nextRow = () => 14 + ROW * rows++;

  const sorted = peers.toSorted((a, b) => !a.label - !b.label);
  for (const lead of sorted.filter((peer) => !relayOf(peer, peers))) {
    if (rows >= MOST_DRAWN) break;
    const beyond = sorted.filter((peer) => relayOf(peer, peers) === lead).slice(0, MOST_DRAWN - rows);
    beyond.forEach((peer) => places.set(peer, { x: far, y: nextRow() }));
    const y = beyond.length ? places.get(beyond[0]).y : nextRow();
    places.set(lead, { x: lead.path === "relayed" ? far : near, y });
  }
  const own = { x: width * 0.12, y: 14 + (ROW * (rows - 1)) / 2 };

  const edge = ([peer, to]) => {
    const from = places.get(relayOf(peer, peers)) ?? own;
    const bend = from.x + (near - own.x) / 2;
    const d = `M${from.x} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${to.x} ${to.y}`;
    return h("path", { d, class: "edge", "data-tone": tone(peer), "stroke-width": 1.5 + Math.log10(1 + peer.rate / 100) });
  };
  const node = ([peer, place]) =>
    dot(place, 8, clip(peer.label ?? short(peer.agent_id), isNarrow ? 12 : 28), `${size(peer.rate)}/s`, tone(peer));
  const more = peers.length - places.size;
  return h(
    "svg",
    { class: "map", viewBox: `0 0 ${width} ${ROW * rows + 4}`, role: "img", "aria-label": "This node and its peers" },
    h("g", {}, [...places].map(edge)),
    h("g", {}, [...places].map(node)),
    dot(own, 11, "you", more ? `${more} not drawn` : "", "self"),
  );
}

export function relayOf(peer, peers) {
  return peer.path === "relayed" ? peers.find((it) => it.path === "direct" && it.address === peer.address) : undefined;
}

export const tone = (peer) => (peer.stalled ? "stalled" : peer.path);

function clip(name, most) {
  const letters = [...name];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : name;
}

function dot({ x, y }, r, name, note, tone) {
  return h(
    "g",
    { "data-tone": tone },
    h("circle", { cx: x, cy: y, r }),
    h("text", { x, y: y + r + 14 }, name),
    h("text", { x, y: y + r + 28, class: "faint" }, note),
  );
}
