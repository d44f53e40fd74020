/** node run.js [--node MAJOR] [--rounds N] [--only CLIENT]… [--effect4] [--beside BUILT_CHECKOUT] [SUITE…] */
import { spawnSync } from "node:child_process"
import { availableParallelism, cpus } from "node:os"
import { parseArgs } from "node:util"
import { stage } from "../effect4/stage.js"
import { nodeOf } from "../support/hosts.js"
import { batch, million } from "./suites/batch.js"
import { fleet } from "./suites/fleet.js"
import { forEach, millionSteps } from "./suites/forEach.js"
import { goaway } from "./suites/goaway.js"
import { paced } from "./suites/paced.js"
import { full, proportion, queued, startup } from "./suites/scale.js"
import { leak, soak } from "./suites/soak.js"
import { cold, importing } from "./suites/start.js"
import { download, limits } from "./suites/steadiness.js"
import { throughput } from "./suites/throughput.js"
import { workers } from "./suites/workers.js"
import { startOrigin } from "./support/origin.js"

const usual = { ...throughput, cold, import: importing, startup, full, queued, batch, forEach }
const long = { million, millionSteps, download, limits, goaway, soak, leak, proportion, fleet, paced, workers }
const suites = { ...usual, ...long }

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: {
    node: { type: "string", default: "24" },
    rounds: { type: "string", default: "5" },
    only: { type: "string", multiple: true },
    effect4: { type: "boolean" },
    beside: { type: "string" }
  }
})
const unknown = positionals.find((name) => !(name in suites))
if (unknown !== undefined) throw new Error(`there is no suite "${unknown}", only ${Object.keys(suites).join(", ")}`)

const node = nodeOf(Number(values.node))
if (node !== process.execPath) process.exit(spawnSync(node, process.argv.slice(1), { stdio: "inherit" }).status ?? 1)

const beside = {
  ...(values.effect4 && { "Effect 4": stage({ isForTests: true }) }),
  ...(values.beside && { beside: values.beside })
}
const origin = await startOrigin()
console.log(`Node ${process.version}, ${availableParallelism()} × ${cpus()[0].model}, origin: ${origin.name}`)
for (const name of positionals.length > 0 ? positionals : Object.keys(usual)) {
  console.log()
  await suites[name]({ origin, beside, rounds: Number(values.rounds), only: values.only })
}
