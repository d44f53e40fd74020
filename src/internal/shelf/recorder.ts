/** Applies HTTP's storage rules to a slot. */
import { usefulUntil } from "../http/freshness.js"
import { type Head, type Message, noBytes, type StoredResponse } from "../http/message.js"
import * as rules from "../http/storing.js"
import { matchesVariant } from "../http/vary.js"
import type { Hop } from "../request/hop.js"
import type { Shelf } from "./shelf.js"
import type { Claim } from "./slot.js"

/** One attempt's dealings with the cache. */
export class Recorder implements rules.Occasion, rules.Appetite {
  readonly method: string
  readonly headers: Hop["headers"]
  readonly override: Hop["override"]
  readonly takesAnything: boolean

  constructor(
    private readonly shelf: Shelf,
    private readonly claim: Claim,
    hop: Hop,
    readonly requestedAt: number,
    readonly receivedAt: number
  ) {
    this.method = hop.method
    this.headers = hop.headers
    this.override = hop.override
    this.takesAnything = hop.mode === "force-cache" || hop.directives.maxStaleMillis !== undefined
  }

  mayStore(head: Head): boolean {
    return rules.mayBeStored(head, this) && !(rules.isSetback(head.status) && this.holdsSuccess())
  }

  /** For a whole response from the network. */
  record(message: Message): void {
    if (this.mayStore(message)) this.keep(rules.capture(message, this))
    else this.displace(message)
  }

  /** For a 304. */
  renew(stored: StoredResponse, notModified: Head): StoredResponse {
    const renewed = rules.renew(stored, notModified, this)
    this.keep(renewed)
    return renewed
  }

  /** For a response that is not stored, but may show that the stored one is out of date. */
  displace(head: Head): void {
    const { responses } = this.claim.slot
    if (responses.length === 0 || !rules.displaces(head.status)) return
    const rest = rules.withoutVariant(responses, this.headers)
    if (rest.length < responses.length) this.store(rest, rules.capture({ ...head, body: noBytes }, this))
  }

  private holdsSuccess(): boolean {
    return this.claim.slot.responses.some((it) => !rules.isSetback(it.status) && matchesVariant(it, this.headers))
  }

  private keep(stored: StoredResponse): void {
    if (rules.isStorable(stored, this)) this.store(rules.withVariant(this.claim.slot.responses, stored, this), stored)
    else this.displace(stored)
  }

  private store(responses: ReadonlyArray<StoredResponse>, brought: StoredResponse): void {
    const entry = {
      responses,
      asOf: Math.max(this.requestedAt, this.claim.slot.entry?.asOf ?? 0),
      usefulUntil: Math.max(...responses.map((it) => usefulUntil(it, this.override)))
    }
    this.shelf.store(this.claim, responses.length === 0 ? undefined : entry, brought)
  }
}
