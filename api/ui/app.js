// Signs in, picks the view that the address names, and keeps it fresh.
//
// A section is a function of the rest of the address, and gives a `View`, which types.d.ts describes.

import { Refusal, get, signIn } from "./api.js";
import contact from "./contact.js";
import contacts from "./contacts.js";
import { draw, h } from "./dom.js";
import { draftTexts } from "./drafts.js";
import files from "./files.js";
import invite from "./invite.js";
import messages from "./messages.js";
import outbox from "./outbox.js";
import overview from "./overview.js";
import { badge, code, hint, say, sleep } from "./parts.js";
import requests from "./requests.js";
import services from "./services.js";
import { borrowToken, token } from "./session.js";
import team from "./team.js";
import teams from "./teams.js";
import { flush, unsentTexts } from "./unsent.js";
import work from "./work.js";

const PAUSE_MS = 1000;
// However busy a team is, its view is loaded no more often than this.
const LEAST_PAUSE_MS = 200;
const SECTIONS = new Map([
  ["overview", overview],
  ["teams", (...path) => (path.length ? team(...path) : teams())],
  ["messages", messages],
  ["work", work],
  ["files", files],
  ["outbox", outbox],
  ["contacts", (id) => (id ? contact(id) : contacts())],
  ["requests", requests],
  ["services", services],
  ["invite", invite],
]);

const [nav, main, trouble] = ["nav", "main", "#trouble"].map((it) => document.querySelector(it));
let shown, round;

async function route() {
  say("");
  const link = location.hash.match(/^#code=(\w+)$/);
  let failure;
  if (link) {
    history.replaceState(null, "", "#/overview");
    await signIn(link[1]).catch((error) => (failure = error));
  }
  await borrowToken();
  if (failure && !token()) say(failure.message, true);
  const [wanted, ...path] = /^#(\/[\w-]+)+$/.test(location.hash) ? location.hash.split("/").slice(1) : [];
  const section = SECTIONS.has(wanted) ? wanted : "overview";
  const isFirst = !shown;
  shown = { section, key: [section, ...path].join("/"), view: SECTIONS.get(section)(...path) };
  document.title = `${title(section)} · Kith`;
  await update();
  const box = main.querySelector("[autofocus]");
  box?.setSelectionRange(box.value.length, box.value.length);
  if (!isFirst) (box ?? main).focus();
}

// Loads and draws the view, and does so again when that is due. A later call overtakes this one, whose
// answer is then dropped. A hidden tab asks nothing more, so it holds none of the browser's six connections.
async function update() {
  round?.abort();
  if (!shown) return;
  round = new AbortController();
  const { signal } = round;
  const { key, view } = shown;
  const pause = () => sleep(view.pause ?? PAUSE_MS);
  let news = !document.hidden && view.watch?.(signal).catch(pause);
  try {
    const [waiting, data] = await Promise.all([get("/waiting"), view.load()]);
    if (signal.aborted) return;
    shown.answer = { waiting, data };
    paint();
    draw(trouble);
    flush();
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof Refusal && error.code === "UNAUTHORIZED") return signOut();
    if (main.firstChild?.dataset?.key !== key) draw(main);
    if (!nav.firstChild) drawTabs({});
    draw(trouble, error.message);
    news = null;
  }
  if (document.hidden) return;
  const due = Promise.race([news, (!news || view.isMoving?.()) && pause()].filter(Boolean));
  Promise.all([due, sleep(LEAST_PAUSE_MS)]).then(() => signal.aborted || update());
}

function paint() {
  const { section, key, view, answer } = shown;
  if (!answer) return;
  const { waiting, data } = answer;
  drawTabs(waiting);
  const hadFocus = main.contains(document.activeElement);
  draw(main, h("div", { "data-key": key }, h("h1", { class: "unseen" }, title(section)), view.render(data, waiting)));
  if (hadFocus && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
}

function signOut() {
  shown.answer = null;
  draw(nav);
  draw(trouble);
  const advice = hint("Run ", code("kith ui"), " for a new link. A session ends after 12 hours, or when the daemon stops.");
  const typed = [...unsentTexts(), ...draftTexts()].map((text) => h("pre", {}, text));
  draw(main, h("section", {}, h("h1", {}, "Not signed in"), advice, typed.length > 0 && [h("h2", {}, "Typed here, and not known to be sent"), typed]));
}

function drawTabs(waiting) {
  const badges = {
    messages: waiting.unread,
    work: waiting.proposals + waiting.delegations,
    files: waiting.files + waiting.failed_files,
    outbox: waiting.failed,
    requests: waiting.contact_requests,
  };
  draw(nav, [...SECTIONS.keys()].map((it) => tab(it, shown.section, badges[it])));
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
document.addEventListener("visibilitychange", update);
route();
