/** Runs the test suite on Effect 4. Arguments go to vitest. */
import { nodeOf } from "../support/hosts.js"
import { run, stage } from "./stage.js"

const folder = stage({ isForTests: true })
// Effect 4's Node package needs it.
const node = nodeOf(22)
run(
  folder,
  node,
  "node_modules/vitest/vitest.mjs",
  "run",
  "--config",
  "test/effect4/vitest.config.js",
  ...process.argv.slice(2)
)
