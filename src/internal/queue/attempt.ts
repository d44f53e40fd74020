import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Readable } from "node:stream"
import type * as Network from "../../Network.js"
import {
  type Fields,
  type Head,
  isRead,
  isSafe,
  mediaType,
  type Message,
  noBytes,
  type StoredResponse
} from "../http/message.js"
import { isRedirect, outdatedBy } from "../http/redirect.js"
import { decide, modeHeaders, present, validatorsOf } from "../http/reuse.js"
import { confirms, isShareable } from "../http/storing.js"
import { targetOf } from "../http/url.js"
import type { Hop } from "../request/hop.js"
import { realSleep } from "../runtime/fork.js"
import type { Timer, Timers } from "../runtime/timers.js"
import { Recorder } from "../shelf/recorder.js"
import type { Shelf } from "../shelf/shelf.js"
import type { Claim, Slot } from "../shelf/slot.js"
import { discard, readWhole } from "../stack/body.js"
import { TransportError } from "../stack/exchange.js"
import type { Job, NetworkDispatchers } from "./networkDispatcher.js"
import { Relay } from "./relay.js"
import type { Result } from "./result.js"

/** What an attempt needs to know of its flight, and what it tells it. */
export interface Brief {
  readonly hop: Hop
  readonly slot: Slot | undefined
  readonly rank: number
  readonly timeoutMillis: number
  readonly traceHeaders: Fields | undefined
  readonly streams: boolean
  readonly leases: boolean
  onDispatched(): void
  onSent(): void
  onResult(result: Result): void
}

export interface Services {
  readonly network: Network.Service
  readonly shelf: Shelf
  readonly timers: Timers
  readonly dispatchers: NetworkDispatchers
}

/** A write's caller waits this long for the store to drop what the write outdated. */
const MAX_INVALIDATION_MILLIS = 1000

/** One try at one URL, on a network dispatcher: lease, validators, the exchange, and what the cache makes of it. */
export class Attempt implements Job {
  heapIndex = -1
  rank: number
  readonly origin: string
  sentAt: number | undefined
  private readonly hop: Hop
  private over = false
  private activeAt = 0
  private timer: Timer | undefined
  private claim: Claim | undefined
  private releaseLease: (() => void) | undefined
  private body: Uint8Array | Readable | undefined
  private relay: Relay | undefined
  /** An unsafe request has been sent, and it is not known what came of it. */
  private mayHaveWritten = false

  constructor(
    private readonly services: Services,
    private readonly flight: Brief
  ) {
    this.hop = flight.hop
    this.rank = flight.rank
    this.origin = flight.hop.url.origin
  }

  /** Something was written since it set out, so its response may be too old for a new caller. */
  get outdated(): boolean {
    return this.claim?.outdated === true
  }

  run(): Effect.Effect<void> {
    if (this.over) return Effect.void
    this.flight.onDispatched()
    return Effect.catchAllCause(
      Effect.suspend(() => this.leaseThenSend()),
      (cause) => Effect.sync(() => this.fail(cause))
    )
  }

  /** Ends it from outside, wherever it is. */
  abort(): void {
    if (this.over) return
    discard(this.body)
    this.finish()
    this.services.dispatchers.withdraw(this)
  }

  private leaseThenSend(): Effect.Effect<void, TransportError> {
    const { shelf, timers } = this.services
    const { leases, slot } = this.flight
    const lease = leases && slot !== undefined ? shelf.lease(slot.key) : undefined
    if (lease === undefined || slot === undefined) return this.send(true)
    const take = Effect.uninterruptibleMask((restore) =>
      Effect.map(restore(lease), (release) => (this.over ? release() : (this.releaseLease = release)))
    )
    const reread = Effect.async<void>((resume) => shelf.read(slot, () => resume(Effect.void)))
    return Effect.flatMap(Effect.zipRight(take, reread), () => {
      const decision = decide(this.hop, slot.responses, timers.now())
      if (decision._tag !== "Serve" || decision.state !== "fresh") return this.send(true)
      return Effect.sync(() => this.conclude(decision))
    })
  }

  private send(validate: boolean): Effect.Effect<void, TransportError> {
    if (this.over) return Effect.void
    const { network, shelf, timers } = this.services
    const { flight, hop } = this
    const now = (this.activeAt = timers.now())
    const stored = validate ? this.toValidate(now) : undefined
    const validators = stored && validatorsOf(stored)
    const extra = hop.headers["cache-control"] === undefined ? modeHeaders(hop.plan.mode) : undefined
    const content = hop.target.payload?.content
    const exchange: Network.Attempt = {
      method: hop.method,
      url: hop.url,
      headers:
        validators || extra || flight.traceHeaders
          ? { ...extra, ...flight.traceHeaders, ...hop.headers, ...validators }
          : hop.headers,
      body: typeof content === "function" ? content() : content,
      streaming: flight.streams,
      maxBodyBytes: hop.plan.maxBodyBytes,
      skipsRedirectBody: hop.plan.redirect !== "manual",
      savedAs: hop.plan.savedAs,
      onActivity: () => void (this.activeAt = timers.now())
    }
    if (this.sentAt === undefined) {
      this.sentAt = now
      this.claim = flight.slot && shelf.claim(flight.slot, hop.headers)
      this.mayHaveWritten = !isSafe(hop.method)
      this.watchSilence()
      flight.onSent()
    }
    const reply = network.perform(exchange)
    return Effect.flatMap(exchange.streaming ? Effect.flatMap(reply, (it) => this.gather(it, exchange)) : reply, (it) =>
      this.receive(it, validators && stored, now)
    )
  }

  /** The stored response that a 304 would confirm. */
  private toValidate(now: number): StoredResponse | undefined {
    const { flight, hop } = this
    // On any other method a validator is a precondition, and a match would be answered with 412.
    if (!isRead(hop.method)) return undefined
    if (flight.slot?.entry === undefined || !hop.usesCache || hop.mode === "reload") return undefined
    const decision = decide(hop, flight.slot.responses, now)
    return decision._tag === "Miss" ? undefined : decision.stored
  }

  /** Even for a streaming caller, a body that the queue itself acts on is read whole. */
  private gather(reply: Network.Reply, exchange: Network.Attempt) {
    const { intake, redirect, rules } = this.hop.plan
    const isOurs =
      reply.status >= 400 ? rules.mayRetry || intake === "download" : isRedirect(reply) && redirect === "follow"
    return isOurs ? readWhole(reply, exchange) : Effect.succeed(reply)
  }

  private receive(reply: Network.Reply, validated: StoredResponse | undefined, requestedAt: number) {
    this.body = reply.body
    if (this.over) return Effect.sync(() => discard(reply.body))
    if (reply.status === 304 && validated !== undefined && !confirms(reply, validated)) return this.send(false)
    const removals = this.mayHaveWritten && reply.status < 400 ? this.invalidate(reply) : []
    this.mayHaveWritten = false
    if (removals.length === 0) return this.land(reply, validated, requestedAt)
    // A script may exit as soon as it has its answer.
    const removed = Effect.race(Fiber.awaitAll(removals), realSleep(MAX_INVALIDATION_MILLIS))
    return Effect.flatMap(removed, () => this.land(reply, validated, requestedAt))
  }

  private land(reply: Network.Reply, validated: StoredResponse | undefined, requestedAt: number): Effect.Effect<void> {
    if (this.over) return Effect.void
    const { shelf, timers } = this.services
    const { claim, hop } = this
    const recorder = claim && hop.usesCache ? new Recorder(shelf, claim, hop, requestedAt, timers.now()) : undefined
    const { body, decoded, headers, setCookies, status, statusText } = reply
    const message = { status, statusText, headers, setCookies, body: body instanceof Uint8Array ? body : noBytes }
    const shareable = isShareable(reply)
    if (!(body instanceof Uint8Array)) return this.stream(message, body, recorder, decoded)
    if (status === 304 && validated !== undefined && recorder !== undefined) {
      const renewed = recorder.renew(validated, reply)
      const confirmed = present(hop, renewed) ?? renewed
      this.conclude({
        _tag: "Response",
        message: confirmed,
        source: "revalidated",
        relay: undefined,
        shareable,
        decoded
      })
    } else {
      if (body.length <= hop.plan.maxBodyBytes) recorder?.record(message)
      else recorder?.displace(message)
      this.conclude({ _tag: "Response", message, source: "network", relay: undefined, shareable, decoded })
    }
    return claim === undefined ? Effect.void : shelf.backPressure(claim.slot)
  }

  /** The flight lands on the headers. The claim, the lease and the timeout last until the body ends. */
  private stream(head: Message, body: Readable, recorder: Recorder | undefined, decoded: boolean) {
    const { intake, maxBodyBytes } = this.hop.plan
    const isBounded =
      mediaType(head.headers) !== "text/event-stream" && !(Number(head.headers["content-length"]) > maxBodyBytes)
    const collects = isBounded && recorder?.mayStore(head) === true
    if (!collects) {
      recorder?.displace(head)
      this.dropLease()
    }
    return Effect.async<void>((freeDispatcher) => {
      const relay = (this.relay = new Relay(body, {
        maxBodyBytes,
        collects,
        onActivity: () => void (this.activeAt = this.services.timers.now()),
        onEnd: (whole) => {
          try {
            if (whole !== undefined) recorder?.record({ ...head, body: whole })
          } catch {
            // A freshness function threw. The callers have their bytes, so the response is just not stored.
          }
          this.finish()
          freeDispatcher(Effect.void)
        }
      }))
      const shareable = isBounded && isShareable(head)
      this.flight.onResult({ _tag: "Response", message: head, source: "network", relay, shareable, decoded })
      relay.start()
      if (intake !== "download") freeDispatcher(Effect.void)
    })
  }

  private watchSilence(): void {
    const { timers } = this.services
    const { timeoutMillis } = this.flight
    this.timer = timers.at(this.activeAt + timeoutMillis, () => {
      if (this.relay?.heldBack) this.activeAt = timers.now()
      if (this.activeAt + timeoutMillis > timers.now()) return this.watchSilence()
      const message = `nothing came for ${timeoutMillis} ms; check the server, or raise the retry policy's timeout`
      const error = new TransportError({ kind: "Timeout", message })
      if (this.relay !== undefined) return this.relay.end(error)
      this.abort()
      this.flight.onResult({ _tag: "Failure", cause: Cause.fail(error) })
    })
  }

  /** RFC 9111 §4.4. Gives the removals that are still under way. */
  private invalidate(head: Head | undefined): Array<Fiber.RuntimeFiber<void>> {
    const { key, target, url, usesCache } = this.hop
    const urls =
      head === undefined ? [targetOf(target.url)] : [...outdatedBy(target.url, head), ...outdatedBy(url, head)]
    return [...new Set(urls)]
      .filter((name) => !usesCache || name !== key.name)
      .map((name) => this.services.shelf.invalidate({ _tag: "Name", name }))
      .filter((fiber) => fiber.unsafePoll() === null)
  }

  private fail(cause: Cause.Cause<TransportError>): void {
    if (this.over) return
    const kind = cause._tag === "Fail" ? cause.error.kind : undefined
    if (kind === "NoConnection" || kind === "Invalid") this.mayHaveWritten = false
    discard(this.body)
    this.conclude({ _tag: "Failure", cause })
  }

  private conclude(result: Result): void {
    if (this.over) return
    this.finish()
    this.flight.onResult(result)
  }

  private dropLease(): void {
    const { releaseLease } = this
    this.releaseLease = undefined
    // The others read the key as soon as it is free.
    if (releaseLease && this.flight.slot) this.services.shelf.whenFlushed(this.flight.slot, releaseLease)
  }

  private finish(): void {
    this.over = true
    this.services.timers.cancel(this.timer)
    if (this.mayHaveWritten) this.invalidate(undefined)
    this.dropLease()
    if (this.claim !== undefined) this.services.shelf.unclaim(this.claim)
  }
}
