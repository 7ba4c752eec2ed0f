import { given, require } from "./given.mjs";

export * from "./given.mjs";

export const browser = await require("playwright-core").chromium.launch({
  executablePath: given.chromium,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
