// Times the dashboard, for `bench/contacts.py`. Each time ends when the result is on the page.

import { randomBytes } from "node:crypto";
import { browser, given, kith } from "./browser.mjs";

const { home, count, rounds } = given;
const times = {};

for (let round = 0; round < rounds; round++) {
  const [page, { url }] = [await browser.newPage(), kith(home, "ui")];
  const timed = async (what, work, text) => {
    const began = performance.now();
    await work();
    await page.waitForFunction((text) => document.querySelector("main").textContent.includes(text), text);
    (times[what] ??= []).push(performance.now() - began);
  };
  await timed("open the dashboard", () => page.goto(url), "Identity");
  await timed("show the contacts", () => page.getByRole("link", { name: "Contacts" }).click(), "person 0");
  await page.getByLabel("Agent id or address").fill(randomBytes(32).toString("hex"));
  await page.getByLabel("Label", { exact: true }).fill(`added ${round}`);
  await timed("add one", () => page.keyboard.press("Enter"), `added ${round}`);
  await timed("search", () => page.getByLabel("Search").fill(`son ${count - 1}`), `person ${count - 1}`);
  await page.close();
}
console.log(JSON.stringify(times));
await browser.close();
