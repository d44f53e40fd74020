import { expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { RetryPolicy } from "effect-volley"
import { get, numberedTokens, scripted, start } from "../support/queue.js"

const open = (script) => scripted(script, { authenticator: numberedTokens().authenticator, retry: RetryPolicy.none })
const tokenOf = ({ headers }) => headers.authorization.replace("Bearer ", "")

it.scoped("a request that succeeded is not sent again, though its token was replaced meanwhile", () =>
  Effect.gen(function* () {
    const { paths, queue } = yield* open({ "/pay": { delay: 10, body: "paid" }, "/other": [{ status: 401 }, {}] })
    const paying = yield* start(queue.execute(get("/pay", { method: "POST" })))
    yield* Effect.zipRight(queue.execute(get("/other")), TestClock.adjust(10))
    expect([paths(), yield* Fiber.join(paying)]).toEqual([["/pay", "/other", "/other"], "paid"])
  })
)

it.scoped("a URL that refuses every token is tried four times at most, while the tokens work elsewhere", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* open({
      "/": () => Effect.as(Effect.orDie(queue.execute(get("/other"))), { status: 401 }),
      "/other": {}
    })
    expect((yield* Effect.flip(queue.execute(get("/"))))._tag).toBe("AuthFailureError")
    expect(sent.filter(({ url }) => url.endsWith("/")).map(tokenOf)).toEqual(["t1", "t2", "t3", "t4"])
  })
)
