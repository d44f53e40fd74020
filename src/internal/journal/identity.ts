/** How a batch knows an item again: by its key, or else by its content. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { hash } from "node:crypto"
import { InvalidRequestError } from "../../VolleyError.js"
import * as check from "../description/check.js"
import { messageOf } from "../description/messageOf.js"
import { andThen } from "../effect/eager.js"
import { contentOf, withBlobs } from "./itemContent.js"
import { ItemTable } from "./itemTable.js"
import type { ItemId, StepId } from "./journal.js"

export const digestOf = (text: string): string => hash("sha256", text, "binary").slice(0, 16)

export const stepIdOf = (name: string): StepId => hash("sha256", name, "binary").slice(0, 8)

/** Gives what counts one more occurrence of a digest. */
export const makeCounter = () => {
  const counts = new ItemTable()
  return (digest: string): ItemId => {
    const first = { digest, occurrence: 0 }
    const occurrence = counts.get(first)
    counts.set(first, occurrence + 1)
    return occurrence === 0 ? first : { digest, occurrence }
  }
}

export type Identify = (item: unknown) => Effect.Effect<ItemId, InvalidRequestError>

const LOOK_EQUAL =
  "two items look equal, but hold something that cannot be read, such as a stream or private fields; " +
  "give the later one a field that tells it apart, or use the key option from a job's start"

const unreadable = (cause: unknown) => {
  const reason = `a journal knows an item by its JSON, and one has none (${messageOf(cause)}); use the key option`
  return new InvalidRequestError({ reason, cause })
}

export const byContent = (): Identify => {
  const count = makeCounter()

  const identify = (text: string, isPartial: boolean): Exit.Exit<ItemId, InvalidRequestError> => {
    const id = count(digestOf(text))
    return isPartial && id.occurrence > 0
      ? Exit.fail(new InvalidRequestError({ reason: LOOK_EQUAL }))
      : Exit.succeed(id)
  }

  return (item) => {
    try {
      const content = contentOf(item)
      if (content.blobs.length === 0) return identify(content.json, content.isPartial)
      const text = Effect.tryPromise({ try: () => withBlobs(content), catch: unreadable })
      return andThen(text, (whole) => identify(whole, content.isPartial))
    } catch (cause) {
      return Exit.fail(unreadable(cause))
    }
  }
}

/** The number 7 and the text "7" are one key, since a file of items may be read in either way. */
export const byKey = (keyOf: (item: unknown) => unknown): Identify => {
  const count = makeCounter()
  return (item) => {
    const key = keyOf(item)
    const isKey = typeof key === "string" || (typeof key === "number" && Number.isFinite(key))
    if (isKey) return Exit.succeed(count(digestOf(String(key))))
    const reason = check.invalid("the result of key", "a string or a number", key).message
    return Exit.fail(new InvalidRequestError({ reason }))
  }
}
