// Signs in, picks the view that the address names, and keeps it fresh.
//
// A view is a function of the id in the address. It gives `load`, which asks the daemon, and
// `render`, which makes elements of the answer.

import { Refusal, get, signIn } from "./api.js";
import contact from "./contact.js";
import contacts from "./contacts.js";
import { draw, h } from "./dom.js";
import invite from "./invite.js";
import messages from "./messages.js";
import outbox from "./outbox.js";
import overview from "./overview.js";
import { badge, code, hint, say } from "./parts.js";
import requests from "./requests.js";
import services from "./services.js";
import { allTyped, flush } from "./unsent.js";

const PAUSE_MS = 1000;
const SECTIONS = new Map([
  ["overview", overview],
  ["messages", messages],
  ["outbox", outbox],
  ["contacts", (id) => (id ? contact(id) : contacts())],
  ["requests", requests],
  ["services", services],
  ["invite", invite],
]);

const [nav, main, trouble] = ["nav", "main", "#trouble"].map((it) => document.querySelector(it));
let shown, timer;
let round = 0;

async function route() {
  say("");
  const link = location.hash.match(/^#code=(\w+)$/);
  if (link) {
    history.replaceState(null, "", "#/overview");
    await signIn(link[1]).catch((error) => say(error.message, true));
  }
  flush();
  const [, wanted, id] = location.hash.match(/^#\/(\w+)(?:\/([0-9a-f]{64}))?$/) ?? [];
  const section = SECTIONS.has(wanted) ? wanted : "overview";
  const isFirst = !shown;
  shown = { section, key: `${section}/${id}`, view: SECTIONS.get(section)(id) };
  document.title = `${title(section)} · Kith`;
  await update();
  if (!isFirst) (main.querySelector("[autofocus]") ?? main).focus();
}

// An answer that a later question has overtaken is dropped.
async function update() {
  clearTimeout(timer);
  const mine = ++round;
  const { key, view } = shown;
  try {
    const [waiting, data] = await Promise.all([get("/waiting"), view.load()]);
    if (mine !== round) return;
    shown.answer = { waiting, data };
    paint();
    draw(trouble);
  } catch (error) {
    if (mine !== round) return;
    if (error instanceof Refusal && error.code === "UNAUTHORIZED") return signOut();
    if (main.firstChild?.dataset?.key !== key) draw(main);
    draw(trouble, error.message);
  }
  if (!document.hidden) timer = setTimeout(update, view.pause ?? PAUSE_MS);
}

function paint() {
  const { section, key, view, answer } = shown;
  if (!answer) return;
  const { waiting, data } = answer;
  const badges = { messages: waiting.unread, outbox: waiting.failed, requests: waiting.contact_requests };
  draw(nav, [...SECTIONS.keys()].map((it) => tab(it, section, badges[it])));
  const hadFocus = main.contains(document.activeElement);
  draw(main, h("div", { "data-key": key }, h("h1", { class: "unseen" }, title(section)), view.render(data, waiting)));
  if (hadFocus && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
}

function signOut() {
  draw(nav);
  draw(trouble);
  const advice = hint("Run ", code("kith ui"), " for a new link. A session ends after 12 hours, or when the daemon stops.");
  const typed = allTyped().map((text) => h("pre", {}, text));
  draw(main, h("section", {}, h("h1", {}, "Not signed in"), advice, typed.length > 0 && [h("h2", {}, "Typed here, and not known to be sent"), typed]));
}

function tab(section, current, waiting) {
  const attributes = { href: `#/${section}`, "aria-current": section === current && "page" };
  return h("a", attributes, title(section), badge(waiting));
}

function title(word) {
  return word[0].toUpperCase() + word.slice(1);
}

addEventListener("hashchange", route);
addEventListener("refresh", update);
addEventListener("redraw", paint);
document.addEventListener("visibilitychange", () => shown && !document.hidden && update());
route();
