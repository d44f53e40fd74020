import { Effect } from "effect"
import { join } from "node:path"
import { batchOn } from "./batch.js"
import { get, scripted } from "./queue.js"
import { temporaryFolder } from "./system.js"

export const request = (id) => get(`/${id}`)
export const post = (id) => get(`/${id}`, { method: "POST" })
export const newJournal = Effect.map(temporaryFolder, (folder) => join(folder, "jobs", "journal"))

/** One run on a new queue. Gives the paths that it sent, the tags of its errors by item, and how it ended. */
export const runOnce = (journal, items, options = {}, script = { "*": {} }, queueOptions = {}) =>
  Effect.scoped(
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted(script, { cache: "none", ...queueOptions })
      const errors = {}
      const onError = (error, item) => (errors[item] = error._tag)
      const ending = yield* Effect.merge(batchOn(queue, items, { request, onError, journal, ...options }))
      return { ending, errors, sent: paths().sort() }
    })
  )
