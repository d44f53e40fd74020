import * as Predicate from "effect/Predicate"
import type { Freshness, Options } from "../../Request.js"
import { toRawResponse } from "../description/answer.js"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import type { Override } from "../http/freshness.js"
import type { StoredResponse } from "../http/message.js"
import { withoutCookies } from "../http/sharing.js"
import { objectIdOf } from "../collections/objectId.js"

type Given = NonNullable<Options["freshness"]>
type Lifetimes = ReturnType<Override>

const known = knownNames<Freshness>("freshness", { soft: 1, hard: 1 })

const lifetimesOf = (freshness: Freshness): NonNullable<Lifetimes> => {
  if (!Predicate.isObject(freshness)) throw check.invalid("freshness", "{ soft, hard } or a function", freshness)
  known.note(freshness)
  const softMillis = check.millis("freshness.soft", freshness.soft)
  const hardMillis = check.millis("freshness.hard", freshness.hard ?? freshness.soft)
  if (hardMillis < softMillis) throw check.invalid("freshness.hard", "no shorter than freshness.soft", freshness.hard)
  return { softMillis, hardMillis }
}

/** The `freshness` option as the cache rules take it. A function is asked once for each response. */
export const overrideOf = (freshness: Given, url: string): Override => {
  if (typeof freshness !== "function") {
    const lifetimes = lifetimesOf(freshness)
    return () => lifetimes
  }
  let asked: StoredResponse | undefined
  let lifetimes: Lifetimes
  return (stored) => {
    if (stored !== asked) {
      const given = freshness(toRawResponse({ message: withoutCookies(stored), url }))
      lifetimes = given && lifetimesOf(given)
      asked = stored
    }
    return lifetimes
  }
}

/** Equal for options that give the same lifetimes. */
export const overrideKey = (freshness: Given): string =>
  typeof freshness === "function" ? `#${objectIdOf(freshness)}` : Object.values(lifetimesOf(freshness)).join()
