import { get } from "./api.js";
import { h } from "./dom.js";
import map, { relayOf, tone } from "./map.js";
import { agentLink, code, count, hint, name, section, size, span, table, tag } from "./parts.js";

export default function overview() {
  let earlier = { at: 0, totals: new Map() };

  async function load() {
    const [identity, status, { peers }] = await Promise.all([get("/agent"), get("/status"), get("/peers")]);
    const now = { at: performance.now(), totals: new Map(peers.map((it) => [it.id, it.bytes_sent + it.bytes_received])) };
    for (const peer of peers) {
      const grown = now.totals.get(peer.id) - (earlier.totals.get(peer.id) ?? Infinity);
      peer.rate = (1000 * Math.max(grown, 0)) / Math.max(now.at - earlier.at, 1);
    }
    earlier = now;
    return { identity, status, peers };
  }

  function render({ identity, status, peers }, waiting) {
    const none = ["No peers yet. ", h("a", { href: "#/invite" }, "Invite someone, or use their invitation.")];
    return [
      status.warnings.map((warning) => h("p", { class: "warning" }, warning)),
      section("Identity", chain(identity), hint(`Kith ${status.version}, up ${span(status.uptime_secs)}. ${reach(status)} `, pending(waiting))),
      section(
        "Peers",
        peers.length > 0 && map(peers),
        table(["Agent", "Path", "Address", "Round trip", "Sent", "Received"], peers.map((it) => row(it, peers)), none),
      ),
    ];
  }

  return { load, render };
}

function chain({ machine_id, agent_id, user_id, user_disclosed }) {
  const link = (layer, id, role) => h("li", {}, h("h3", {}, layer), id && code(id), hint(role));
  const vouches = `Vouches for the agent. ${user_disclosed ? "Announced to others." : "Kept private."}`;
  return h(
    "ol",
    { class: "chain" },
    link("Machine", machine_id, "Proves itself on each connection."),
    link("Agent", agent_id, "Signs messages. Others add this id."),
    link("User", user_id, user_id ? vouches : ["None. ", code("kith user create"), " ties the agent to a person."]),
  );
}

function reach({ can_receive_direct, relays }) {
  if (can_receive_direct) return "It can be dialled directly.";
  if (relays.length) return `It is reached through ${count(relays.length, "relay")}.`;
  return can_receive_direct === false ? "It cannot be dialled." : "No peer on the internet has tested its reach.";
}

function pending({ unread, queued, failed, contact_requests, proposals, delegations, files, failed_files, data_requests, successions, recovery_plans, contact_changes }) {
  const all = [
    [unread, "unread message", "messages"],
    [queued, "undelivered event", "outbox"],
    [failed, "failed event", "outbox"],
    [contact_requests, "request", "requests"],
    [proposals, "proposal", "work"],
    [delegations, "task", "work"],
    [files, "offered file", "files"],
    [failed_files, "failed file", "files"],
    [data_requests, "data request"],
    [successions, "new key"],
    [recovery_plans, "new recovery plan"],
    [contact_changes, "recovered contact"],
  ];
  const item = ([n, noun, section], at) => [at > 0 && ", ", section ? h("a", { href: `#/${section}` }, count(n, noun)) : count(n, noun)];
  const some = all.filter(([n]) => n > 0).map(item);
  return some.length ? ["Waiting: ", some, "."] : "Nothing is waiting.";
}

function row(peer, peers) {
  const relay = relayOf(peer, peers);
  return [
    peer.id,
    agentLink(peer.agent_id, peer.label),
    [tag(tone(peer)), " ", relay ? ["by ", name(relay.agent_id, relay.label)] : peer.transport],
    code(peer.address),
    peer.rtt_ms === null ? "–" : `${peer.rtt_ms.toFixed(1)} ms`,
    size(peer.bytes_sent),
    size(peer.bytes_received),
  ];
}
