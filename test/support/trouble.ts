/** A batch at an origin that has trouble for a time, and items that it never takes. The origin keeps a ledger. */
import { Effect } from "effect"
import { RequestQueue } from "effect-volley"
import { range } from "./batch.js"
import { get, scripted } from "./queue.js"
import { inVirtualTime } from "./simulation.js"

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE

/** Replies that prove that the origin did nothing. */
export const TURNED_DOWN = {
  "no connection": { fail: "refused" },
  429: { status: 429 },
  529: { status: 529 },
  "a throttling 400": { status: 400, json: { __type: "ThrottlingException" } },
  "a throttled 200": { json: { errors: [{ extensions: { code: "THROTTLED" } }] } }
}

/** Replies behind which the origin may have done the work. */
export const IN_DOUBT = {
  500: { status: 500 },
  502: { status: 502 },
  503: { status: 503 },
  504: { status: 504, delay: 30 * SECOND },
  522: { status: 522 },
  "503 with a wait": { status: 503, headers: { "retry-after": "20" } },
  "a reset": { fail: "reset" },
  silence: { hold: Effect.never }
}

const REPLIES = {
  ...TURNED_DOWN,
  ...IN_DOUBT,
  404: { status: 404 },
  "413 with a wait": { status: 413, headers: { "retry-after": "2" } },
  "429 with a wait": { status: 429, headers: { "retry-after": "2" } }
}

/** A path without digits, so that each item seems to have a route of its own. */
export const nameOf = (id) => [...String(id)].map((digit) => "abcdefghij"[digit]).join("")

/**
 * The trouble begins once `trouble.after` items have been served, and pauses for a second after each `trouble.downMillis`.
 * Each item in `bad.ids` always gets `bad.kind`.
 * Gives the errors by item, how often the origin did each item's work, and the items that met the trouble.
 */
export const runThrough = ({
  count,
  trouble = { after: Infinity },
  bad = { ids: [] },
  isWrite = () => false,
  hasNames = false,
  pathEnd = "",
  identityOf = () => "ann",
  latency = 50,
  via = "batch",
  options = {}
}) =>
  inVirtualTime((now) =>
    Effect.gen(function* () {
      const ledger = range(count).map(() => 0)
      const troubled = new Set()
      const errors = new Map()
      const reports = []
      let served = 0
      let troubleAt

      const respond = ({ headers }) => {
        const id = Number(headers["x-id"])
        if (served >= trouble.after) troubleAt ??= now()
        const isUpBriefly = (now() - troubleAt) % trouble.downMillis > trouble.downMillis - SECOND
        if (now() < troubleAt + trouble.millis && !isUpBriefly) {
          troubled.add(id)
          if (trouble.kind in IN_DOUBT) ledger[id]++
          return { delay: 5, ...REPLIES[trouble.kind] }
        }
        if (bad.ids.includes(id)) return { delay: latency, ...REPLIES[bad.kind] }
        served++
        ledger[id]++
        return { delay: latency }
      }
      const { logging, logs, queue, sent } = yield* scripted({ "*": respond }, { cache: "none" })

      const request = (id) =>
        get(`/items/${hasNames ? nameOf(id) : id}${pathEnd}`, {
          method: isWrite(id) ? "POST" : "GET",
          headers: { "x-id": String(id), authorization: String(identityOf(id)) }
        })
      const common = {
        onError: (error, id) => void errors.set(id, error),
        onProgress: (progress) => void reports.push(progress),
        ...options
      }
      const job =
        via === "batch"
          ? RequestQueue.batch(range(count), { request, ...common })
          : RequestQueue.forEach(range(count), (id) => queue.execute(request(id)), common)
      const ending = yield* job.pipe(
        Effect.merge,
        Effect.provideService(RequestQueue.RequestQueue, queue),
        Effect.provide(logging)
      )
      return { ending, errors, ledger, troubled, reports, logs, sent, troubleAt, millis: now() }
    })
  )
