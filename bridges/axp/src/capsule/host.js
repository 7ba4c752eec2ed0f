// Runs one capsule in a sandboxed frame, holds it to AXP's postMessage contract, and ends it on time.

const MAX_EVENTS = 1000;
const MAX_EVENT_LENGTH = 16384;

const isText = (value) => typeof value === "string";
const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

const INBOUND = new Map([
  ["configure", (sku, params) => ({ params })],
  ["set_variant", (sku, params) => ({ sku, params })],
  ["request_quote", () => ({})],
]);
const OUTBOUND = new Map([
  ["ready", () => true],
  ["state_changed", (it) => isObject(it.state)],
  ["add_to_cart", (it) => isText(it.sku) && Number.isInteger(it.quantity) && it.quantity > 0],
  ["telemetry", (it) => isText(it.event) && isText(it.ts) && (it.dur === undefined || Number.isFinite(it.dur))],
  ["error", (it) => isText(it.code) && isText(it.message)],
]);

const part = (id) => document.getElementById(id);
const { manifest, url, size, ends_ms } = await (await fetch("session.json")).json();
const [began, asked, events, frame] = [Date.now(), new Set(), [], document.createElement("iframe")];

function show(text, className) {
  part("log").append(Object.assign(document.createElement("li"), { textContent: text, className }));
  if (part("log").childElementCount >= MAX_EVENTS) end("It sent too many events.");
}

function send(type, fields) {
  const event = { type, correlationId: crypto.randomUUID(), ...fields };
  asked.add(event.correlationId);
  events.push(JSON.stringify(event));
  // The frame has no origin to name.
  frame.contentWindow.postMessage(event, "*");
  show(`→ ${events.at(-1)}`, "sent");
}

function written(data) {
  try {
    const text = JSON.stringify(data);
    return text.length <= MAX_EVENT_LENGTH ? text : null;
  } catch {
    return null;
  }
}

function fault(event) {
  if (!isObject(event)) return `it is not a JSON object of up to ${MAX_EVENT_LENGTH} characters`;
  if (!asked.has(event.correlationId)) return "it echoes no correlationId of the host's";
  if (event.type !== "error" && !manifest.api.outbound_events.includes(event.type)) return "the manifest does not list its type";
  if (!OUTBOUND.get(event.type)?.(event)) return "it does not fit the contract";
}

async function end(reason) {
  if (!frame.isConnected) return;
  frame.remove();
  part("controls").disabled = true;
  part("status").textContent = `It has ended. ${reason}`;
  const hash = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(events.join("\n")));
  part("proof").textContent = JSON.stringify({
    capsule_id: manifest.id,
    interaction_log_hash: Array.from(new Uint8Array(hash), (byte) => byte.toString(16).padStart(2, "0")).join(""),
    duration_seconds: Math.round((Date.now() - began) / 1000),
  });
}

addEventListener("message", ({ source, data }) => {
  if (!frame.isConnected || source !== frame.contentWindow) return;
  const text = written(data);
  const reason = fault(JSON.parse(text));
  if (reason) return show(`refused, as ${reason}: ${text?.slice(0, 200)}`, "refused");
  events.push(text);
  show(`← ${text}`, "received");
});

part("send").addEventListener("click", () => {
  let params;
  try {
    params = JSON.parse(part("params").value);
  } catch {}
  part("params").setCustomValidity(isObject(params) ? "" : "Write a JSON object");
  const type = part("type").value;
  if (part("params").reportValidity() && type) send(type, INBOUND.get(type)(part("sku").value, params));
});
part("end").addEventListener("click", () => end(""));
part("type").append(...manifest.api.inbound_events.filter((type) => INBOUND.has(type)).map((type) => new Option(type)));
part("name").textContent = document.title = manifest.name;
part("status").textContent = `It ends at ${new Date(ends_ms).toLocaleTimeString()}.`;

Object.assign(frame, { sandbox: "allow-scripts", title: manifest.name, width: size?.width ?? 720, height: size?.height ?? 480, src: url });
frame.addEventListener("load", () => (asked.size ? end("It left its page.") : send("init")));
part("stage").append(frame);
setInterval(() => Date.now() >= ends_ms && end("Its lifetime is over."), 250);
