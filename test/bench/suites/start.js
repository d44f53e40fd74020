/** What a short script feels: the time to import, and the time of its whole life. */
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const US = "effect-volley"
const GLOBAL = "the global fetch"

const show = (title, results, figure) => {
  console.log(title)
  for (const [name, result] of Object.entries(results))
    console.log(`  ${name.padEnd(36)}${result[figure].toFixed(0)} ms`)
}

const besideOurs = (beside) => Object.entries(beside).map(([label, checkout]) => [`${US} (${label})`, checkout])

export const importing = async ({ beside, rounds }) => {
  const others = besideOurs(beside).map(([name, checkout]) => [
    name,
    pathToFileURL(join(checkout, "dist/index.js")).href
  ])
  const specifiers = { [US]: US, ...Object.fromEntries(others), "effect/Effect": "effect/Effect", got: "got" }
  const results = await interleaved(Object.keys(specifiers), 4 * rounds + 1, (name) =>
    runWorker("import", { specifier: specifiers[name] })
  )
  show("Time to import", results, "millis")
}

export const cold = async ({ beside, origin, rounds }) => {
  const checkouts = Object.fromEntries(besideOurs(beside))
  const results = await interleaved([US, ...Object.keys(checkouts), GLOBAL], 2 * rounds + 1, (name) => {
    const input = { count: 2000, url: `${origin.url}/never`, directory: temporaryFolder(), isOurs: name !== GLOBAL }
    return runWorker("cold", input, [], checkouts[name])
  })
  show("A new process and its first 2,000 uncacheable fetch calls", results, "wallMillis")
  judge("speed, times the global fetch", results[GLOBAL].wallMillis / results[US].wallMillis, { atLeast: 0.65 })
}
