// @ts-check
// What is being typed. It outlasts a look at another view, and a reload.

/** @import {Content} from "./types.js" */

import { h } from "./dom.js";
import { kept } from "./kept.js";
import { act, redraw } from "./parts.js";

/** Each draft is the fields of one form, by their names. */
const [drafts, save] = kept("kith-drafts", /** @type {Record<string, Record<string, string>>} */ ({}));

export const draftTexts = () => Object.values(drafts).flatMap(({ title, text }) => [title, text].filter(Boolean));

/**
 * The draft of one form. A field that holds a person's words is called `title` or `text`.
 * @param {string} slot What tells the form from all others.
 */
export function draft(slot) {
  /** @param {string} name */
  const get = (name) => drafts[slot]?.[name] ?? "";

  /** @param {Record<string, string>} fields */
  function set(fields) {
    drafts[slot] = { ...drafts[slot], ...fields };
    if (!Object.values(drafts[slot]).some(Boolean)) delete drafts[slot];
    save();
  }

  function clear() {
    delete drafts[slot];
    save();
    redraw();
  }

  /**
   * A box for one field. It has several lines if `attributes` has `rows`.
   * @param {string} name
   * @param {Record<string, unknown>} attributes
   * @param {() => void} [onTyped]
   */
  function box(name, attributes, onTyped) {
    /** @param {{target: HTMLInputElement}} event */
    function oninput({ target }) {
      set({ [name]: target.value });
      onTyped?.();
    }
    const bound = { name, dir: "auto", "data-draft": true, oninput, ...attributes };
    return attributes.rows ? h("textarea", bound, get(name)) : h("input", { ...bound, value: get(name) });
  }

  /**
   * A form of such boxes. The draft is cleared once `work` has succeeded, unless typing went on meanwhile.
   * @param {string} name
   * @param {Content} content
   * @param {(fields: Record<string, string>) => Promise<unknown>} work
   * @param {string} [done]
   */
  function form(name, content, work, done) {
    async function submit() {
      const submitted = drafts[slot];
      await work(submitted ?? {});
      if (drafts[slot] === submitted) clear();
    }
    return h("form", { "aria-label": name, "data-key": slot, autocomplete: "off", onsubmit: act(submit, done) }, content);
  }

  return { get, set, clear, box, form };
}
