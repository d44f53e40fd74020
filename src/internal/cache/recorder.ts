/** Applies HTTP's storage rules to what one attempt brings. */
import { type Ask, usefulUntil } from "../http/freshness.js"
import { type Head, type Message, noBytes, type StoredResponse } from "../http/message.js"
import * as rules from "../http/storing.js"
import { matchesVariant } from "../http/vary.js"
import { applyAll } from "./changes.js"
import type { Entry } from "./store.js"
import type { Claim, GuardedCache } from "./guardedCache.js"

/** `found` is the entry as it was when the claim was taken. */
export const makeRecorder = (
  cache: GuardedCache,
  claim: Claim,
  found: Entry | undefined,
  ask: Ask,
  requestedAt: number,
  receivedAt: number
) => {
  const occasion = { method: ask.method, headers: ask.headers, requestedAt, receivedAt }
  const held = () => applyAll(claim.seen, found)?.responses ?? []

  const store = (responses: ReadonlyArray<StoredResponse>, brought: StoredResponse) => {
    const before = applyAll(claim.seen, found)
    const entry = {
      responses,
      asOf: Math.max(requestedAt, before?.asOf ?? 0),
      usefulUntil: responses.reduce((latest, it) => Math.max(latest, usefulUntil(it, ask)), -Infinity)
    }
    cache.put(claim, responses.length === 0 ? undefined : entry, brought, before !== undefined)
  }

  /** For a response that is not stored, but may show that the stored one is out of date. */
  const displace = (head: Head): void => {
    const responses = held()
    if (responses.length === 0 || !rules.displaces(head)) return
    const rest = rules.withoutVariant(responses, ask.headers)
    if (rest.length < responses.length) store(rest, rules.capture({ ...head, body: noBytes }, occasion))
  }

  const keep = (stored: StoredResponse) =>
    rules.isStorable(stored, ask) ? store(rules.withVariant(held(), stored, occasion), stored) : displace(stored)

  const mayStore = (head: Head): boolean =>
    rules.mayBeStored(head, ask) &&
    !(rules.isSetback(head) && held().some((it) => !rules.isSetback(it) && matchesVariant(it, ask.headers)))

  return {
    mayStore,
    displace,
    /** For a whole response from the network. */
    record: (message: Message): void =>
      mayStore(message) ? keep(rules.capture(message, occasion)) : displace(message),
    /** For a 304. */
    renew: (stored: StoredResponse, notModified: Head): StoredResponse => {
      const renewed = rules.renew(stored, notModified, occasion)
      keep(renewed)
      return renewed
    }
  }
}

export type Recorder = ReturnType<typeof makeRecorder>
