import { describe, expect, it } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { Request } from "effect-volley"
import { openAsBlob, writeFileSync } from "node:fs"
import { join } from "node:path"
import { Readable } from "node:stream"
import { serve } from "../support/origin.js"
import { atOnce, get, openQueue, scripted } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const post = (body, options = {}) => get("/", { method: "POST", body, ...options })
const bytes = (text) => new TextEncoder().encode(text)

describe("body", () => {
  it.scoped.each([
    ["é", "é", "text/plain;charset=UTF-8"],
    ["", "", "text/plain;charset=UTF-8"],
    [Buffer.from("abc").subarray(1), "bc", undefined],
    [new DataView(bytes("abc").buffer, 2), "c", undefined],
    [bytes("abc").buffer, "abc", undefined],
    [new Blob(["a,b"], { type: "text/csv" }), "a,b", "text/csv"],
    [new URLSearchParams({ q: "a é" }), "q=a+%C3%A9", "application/x-www-form-urlencoded;charset=UTF-8"],
    [Readable.from(["a", "b"]), "ab", undefined],
    [new Blob(["ab"]).stream(), "ab", undefined]
  ])("is sent as fetch would send it (%#)", ([body, text, type]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      yield* queue.execute(post(body))
      expect([Buffer.from(sent[0].body).toString(), sent[0].headers["content-type"]]).toEqual([text, type])
    })
  )

  it.scoped("leaves the content type to the request's own header", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      yield* queue.execute(post("{}", { headers: { "Content-Type": "application/json" } }))
      expect(sent[0].headers["content-type"]).toBe("application/json")
    })
  )

  it.scoped("does not change once the request is made", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      const view = bytes("kept")
      const params = new URLSearchParams("a=kept")
      const form = new FormData()
      form.set("a", new Blob(["kept"]), "name.txt")
      const requests = [view, view.buffer, params, form].map((body) => post(body))
      view.fill(0)
      params.delete("a")
      form.delete("a")
      yield* Effect.forEach(requests, queue.execute)
      expect(sent.map(({ body }) => Buffer.from(body).toString())).toEqual([
        "kept",
        "kept",
        "a=kept",
        expect.stringMatching(/filename="name.txt".*kept/s)
      ])
    })
  )

  it.scoped.each([
    [post({ name: "Ada" }), "send a value as json"],
    [post(7), "send a value as json"],
    [post("a", { onUploadProgress: true }), "onUploadProgress must be a function"]
  ])("is refused if it is of another kind (%#)", ([request, words]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": {} })
      expect((yield* Effect.flip(queue.execute(request))).message).toContain(words)
    })
  )
})

describe("onUploadProgress", () => {
  const progressOf = (body, options = {}) =>
    Effect.gen(function* () {
      const seen = []
      const { queue } = yield* scripted({ "*": {} }, options)
      const onUploadProgress = ({ sentBytes, totalBytes }) => seen.push(`${sentBytes}/${totalBytes}`)
      yield* queue.execute(Request.withOptions(post(body, { onUploadProgress }), { priority: "low" }))
      return seen
    })

  it.scoped.each([
    [undefined, []],
    ["", ["0/0"]],
    ["abc", ["0/3", "3/3"]],
    [new Uint8Array(70_000), ["0/70000", "65536/70000", "70000/70000"]],
    [Readable.from(["ab", "c"]), ["0/undefined", "2/undefined", "3/undefined"]]
  ])("counts from nothing to the whole body (%#)", ([body, expected]) =>
    Effect.map(progressOf(body), (seen) => expect(seen).toEqual(expected))
  )

  it.scoped("counts the body that intercept sends", () =>
    Effect.map(progressOf("abc", { intercept: (request, next) => next({ ...request, body: bytes("a") }) }), (seen) =>
      expect(seen).toEqual(["0/1", "1/1"])
    )
  )

  it.scopedLive("follows a file through a retry", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ number }, response) => response.writeHead(number === 1 ? 503 : 200).end())
      const path = join(yield* temporaryFolder, "file")
      const content = Buffer.alloc(300_000, "0123456")
      writeFileSync(path, content)
      const { queue } = yield* openQueue()
      const counts = []
      const onUploadProgress = ({ sentBytes }) => Effect.sync(() => counts.push(sentBytes))
      const body = yield* Effect.promise(() => openAsBlob(path))
      yield* queue.execute(get(origin.url, { method: "PUT", body, onUploadProgress, retry: Schedule.recurs(1) }))
      expect(origin.hits.map((hit) => hit.body.equals(content))).toEqual([true, true])
      expect(counts.filter((count) => count % 300_000 === 0)).toEqual([0, 300_000, 0, 300_000])
      expect(counts.length).toBeGreaterThan(4)
    })
  )

  it.scoped("is called for each of two requests that would merge", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": {} })
      const told = new Set()
      yield* atOnce([1, 2].map((n) => queue.execute(post("a", { merge: true, onUploadProgress: () => told.add(n) }))))
      expect(told.size).toBe(2)
    })
  )

  it.scoped("that fails is logged once, and the upload goes on", () =>
    Effect.gen(function* () {
      const { logging, logs, queue, sent } = yield* scripted({ "*": {} })
      const request = post(new Uint8Array(200_000), { onUploadProgress: () => JSON.parse("{") })
      yield* Effect.provide(queue.execute(request), logging)
      expect([sent[0].body.length, logs]).toEqual([200_000, [expect.stringContaining("onUploadProgress failed")]])
    })
  )
})
