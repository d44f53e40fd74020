import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Schema } from "effect"
import { Parser, Request, RetryPolicy, VolleyError } from "effect-volley"
import * as v from "valibot"
import { z } from "zod"
import { A, cached, scripted } from "../support/queue.js"

const lists = [
  ["Effect's Schema", Schema.Struct({ ids: Schema.Array(Schema.Number) })],
  ["zod", z.object({ ids: z.array(z.number()) })],
  ["zod with an async check", z.object({ ids: z.array(z.number()) }).refine(async () => true)],
  ["valibot", v.object({ ids: v.array(v.number()) })],
  ["valibot's async form", v.objectAsync({ ids: v.array(v.number()) })]
]

const answering = (reply, parser, options = {}) =>
  Effect.flatMap(scripted({ "*": reply }, { retry: RetryPolicy.none, ...options }), ({ queue }) =>
    queue.execute(Request.make(A, parser))
  )

describe.each(lists)("with %s", (_, schema) => {
  it.scoped("schemaJson gives what the schema decodes, from the network and from the cache", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": cached('{"ids":[1],"extra":true}') })
      expect(yield* queue.execute(Request.schemaJson(A, schema))).toEqual({ ids: [1] })
      expect(yield* queue.execute(Request.schemaJson(A, schema))).toEqual({ ids: [1] })
      expect(sent).toHaveLength(1)
    })
  )

  it.scoped("a mismatch is a ParseError that names the path", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(answering({ json: { ids: [1, "x"] } }, Parser.decode(Parser.json, schema)))
      expect(error).toBeInstanceOf(VolleyError.ParseError)
      expect(error.message).toMatch(/at \$\.ids\[1\]: .*number/)
      expect(error.cause).toBeDefined()
    })
  )

  it.scoped("a mismatch stays on one line, whatever the body holds", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(answering({ json: { ids: ["one\r\ntwo"] } }, Parser.schemaJson(schema)))
      expect(error.message).not.toMatch(/[\r\n]/)
    })
  )

  it.scoped("errorSchema fails with an error body that fits", () =>
    Effect.gen(function* () {
      const parser = Parser.text.pipe(Parser.errorSchema(schema))
      expect(yield* Effect.flip(answering({ status: 422, json: { ids: [7] } }, parser))).toEqual({ ids: [7] })
      expect(yield* answering({ json: { ids: [7] } }, parser)).toBe('{"ids":[7]}')
    })
  )

  it.scoped.each([
    [{ status: 404, json: { ids: "none" } }, "ClientError"],
    [{ status: 401, body: "<h1>Log in</h1>" }, "AuthFailureError"],
    [{ status: 500, body: Uint8Array.of(0xff, 0xfd) }, "ServerError"],
    [{ status: 500 }, "ServerError"]
  ])("errorSchema leaves any other its status error (%#)", ([reply, tag]) =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(answering(reply, Parser.errorSchema(Parser.json, schema)))
      expect(error).toMatchObject({ _tag: tag, response: { status: reply.status } })
    })
  )
})

const named = (name) => z.object({ code: z.string().startsWith(name) }).transform(() => name)

it.scoped.each([
  ["ab", "ab"],
  ["ac", "a"],
  ["z", "mapped"]
])("the first error schema that fits wins, through other combinators (%#)", ([code, expected]) =>
  Effect.gen(function* () {
    const parser = Parser.json.pipe(
      Parser.errorSchema(named("ab")),
      Parser.decode(z.object({})),
      Parser.errorSchema(named("a")),
      Parser.optional,
      Parser.mapError(() => "mapped")
    )
    expect(yield* Effect.flip(answering({ status: 400, json: { code } }, parser))).toBe(expected)
  })
)

it.scoped("an error body is decoded once retries are over", () =>
  Effect.gen(function* () {
    const busy = { status: 503, headers: { "retry-after": "0" }, json: { code: "a" } }
    const { queue } = yield* scripted({ "*": [busy, { body: "ok" }] }, { perOrigin: { adaptive: false } })
    expect(yield* queue.execute(Request.make(A, Parser.errorSchema(Parser.text, named("a"))))).toBe("ok")
  })
)

it.scoped("an error body is read in the parser's charset", () =>
  Effect.gen(function* () {
    const parser = Parser.json.pipe(Parser.errorSchema(z.string()), Parser.withOptions({ charset: "latin1" }))
    expect(yield* Effect.flip(answering({ status: 400, body: Buffer.from('"é"', "latin1") }, parser))).toBe("é")
  })
)

it.scoped.each([[Parser.schemaJson({ id: Number })], [Parser.errorSchema(Parser.json, undefined)]])(
  "what is no schema fails the request before it is sent (%#)",
  ([parser]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      const error = yield* Effect.flip(queue.execute(Request.make(A, parser)))
      expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining("Standard Schema") })
      expect(sent).toEqual([])
    })
)

it.scoped("a schema that throws is a defect", () =>
  Effect.gen(function* () {
    const throwing = v.pipe(
      v.number(),
      v.transform(() => {
        throw new Error("boom")
      })
    )
    const exit = yield* Effect.exit(answering({ json: 1 }, Parser.schemaJson(throwing)))
    expect(Cause.isDie(exit.cause)).toBe(true)
  })
)

// The docs give this for large integers. Effect 4 has no `parseJson`.
it.scoped.skipIf(Schema.parseJson === undefined)("a reviver inside a Schema makes malformed JSON a ParseError", () =>
  Effect.gen(function* () {
    const reviver = (_, value) => (typeof value === "number" ? BigInt(value) : value)
    const parser = Parser.decode(Parser.text, Schema.parseJson({ reviver }))
    expect(yield* answering({ body: '{"id":7}' }, parser)).toEqual({ id: 7n })
    expect(yield* Effect.flip(answering({ body: '{"id":' }, parser))).toBeInstanceOf(VolleyError.ParseError)
  })
)
