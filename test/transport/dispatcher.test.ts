import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { HttpStack } from "effect-volley"
import { serve } from "../support/origin.js"

it.scopedLive("a dispatcher's controller has the raw headers and trailers, which undici 8 reads", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => {
      response.writeHead(200, { "set-cookie": ["a=1", "b=2"] }).addTrailers({ checksum: "c" })
      response.end()
    })
    const dispatcher = yield* HttpStack.makeDispatcher({ proxy: false })
    const seen = []
    yield* Effect.async((resume) => {
      dispatcher.dispatch(
        { origin: origin.url, path: "/", method: "GET" },
        {
          onRequestStart: () => {},
          onResponseStart: ({ rawHeaders }) => seen.push(String(rawHeaders)),
          onResponseEnd: ({ rawTrailers }) => resume(Effect.succeed(seen.push(String(rawTrailers))))
        }
      )
    })
    expect(seen).toEqual([expect.stringContaining("set-cookie,a=1,set-cookie,b=2"), "checksum,c"])
  })
)
