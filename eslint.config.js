// For scripts/lint-js.
"use strict";
const { recommended } = require("@eslint/js").configs;

const readOnly = names => Object.fromEntries(names.split(" ").map(name => [name, "readonly"]));
const ESPRUINO = "AES Bangle Bluetooth BTN1 E Graphics NRF atob btoa g global load parts print " +
  "require setTime";
const TIMERS = "clearInterval clearTimeout setImmediate setInterval setTimeout";
const NOT_IN_ESPRUINO = ["ArrayPattern", "ObjectPattern", "SpreadElement", "RestElement"];

module.exports = [
  recommended,
  { rules: { eqeqeq: "error", "max-len": ["error", 100], "prefer-const": "error" } },
  {
    files: ["firmware_profiles/*.js"],
    languageOptions: {
      ecmaVersion: 2015, sourceType: "script", globals: readOnly(`${ESPRUINO} ${TIMERS}`),
    },
    rules: {
      "no-eval": "error",
      "no-implicit-globals": "error",
      "no-implied-eval": "error",
      "no-new-func": "error",
      "no-restricted-syntax": ["error", "AssignmentPattern", ...NOT_IN_ESPRUINO],
      "no-shadow": "error",
    },
  },
  {
    files: ["tests/**/*.js", "eslint.config.js"],
    languageOptions: {
      sourceType: "commonjs",
      globals: readOnly(`${ESPRUINO} ${TIMERS} Buffer LoopbackA USB __dirname process setWatch`),
    },
  },
];
