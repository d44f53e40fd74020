/** Runs the tests of the wire, the decoders and fetch on Node 24, whose zlib, HTTP/2 and Response differ from Node 20's. */
import { spawnSync } from "node:child_process"
import { delimiter, dirname } from "node:path"
import { nodeOf } from "../support/hosts.js"

const TESTS = [
  "test/transport",
  "test/stack",
  "test/stages/hops",
  "test/properties/codings",
  "test/dropIn",
  "test/service/download",
  "test/telemetry/telemetry"
]

const node = nodeOf(24)
const env = { ...process.env, PATH: dirname(node) + delimiter + process.env.PATH }

const run = (cwd, args) => {
  const { status } = spawnSync(node, args, { cwd, env, stdio: "inherit" })
  if (status !== 0) process.exit(status ?? 1)
}

run(".", ["--version"])
run(".", ["node_modules/vitest/vitest.mjs", "run", ...TESTS])
run("test/clients", ["--test", "*.spec.js"])
