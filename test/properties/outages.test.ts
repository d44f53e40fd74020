/** Random batches through random outages and refusals, with bad items among them. */
import { expect, it } from "@effect/vitest"
import { Effect, FastCheck as fc } from "effect"
import { range } from "../support/batch.js"
import { IN_DOUBT, MINUTE, runThrough, SECOND, TURNED_DOWN } from "../support/trouble.js"

const of = fc.constantFrom

const WRITES = { none: () => false, all: () => true, some: (id) => id % 3 === 0 }

/** Those that are in flight when an outage begins, and the next few that it takes to tell it from bad luck. */
const FIRST_IN_DOUBT = 32 + 10

const PLACES = {
  nowhere: () => [],
  "here and there": (count, length) => range(length).map((index) => (index * 37) % count),
  "at the start": (_, length) => range(length),
  "in the middle": (count, length) => range(length).map((index) => Math.floor(count / 2) + index),
  "at the end": (count, length) => range(length).map((index) => count - 1 - index)
}

const scenarios = fc.record({
  count: fc.integer({ min: 200, max: 400 }),
  via: of("batch", "batch", "forEach"),
  writes: of(...Object.keys(WRITES)),
  hasNames: fc.boolean(),
  pathEnd: of("", "/notes"),
  identities: of(1, 1, 1, 3),
  latency: of(5, 50, 2000),
  trouble: fc.record({
    kind: of(...Object.keys(TURNED_DOWN), ...Object.keys(IN_DOUBT)),
    after: fc.integer({ min: 1, max: 80 }),
    millis: of(0, SECOND, 20 * SECOND, 4 * MINUTE, 15 * MINUTE, 50 * MINUTE)
  }),
  badPlace: of(...Object.keys(PLACES)),
  badCount: of(1, 3, 12, 30),
  badKind: of("404", "429", "500", "502", "a reset")
})

const check = ({ badCount, badKind, badPlace, identities, writes, ...scenario }) =>
  Effect.gen(function* () {
    const { count, latency, trouble } = scenario
    const isWrite = WRITES[writes]
    const identityOf = (id) => id % identities
    const bad = { ids: PLACES[badPlace](count, badCount), kind: badKind }
    const { ending, errors, ledger, millis, troubled } = yield* runThrough({ ...scenario, isWrite, identityOf, bad })

    expect(ending).toEqual({ succeeded: count - errors.size, failed: errors.size, skipped: 0 })
    const doubled = range(count).filter((id) => isWrite(id) && ledger[id] > 1)
    const invented = range(count).filter((id) => !errors.has(id) && (ledger[id] === 0 || bad.ids.includes(id)))
    expect({ doubled, invented }).toEqual({ doubled: [], invented: [] })

    const isInDoubt = (id) => isWrite(id) && trouble.kind in IN_DOUBT && troubled.has(id)
    const failed = [...errors.keys()].filter((id) => !bad.ids.includes(id))
    expect(failed.filter((id) => !isInDoubt(id))).toEqual([])
    // The gaps between probes that are writes double from half a second, up to three minutes.
    expect(failed.length).toBeLessThanOrEqual(FIRST_IN_DOUBT + 10 + trouble.millis / (3 * MINUTE))

    // Silence takes a timeout to notice, and bad items at the end are waited out for five minutes.
    const allowance = 12 * MINUTE + count * latency
    expect(millis).toBeLessThanOrEqual(1.25 * trouble.millis + allowance)
  })

it("no good item is lost, no write is doubled, and the batch ends", { timeout: 600_000 }, () =>
  fc.assert(
    fc.asyncProperty(scenarios, (scenario) => Effect.runPromise(check(scenario))),
    { seed: Number(process.env.MODEL_SEED ?? 1), numRuns: Number(process.env.MODEL_RUNS ?? 25) }
  )
)
