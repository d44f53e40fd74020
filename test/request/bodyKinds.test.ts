/** Bodies that would go out empty or mislabelled. */
import { expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { PassThrough, Readable } from "node:stream"
import { FormData as OtherFormData } from "undici"
import { serve } from "../support/origin.js"
import { get, openQueue, scripted, settle, start } from "../support/queue.js"

const put = (body) => get("/", { method: "PUT", body })

async function* chunks() {
  yield Buffer.from("text")
}

it.scopedLive.each([
  ["a Node stream", () => Readable.from(chunks())],
  ["a web stream", () => ReadableStream.from(chunks())],
  ["a generator", chunks]
])("%s is not sent a second time", ([, make]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    const request = put(make())
    yield* queue.execute(request)
    const error = yield* Effect.flip(queue.execute(request))
    expect([error._tag, error.message, sent.length]).toEqual(["InvalidRequestError", expect.stringMatching(/read/), 1])
  })
)

it.scopedLive("a stream that its owner has read to the end is not sent", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    const stream = Readable.from(chunks())
    yield* Effect.promise(() => stream.toArray())
    expect((yield* Effect.flip(queue.execute(put(stream)))).message).toContain("read already")
  })
)

const twoChunks = () => Readable.from([Buffer.from("one"), Buffer.from("two")])

it.scopedLive("a stream that its owner has begun to read is not sent", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    const stream = twoChunks()
    stream.read()
    expect((yield* Effect.flip(queue.execute(put(stream)))).message).toContain("read already")
  })
)

it.scopedLive("a stream with a data listener loses nothing while its request waits", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    const seen = []
    const request = put(twoChunks().on("data", (chunk) => seen.push(String(chunk))))
    yield* Effect.zipRight(settle, queue.execute(request))
    expect([String(Buffer.from(sent[0].body)), seen]).toEqual(["onetwo", ["one", "two"]])
  })
)

it.scopedLive("a stream that has flowed since its request was made is not sent", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    const stream = new PassThrough()
    const request = put(stream)
    stream.resume().write("one")
    yield* settle
    const sending = yield* start(Effect.flip(queue.execute(request)))
    stream.end("two")
    expect((yield* Fiber.join(sending)).message).toContain("read already")
  })
)

it.scopedLive("a Blob that is larger than its size says gives the server no whole body", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.end())
    const { queue } = yield* openQueue({ retry: { maxRetries: 0 } })
    const blob = Object.defineProperty(new Blob([]), "size", { value: 3 })
    blob.stream = () => ReadableStream.from(twoChunks())
    const error = yield* Effect.flip(queue.execute(get(origin.url, { method: "PUT", body: blob })))
    expect([error.message, origin.hits]).toEqual([expect.stringContaining("4 GiB"), []])
  })
)

it.scopedLive("an iterable that starts anew is sent again", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    yield* Effect.repeatN(queue.execute(put({ [Symbol.asyncIterator]: chunks })), 1)
    expect(sent).toHaveLength(2)
  })
)

it.scoped("a value with a tag is no body", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    expect((yield* Effect.flip(queue.execute(put({ _tag: "Order" })))).message).toContain("send a value as json")
  })
)

it.scopedLive.each([
  ["{}", "application/json"],
  [new OtherFormData(), "multipart/form-data"]
])("the queue's content type goes with a string, but not with a form (%#)", ([body, type]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} }, { headers: { "content-type": "application/json" } })
    yield* queue.execute(put(body))
    expect(sent[0].headers["content-type"]).toContain(type)
  })
)
