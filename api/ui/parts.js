// What the views are made of.

import { h } from "./dom.js";

const LONGEST_SHOWN = 20_000;

export const LEVELS = ["trusted", "known", "unknown", "blocked"];

// Asks for the view to be loaded and drawn again.
export const refresh = () => dispatchEvent(new Event("refresh"));

// Asks for it to be drawn again from the last answer, which needs no daemon.
export const redraw = () => dispatchEvent(new Event("redraw"));

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let fading;

export function say(text, isFailure = false) {
  const notice = document.getElementById("notice");
  notice.textContent = text;
  notice.className = isFailure ? "bad" : "";
  clearTimeout(fading);
  fading = setTimeout(() => (notice.textContent = ""), isFailure ? 15_000 : 4000);
}

const busy = new WeakSet();

// A handler that does `work` once at a time, and reports its failure, or `done`.
export function act(work, done) {
  return async (event) => {
    event.preventDefault();
    const control = event.currentTarget;
    if (busy.has(control)) return;
    busy.add(control);
    try {
      if ((await work(control)) !== false) say(done ?? "");
    } catch (error) {
      say(error.message, true);
    }
    busy.delete(control);
    refresh();
  };
}

/**
 * @param {{done?: string, sure?: string, label?: string, style?: "primary" | "quiet"}} options
 * `sure` is a question to confirm first, and `label` a fuller name for a screen reader.
 */
export function button(text, work, { done, sure, label, style } = {}) {
  const asking = () => (!sure || confirm(sure)) && work();
  const classes = [style, sure && "risky"].filter(Boolean).join(" ");
  return h("button", { type: "button", "data-key": text, "aria-label": label, class: classes || null, onclick: act(asking, done) }, text);
}

// What was typed is cleared only once `work` has succeeded, and stays if typing went on meanwhile.
export function form(name, fields, submit, work, done) {
  const sending = async (element) => {
    const read = () => Object.fromEntries(new FormData(element));
    const submitted = read();
    await work(submitted);
    if (JSON.stringify(read()) === JSON.stringify(submitted)) element.reset();
  };
  const attributes = { "aria-label": name, "data-key": name, autocomplete: "off", onsubmit: act(sending, done) };
  return h("form", attributes, fields, h("button", { class: "primary" }, submit));
}

export const field = (label, name, attributes = {}) => h("label", {}, label, h("input", { name, dir: "auto", ...attributes }));

export function choice(label, name, values, chosen) {
  const options = values.map((value) => h("option", { selected: value === chosen }, value));
  return h("label", { class: "narrow" }, label, h("select", { name }, options));
}

export const section = (title, ...children) => h("section", { "data-key": title }, h("h2", {}, title), children);
export const hint = (...children) => h("p", { class: "hint" }, children);
export const tag = (text, tone = text) => h("span", { class: "tag", "data-tone": tone }, text);
export const badge = (n) => n > 0 && h("span", { class: "badge" }, n.toLocaleString());
export const code = (text) => h("code", {}, text);
export const short = (id) => id.slice(0, 12);

// Another's words, which cannot reorder what stands around them.
export const words = (text) => h("bdi", {}, text);

// Another's paragraphs, each of which runs in the direction of its own script.
export const prose = (content) => h("div", { class: "prose", dir: "auto" }, typeof content === "string" ? clip(content) : content);

/** @type {(text: string) => string} */
export const clip = (text) => (text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}… (the CLI shows the rest)` : text);

// A JSON value that another chose. A string is shown without its quotes.
export const value = (it) => (typeof it === "string" ? prose(it) : code(clip(JSON.stringify(it))));

// `pairs` are each a name and what to show beside it.
export const facts = (pairs) => h("dl", {}, pairs.map(([term, shown]) => [h("dt", {}, term), h("dd", {}, shown)]));

export const name = (id, label) => (label ? words(label) : code(short(id)));
export const agentLink = (id, label) => h("a", { href: `#/contacts/${id}` }, name(id, label));

// `rows` are each a key and then the cells. On a narrow screen a cell shows its heading beside it.
export function table(headings, rows, empty) {
  if (!rows.length) return hint(empty);
  const row = ([key, ...cells]) =>
    h("tr", { "data-key": key }, cells.map((cell, at) => h("td", { "data-heading": headings[at] }, h("div", {}, cell))));
  const head = h("tr", {}, headings.map((text) => (text ? h("th", { scope: "col" }, text) : h("td", {}))));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, rows.map(row)));
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function span(seconds) {
  const [unit, length] = [["d", 86_400], ["h", 3600], ["min", 60]].find(([, it]) => seconds >= it) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function ago(time) {
  const seconds = Date.now() / 1000 - time;
  return !time ? "never" : seconds < 60 ? "just now" : `${span(seconds)} ago`;
}

export const timeLeft = (time) => `${span(Math.max(time - Date.now() / 1000, 0))} left`;
export const moment = (time) => new Date(time * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;
