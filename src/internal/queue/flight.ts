import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type * as Fiber from "effect/Fiber"
import type { VolleyError } from "../../VolleyError.js"
import { makeAnswer } from "../answer.js"
import type { Fields } from "../http/message.js"
import type { Hop } from "../request/hop.js"
import { type Fork, stop } from "../runtime/fork.js"
import type { Timer } from "../runtime/timers.js"
import type { Slot } from "../shelf/slot.js"
import { TransportError } from "../stack/exchange.js"
import type { Step } from "../telemetry/events.js"
import * as metrics from "../telemetry/metrics.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { Attempt, type Brief, type Services } from "./attempt.js"
import type { Call, Place } from "./call.js"
import { statusError, transportError } from "./errors.js"
import { hasSucceeded, type Result } from "./result.js"
import { Retries } from "./retry.js"

/** What a flight needs of the queue. */
export interface Airport extends Services {
  readonly telemetry: Telemetry
  readonly fork: Fork
  readonly closing: () => boolean
  /** Called once, with no result if everybody left. */
  readonly onEnd: (flight: Flight, result: Result | undefined) => void
}

/** Bounds a refresh that nobody waits for, where the policy sets no bound at all. */
const MAX_UNTIMED_REFRESH_MILLIS = 60_000

/** The attempts at one hop, shared by all the calls that ask the same thing. */
export class Flight implements Brief, Place {
  readonly calls = new Set<Call>()
  readonly hop: Hop
  readonly traceHeaders: Fields | undefined
  rank: number
  timeoutMillis: number
  attempts = 0
  /** Set while it refreshes the cache, which it does with or without callers: the call that set it off. */
  refreshFor: Call | undefined
  private spentMillis = 0
  private attempt: Attempt | undefined
  private queued = false
  private retries: Retries | undefined
  private deciding: Fiber.RuntimeFiber<unknown> | undefined
  private pause: Timer | undefined
  private refreshLimit: Timer | undefined

  constructor(
    private readonly airport: Airport,
    first: Call,
    readonly slot: Slot | undefined,
    /** Undefined if nobody may join. */
    readonly mergeKey: string | undefined
  ) {
    this.hop = first.hop
    this.rank = first.rank
    this.traceHeaders = first.trace?.headers
    this.timeoutMillis = first.hop.plan.rules.timeoutMillis
  }

  get streams(): boolean {
    return this.hop.plan.intake !== "whole" && this.calls.size > 0
  }

  get leases(): boolean {
    const { mode, usesCache } = this.hop
    return usesCache && this.mergeKey !== undefined && (mode === "default" || mode === "force-cache")
  }

  get joinable(): boolean {
    return this.attempt?.outdated !== true
  }

  get networkMillis(): number {
    const sentAt = this.attempt?.sentAt
    return this.spentMillis + (sentAt === undefined ? 0 : this.airport.timers.now() - sentAt)
  }

  /** Whether it can get any further without a retry or a resumed queue. */
  get underWay(): boolean {
    return this.attempt !== undefined && !(this.queued && this.airport.dispatchers.paused)
  }

  start(): void {
    this.pause = undefined
    this.attempt = new Attempt(this.airport, this)
    this.setQueued(true)
    this.airport.dispatchers.submit(this.attempt)
  }

  join(call: Call): void {
    call.place = this
    this.calls.add(call)
    if (this.attempts > 0) call.sentAt ??= this.airport.timers.now()
    this.promote(call.rank)
  }

  /** Makes it go on without callers. */
  refresh(call: Call): void {
    this.promote(call.rank)
    if (this.refreshFor !== undefined) return
    const { deadlineMillis, timeoutMillis } = this.hop.plan.rules
    const { timers } = this.airport
    const untimed = deadlineMillis === Infinity && timeoutMillis === Infinity
    this.refreshFor = call
    this.refreshLimit = timers.at(timers.now() + (untimed ? MAX_UNTIMED_REFRESH_MILLIS : deadlineMillis), () => {
      this.refreshFor = undefined
      if (this.calls.size === 0) this.end(undefined)
    })
  }

  leave(call: Call, keepRefreshing: boolean): void {
    this.calls.delete(call)
    if (keepRefreshing) this.refresh(call)
    if (this.calls.size === 0 && this.refreshFor === undefined) this.end(undefined)
  }

  end(result: Result | undefined): void {
    const { attempt, deciding } = this
    this.attempt = this.deciding = undefined
    this.setQueued(false)
    attempt?.abort()
    stop(deciding)
    this.airport.timers.cancel(this.pause)
    this.airport.timers.cancel(this.refreshLimit)
    this.airport.onEnd(this, result)
  }

  onDispatched(): void {
    this.setQueued(false)
  }

  onSent(): void {
    const attempt = ++this.attempts
    for (const call of this.calls) call.sentAt ??= this.attempt?.sentAt
    this.mark({ _tag: "Sent", attempt })
  }

  onResult(result: Result): void {
    this.spentMillis = this.networkMillis
    this.attempt = undefined
    if (result._tag === "Response") {
      this.mark({ _tag: "Received", status: result.source === "revalidated" ? 304 : result.message.status })
    }
    const error = this.retryableError(result)
    if (error === undefined) return this.end(result)
    const { fork, timers } = this.airport
    const deciding = (this.deciding = fork(
      (this.retries ??= new Retries(this.hop.plan.rules)).next(error, timers.now())
    ))
    deciding.addObserver((exit) => {
      if (this.deciding !== deciding) return
      this.deciding = undefined
      if (exit._tag === "Failure") this.end({ _tag: "Failure", cause: exit.cause })
      else if (exit.value === undefined) this.end(result)
      else this.retryAfter(exit.value, error)
    })
  }

  /** The error to put to the policy, if a resend is possible at all. */
  private retryableError(result: Result): VolleyError | undefined {
    const { hop } = this
    if (hasSucceeded(result)) return undefined
    if (!hop.plan.rules.mayRetry || !hop.mayResend || this.airport.closing()) return undefined
    const facts = { request: hop.plan.request, networkTime: Duration.millis(this.spentMillis) }
    if (result._tag === "Failure") {
      const error = Cause.isFailType(result.cause) ? result.cause.error : undefined
      return error instanceof TransportError ? transportError(error, facts) : undefined
    }
    // The same token would only be refused again; the callers get a new one.
    if (result.message.status === 401 && hop.token !== undefined) return undefined
    return statusError(makeAnswer(result.message, hop.href, "network"), facts)
  }

  private retryAfter(pauseMillis: number, error: VolleyError): void {
    const { timers } = this.airport
    metrics.countRetry()
    this.mark({ _tag: "Retrying", after: error._tag, pause: Duration.millis(pauseMillis) })
    this.timeoutMillis *= 1 + this.hop.plan.rules.backoffMultiplier
    if (pauseMillis === 0) this.start()
    else this.pause = timers.at(timers.now() + pauseMillis, () => this.start())
  }

  private promote(rank: number): void {
    if (rank >= this.rank) return
    this.rank = rank
    if (this.attempt !== undefined) this.airport.dispatchers.promote(this.attempt, rank)
  }

  private setQueued(queued: boolean): void {
    if (queued !== this.queued) metrics.changeQueueDepth(queued ? 1 : -1)
    this.queued = queued
  }

  private mark(step: Step): void {
    for (const call of this.calls) this.airport.telemetry.of(call)?.mark(step)
  }
}
