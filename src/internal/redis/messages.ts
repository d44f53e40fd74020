import * as Predicate from "effect/Predicate"
import type { Selection } from "../cache/store.js"

/** What processes tell each other: that entries changed, or that the lease with this Redis key was released. */
export type Message = { readonly from: string; readonly changed: Selection } | { readonly released: string }

export const encodeMessage = (message: Message): string => JSON.stringify(message)

const hasText = (value: unknown, name: string): boolean =>
  Predicate.hasProperty(value, name) && typeof value[name] === "string"

const isSelection = (value: unknown): boolean =>
  (Predicate.isTagged(value, "Prefix") && hasText(value, "prefix")) ||
  (Predicate.isTagged(value, "Name") && hasText(value, "name")) ||
  (Predicate.isTagged(value, "Key") && "key" in value && hasText(value.key, "name") && hasText(value.key, "partition"))

const isMessage = (value: unknown): value is Message =>
  hasText(value, "released") || (Predicate.hasProperty(value, "changed") && isSelection(value.changed))

/** Undefined for anything else that is published on the channel. */
export const decodeMessage = (text: string): Message | undefined => {
  try {
    const value: unknown = JSON.parse(text)
    return isMessage(value) ? value : undefined
  } catch {
    return undefined
  }
}
