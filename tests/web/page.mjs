// Opening the dashboard, working it, and looking it over. A script ends by asserting that `faults` is empty.

import assert from "node:assert/strict";
import { browser, given, require } from "./browser.mjs";

export const MARKUP = `<img src=x onerror="document.title='run'"><b>bold</b><script>alert(1)</script>`;
export const faults = [];

// Opens a tab in a browser of its own, or else beside another page.
export async function open(url, beside) {
  const context = beside?.context() ?? (await browser.newContext({ viewport: { width: 1100, height: 820 } }));
  const page = await context.newPage();
  page.setDefaultTimeout(120_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (it) => /Content Security Policy|Trusted/.test(it.text()) && faults.push(it.text()));
  page.on("dialog", (it) => (it.type() === "confirm" ? it.accept() : faults.push(`a dialog: ${it.message()}`)));
  page.on("request", (it) => {
    if (new URL(it.url()).origin !== new URL(url).origin || it.url().includes("kith_")) faults.push(`it asked for ${it.url()}`);
  });
  await page.goto(url);
  return page;
}

export const see = (where, text) => where.getByText(text, { exact: true }).first().waitFor();
export const press = (where, name) => where.getByRole("button", { name, exact: true }).click();
export const go = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();

export async function assertInert(page) {
  assert.equal(await page.locator("main img, main b, main script").count(), 0);
  assert.notEqual(await page.title(), "run");
}

// In both themes and at both widths: nothing spills sideways, and axe finds no fault.
export async function inspect(page, name) {
  await page.evaluate(require("axe-core").source);
  for (const [colorScheme, width] of [["dark", 360], ["light", 1100]]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 820 });
    await page.evaluate(() => dispatchEvent(new Event("refresh")));
    const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
    faults.push(...violations.map((it) => `${name}, ${colorScheme}: ${it.help}: ${it.nodes[0].html}`));
    if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) faults.push(`${name} is over ${width} wide`);
    if (given.screenshots) await page.screenshot({ path: `${given.screenshots}/${name}-${colorScheme}.png`, fullPage: true, caret: "initial" });
  }
}
