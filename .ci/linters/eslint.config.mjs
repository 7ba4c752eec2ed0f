import js from "@eslint/js";
import globals from "globals";

// The drivers in tests/web run in Node.js, and hand functions to a page.
export default [
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
];
