import { expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Client, RetryPolicy } from "effect-volley"
import { storeWith } from "../support/cache.js"
import { serve } from "../support/origin.js"
import { eventually } from "../support/system.js"

// Too large to come with its headers, so it streams.
const large = (letter) => letter.repeat(4e6)

const open = (handler, options = {}) =>
  Effect.gen(function* () {
    const origin = yield* serve(handler)
    const client = yield* Effect.acquireRelease(
      Effect.sync(() => Client.make({ cache: "memory", baseUrl: origin.url, ...options })),
      ({ close }) => Effect.promise(close)
    )
    const read = (init = {}) =>
      Effect.promise(async () => {
        const response = await client.fetch("/", init)
        const text = await response.text()
        return `${response.status} ${text[0]} ${text.length}`
      })
    return { client, origin, read }
  })

it.scopedLive("the refresh that a fetch sets off is read and stored, though nobody waits for it", () =>
  Effect.gen(function* () {
    const { origin, read } = yield* open(({ number }, response) => {
      const control = number === 1 ? "max-age=0, stale-while-revalidate=60" : "max-age=60"
      response.writeHead(200, { "cache-control": control }).end(large(String(number)))
    })
    expect([yield* read(), yield* read()]).toEqual(["200 1 4000000", "200 1 4000000"])
    yield* eventually(async () => expect(await Effect.runPromise(read())).toBe("200 2 4000000"))
    expect(origin.hits).toHaveLength(2)
  })
)

it.scopedLive("the last error of a retried fetch has its whole body", () =>
  Effect.gen(function* () {
    const retry = RetryPolicy.make({ maxRetries: 1 })
    const { read } = yield* open(({ number }, response) => response.writeHead(503).end(large(String(number))), {
      retry
    })
    expect(yield* read()).toBe("503 2 4000000")
  })
)

it.scopedLive("a redirect that is not followed keeps its body", () =>
  Effect.gen(function* () {
    const { read } = yield* open((_, response) => response.writeHead(302, { location: "/next" }).end(large("r")))
    expect(yield* read({ redirect: "manual" })).toBe("302 r 4000000")
  })
)

it.scopedLive.each([10, 4e6])("a body of %i bytes over the limit is handed on, and not stored", (size) =>
  Effect.gen(function* () {
    const { read } = yield* open(
      ({ number }, response) =>
        response.writeHead(200, { "cache-control": "max-age=60" }).end(String(number).repeat(size)),
      { maxBodyBytes: 5 }
    )
    expect([yield* read(), yield* read()]).toEqual([`200 1 ${size}`, `200 2 ${size}`])
  })
)

it.scopedLive.each(["read", "cancelled", "cut"])("a storable body that is %s gives up its lease", (fate) =>
  Effect.gen(function* () {
    const storedAtRelease = []
    const store = yield* storeWith((memory) => ({
      lease: (key) =>
        Effect.succeed(Effect.map(memory.get(key), (entry) => void storedAtRelease.push(Option.isSome(entry))))
    }))
    const { client, origin, read } = yield* open(
      ({ number }, response) => {
        response.writeHead(200, { "cache-control": "max-age=60", "content-length": 4e6 })
        if (number === 1 && fate !== "read") response.write("1".repeat(2e6))
        else response.end(large(String(number)))
      },
      { cache: store.layer }
    )
    yield* Effect.promise(async () => {
      const response = await client.fetch("/")
      if (fate === "cancelled") return response.body.cancel()
      if (fate === "read") return response.text()
      origin.hits[0].socket.destroy()
      await expect(response.text()).rejects.toThrow()
    })
    yield* origin.awaitClosed(0)
    yield* eventually(async () => expect(storedAtRelease).toEqual([fate === "read"]))
    expect(yield* read()).toBe(`200 ${fate === "read" ? 1 : 2} 4000000`)
  })
)
