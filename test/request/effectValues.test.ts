import { expect, it } from "@effect/vitest"
import { BigDecimal, Data, DateTime, Duration, Effect, Exit, Option, Redacted } from "effect"
import { get, scripted } from "../support/queue.js"

const instant = Option.getOrThrow(DateTime.make("2020-01-02T03:04:05Z"))
const sending = (value) => get("/", { urlParams: { p: value } })

it.scoped.each([
  [instant, "?p=2020-01-02T03:04:05.000Z"],
  [DateTime.setZoneOffset(instant, 3_600_000), "?p=2020-01-02T03:04:05.000Z"],
  [BigDecimal.make(1999n, 2), "?p=19.99"],
  [[Option.some(1), Option.none(), Redacted.make(instant)], "?p=1&p=2020-01-02T03:04:05.000Z"],
  [Option.none(), ""],
  [Data.struct({ a: 1 }), "?p[a]=1"]
])("one of Effect's values is a parameter by what it stands for (%#)", ([value, query]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    yield* queue.execute(sending(value))
    expect(decodeURIComponent(new URL(sent[0].url).search)).toBe(query)
  })
)

it.scoped.each([[Duration.seconds(1)], [Exit.succeed(1)]])("one with no single form is refused (%#)", ([value]) =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    expect((yield* Effect.flip(queue.execute(sending(value)))).message).toContain('"p" in urlParams must be')
  })
)
