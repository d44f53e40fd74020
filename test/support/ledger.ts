/** An API that keeps count of its writes, and a job of two writing steps for it. */
import { Effect } from "effect"
import { Client, Request } from "effect-volley"
import { serve } from "./origin.js"

/**
 * A POST is carried out, and answered with its number. A GET gives the number of the POST to its path, or null.
 * `onWrite` may give a promise that the answer waits for, or a status to answer with in its place.
 */
export const startLedger = (onWrite = () => {}) =>
  Effect.gen(function* () {
    const writes = []
    const { url } = yield* serve(async ({ method, path }, response) => {
      if (method === "GET") return response.end(JSON.stringify(writes.indexOf(path) + 1 || null))
      const number = writes.push(path)
      const status = await onWrite(path, number)
      response.writeHead(typeof status === "number" ? status : 200).end(String(number))
    })
    return { url, writes }
  })

/** The writes of the job on these items, sorted. */
export const writesOf = (items) => items.flatMap((item) => [`/${item}/a`, `/${item}/b`]).sort()

export const post = (path) => Request.json(path, { method: "POST" })

/** A client of the ledger. Its runs give their summary or their error, and the tags of their items' errors. */
export const openWorker = ({ url }, clientOptions = {}) =>
  Effect.gen(function* () {
    const client = yield* Effect.acquireRelease(
      Effect.sync(() => Client.make({ baseUrl: url, cache: "none", shutdownGrace: 100, ...clientOptions })),
      (it) => Effect.promise(() => it.close())
    )
    const write = (path) => client.execute(post(path))
    const find = (path) => client.execute(Request.json(path))

    const reporting = async (run) => {
      const errors = {}
      const ending = await run((error, item) => void (errors[item] = error._tag)).catch((error) => error)
      return { ending, errors }
    }
    const forEach = (items, code, options) =>
      reporting((onError) => client.forEach(items, code, { onError, ...options }))
    const batch = (items, options) =>
      reporting((onError) => client.batch(items, { request: (item) => post(`/${item}`), onError, ...options }))

    const twoSteps = async (item, { step }) => {
      for (const name of ["a", "b"]) await step(name, () => write(`/${item}/${name}`))
    }
    const reconciled = async (item, { step }) => {
      for (const name of ["a", "b"]) {
        await step(name, () => write(`/${item}/${name}`), { reconcile: () => find(`/${item}/${name}`) })
      }
    }
    return { write, find, forEach, batch, twoSteps, reconciled }
  })

export const summary = (succeeded, failed, skipped) => ({ succeeded, failed, skipped })

/** A promise, and what resolves it. */
export const latch = () => {
  let open
  const opened = new Promise((resolve) => (open = resolve))
  return { open, opened }
}
