import { Headers, HttpBody, HttpClientRequest } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Effect, Logger } from "effect"
import { Body, Request } from "effect-volley"

const URL = "https://api.test/"
const given = { Accept: "text/plain", Authorization: "Bearer secret", "X-Pin": "1234" }

const logged = (value) => {
  const lines = []
  const logger = Logger.map(Logger.stringLogger, (line) => lines.push(line.slice(line.indexOf("message="))))
  return Effect.log(value).pipe(
    Effect.locallyWith(Headers.currentRedactedNames, (names) => [...names, /pin/]),
    Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
    Effect.map(() => lines.join())
  )
}

it.effect("the platform takes a request's headers for its own, and hides the same ones in logs", () =>
  Effect.gen(function* () {
    const { headers } = Request.text(URL, { headers: given })
    const own = Headers.fromInput(given)
    expect(Headers.isHeaders(headers)).toBe(true)
    expect({ ...Headers.set(headers, "A", "b") }).toEqual({ ...Headers.set(own, "A", "b") })

    const line = yield* logged(headers)
    expect(line).toBe(yield* logged(own))
    expect(line).toContain("text/plain")
    expect(line).not.toMatch(/secret|1234/)
  })
)

it.effect("the platform takes a body that the package has made for its own", () =>
  Effect.gen(function* () {
    const body = yield* Body.form({ name: "Zoë" })
    const own = HttpBody.text("name=Zo%C3%AB", "application/x-www-form-urlencoded; charset=utf-8")
    const headersWith = (it) => ({ ...HttpClientRequest.setBody(HttpClientRequest.post(URL), it).headers })
    expect(HttpBody.isHttpBody(body)).toBe(true)
    expect([body._tag, body.body]).toEqual([own._tag, own.body])
    expect(headersWith(body)).toEqual(headersWith(own))
  })
)
