import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type * as Queue from "effect/Queue"
import * as E from "../../VolleyError.js"
import { type Answer, fromCache, makeAnswer, toRawResponse } from "../answer.js"
import type { Entry } from "../cache/store.js"
import { Invalid } from "../check.js"
import { type Message, noBytes, sameBytes } from "../http/message.js"
import { isRedirect } from "../http/redirect.js"
import { decide, decideOnError, isOutage } from "../http/reuse.js"
import { redactUrl } from "../http/url.js"
import { Hop } from "../request/hop.js"
import type { Settings } from "../request/settings.js"
import type { Work } from "../runtime/work.js"
import { noResponses } from "../shelf/slot.js"
import { TransportError } from "../stack/exchange.js"
import { CacheDispatcher } from "./cacheDispatcher.js"
import type { Call } from "./call.js"
import type { Calls } from "./calls.js"
import { transportError } from "./errors.js"
import { type Airport, Flight } from "./flight.js"
import { Flights } from "./flights.js"
import { nextHop } from "./redirects.js"
import type { Result } from "./result.js"
import { Tokens } from "./tokens.js"

export interface Parts extends Omit<Airport, "onEnd" | "closing"> {
  readonly settings: Settings
  readonly calls: Calls
  readonly work: Work
}

const emptyMessage = (status: number): Message => ({
  status,
  statusText: "",
  headers: {},
  setCookies: [],
  body: noBytes
})

/** The story of a call: a token, the cache, a flight, and again for each redirect. */
export class Router {
  readonly flights: Flights
  readonly cacheDispatcher: CacheDispatcher
  private readonly tokens: Tokens | undefined

  constructor(
    private readonly parts: Parts,
    doorbell: Queue.Queue<void>
  ) {
    this.flights = new Flights(parts, parts.work, (call, result, entry) => {
      this.guarded(call, () => this.land(call, result, entry))
    })
    this.cacheDispatcher = new CacheDispatcher(doorbell, parts.shelf, {
      serve: (call, entry) => this.guarded(call, () => this.serve(call, entry)) ?? true,
      fetch: (call, entry) => this.guarded(call, () => this.fetch(call, entry))
    })
    const { auth } = parts.settings
    const onToken = (call: Call, token: string) => this.route(call, call.hop.withToken(token))
    this.tokens = auth && new Tokens(auth, parts.fork, onToken, (call, cause) => this.failForToken(call, cause))
  }

  /** The answer, if memory holds a fresh one that needs no more steps. It changes nothing, so it needs no call. */
  freshHit(given: Hop): Answer | undefined {
    const hop = this.withToken(given)
    if (hop === undefined || !hop.usesCache || hop.mode === "reload") return undefined
    const entry = this.parts.shelf.peek(hop.key)
    if (!entry) return undefined
    const decision = decide(hop, entry.responses, this.parts.timers.now())
    const isPlain = decision._tag === "Serve" && decision.state === "fresh" && decision.message.status < 300
    return isPlain ? fromCache(decision, hop.href) : undefined
  }

  startDeadline(call: Call): void {
    call.deadline = this.parts.timers.at(call.startedAt + call.hop.plan.rules.deadlineMillis, () => {
      this.guarded(call, () => this.expire(call))
    })
  }

  route(call: Call, given: Hop): void {
    if (call.aborted !== undefined) return
    const hop = this.withToken(given)
    call.hop = hop ?? given
    if (hop === undefined) this.tokens?.wait(call)
    else this.cacheDispatcher.submit(call)
  }

  /** Drops the stored response that the call's parser refused, and asks the origin. */
  refetch(call: Call): void {
    const hop = this.withToken(call.hop) ?? call.hop
    call.leave(false)
    call.shown = undefined
    call.refetched = true
    this.parts.shelf.drop(hop.key)
    this.route(call, hop.withMode("reload"))
  }

  private withToken(hop: Hop): Hop | undefined {
    if (!hop.wantsToken) return hop
    const token = this.tokens?.current
    return token === undefined ? undefined : hop.withToken(token)
  }

  private serve(call: Call, entry: Entry | undefined): boolean {
    const { hop } = call
    const offline = hop.mode === "only-if-cached" || hop.directives.onlyIfCached
    if (entry === undefined && !offline) return false
    const decision = decide(hop, hop.mode === "reload" ? noResponses : (entry?.responses ?? noResponses), this.now())
    if (decision._tag !== "Serve") {
      if (offline) this.missOffline(call)
      return offline
    }
    const answer = fromCache(decision, hop.href)
    answer.intermediate = decision.state === "refreshing" && !offline
    if (answer.intermediate && call.shown !== undefined) return false
    this.parts.telemetry.of(call)?.mark({ _tag: "CacheHit", stale: decision.state !== "fresh" })
    if (answer.intermediate && call.follows && answer.message.status < 300) {
      call.shown = answer.message
      this.post(call, answer)
      this.flights.board(call, entry)
    } else {
      if (answer.intermediate) this.flights.refresh(call, entry)
      this.conclude(call, answer)
    }
    return true
  }

  private missOffline(call: Call): void {
    // RFC 9111 §5.2.1.7
    if (call.hop.mode !== "only-if-cached")
      return this.conclude(call, makeAnswer(emptyMessage(504), call.hop.href, "cache"))
    const reason = 'nothing is stored for it, and the cache mode "only-if-cached" forbids the network'
    call.post(Exit.fail(new E.CacheMissError({ ...call.facts, reason })))
  }

  private fetch(call: Call, entry: Entry | undefined): void {
    if (call.hop.usesCache) this.parts.telemetry.of(call)?.mark({ _tag: "CacheMiss", stored: entry !== undefined })
    this.flights.board(call, entry)
  }

  private land(call: Call, result: Result, entry: Entry | undefined): void {
    const { href } = call.hop
    if (result._tag === "Serve") return this.conclude(call, fromCache(result, href))
    if (result._tag === "Failure") return this.fail(call, result.cause, entry)
    if (isOutage(result.message.status) && this.standIn(call, entry)) return
    call.body = result.relay?.open({
      toError: (error) => transportError(error, call.facts),
      onEnd: () => this.parts.calls.bodyEnded(call)
    })
    const answer = makeAnswer(result.message, href, result.source, call.body)
    answer.decoded = result.decoded
    this.conclude(call, answer)
  }

  private fail(call: Call, cause: Cause.Cause<unknown>, entry: Entry | undefined): void {
    const error = Cause.squash(cause)
    if (!(error instanceof TransportError)) return call.post(Exit.die(error))
    const isOutage = typeof error.kind === "string" && error.kind !== "Invalid"
    if (!isOutage || !this.standIn(call, entry)) call.post(Exit.fail(transportError(error, call.facts)))
  }

  /** RFC 5861 §4: answers with a stale response in place of an error, where that is allowed. */
  private standIn(call: Call, entry: Entry | undefined): boolean {
    const { hop } = call
    if (entry === undefined || !hop.usesCache || hop.mode === "reload") return false
    const decision = decide(hop, entry.responses, this.now())
    const stale = decision._tag === "Miss" ? undefined : decideOnError(hop, decision.stored, this.now())
    if (stale !== undefined) this.conclude(call, fromCache(stale, hop.href))
    return stale !== undefined
  }

  private expire(call: Call): void {
    if (call.aborted !== undefined) return
    const flight = call.place instanceof Flight ? call.place : undefined
    if (flight !== undefined) {
      call.networkMillis += flight.networkMillis
      call.attempts ||= flight.attempts
      const entry = flight.slot?.entry
      call.leave(false)
      // A stale redirect would only lead to more waiting.
      if (!entry?.responses.some(isRedirect) && this.standIn(call, entry)) return
    }
    const reason = `the deadline of ${call.hop.plan.rules.deadlineMillis} ms passed; raise it in the retry policy`
    call.abort(new E.TimeoutError({ ...call.facts, reason }), false)
  }

  private conclude(call: Call, answer: Answer): void {
    const { hop, shown } = call
    const { message } = answer
    if (isRedirect(message) && hop.plan.redirect !== "manual") {
      answer.stream?.cancel()
      const next = nextHop(call, message, this.parts.settings)
      if (!(next instanceof Hop)) return call.post(Exit.fail(next))
      this.parts.telemetry.of(call)?.mark({ _tag: "Redirected", to: redactUrl(next.href) })
      return this.route(call, next)
    }
    if (message.status === 401 && hop.token !== undefined && !call.reauthenticated) {
      this.tokens?.refuse(hop.token)
      call.reauthenticated = true
      // A 401 says that nothing was done, so even a POST may go again.
      if (hop.target.payload?.oneShot !== true) {
        answer.stream?.cancel()
        call.attempts++
        return this.route(call, hop.withToken(undefined))
      }
    }
    if (shown?.status === message.status && sameBytes(shown.body, message.body)) call.post(Exit.succeed(undefined))
    else this.post(call, answer)
  }

  private post(call: Call, answer: Answer): void {
    answer.redirected = call.visited !== undefined
    answer.attempts = call.attempts
    answer.networkMillis = call.networkMillis
    call.answer = answer
    call.post(Exit.succeed(answer))
  }

  private failForToken(call: Call, cause: unknown): void {
    const response = toRawResponse(makeAnswer(emptyMessage(401), call.hop.href, "network"))
    const reason = "the Authenticator could not get a token; see this error's cause"
    call.post(Exit.fail(new E.AuthFailureError({ ...call.facts, response, reason, cause })))
  }

  /** A step may run the caller's own functions, and what those throw must end that call and no other. */
  private guarded<A>(call: Call, step: () => A): A | undefined {
    try {
      return step()
    } catch (error) {
      call.leave(false)
      const { facts } = call
      call.post(
        error instanceof Invalid
          ? Exit.fail(new E.InvalidRequestError({ ...facts, reason: error.message }))
          : Exit.die(error)
      )
      return undefined
    }
  }

  private now(): number {
    return this.parts.timers.now()
  }
}
