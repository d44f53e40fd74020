/** Bodies that would go out empty or mislabelled. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Readable } from "node:stream"
import { FormData as OtherFormData } from "undici"
import { get, scripted } from "../support/queue.js"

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
