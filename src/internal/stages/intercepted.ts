/** Runs the user's `intercept` around each exchange. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type { UserCall, UserCode } from "../caller/userCode.js"
import { messageOf } from "../description/messageOf.js"
import * as Fx from "../effect/index.js"
import type { Attempt } from "../flight/attempt.js"
import { partitionsCache } from "../http/sharing.js"
import { checkHeaders } from "../request/headers.js"
import type { Settings } from "../request/settings.js"
import { discard } from "../stack/body.js"
import { type Outgoing, TransportError } from "../stack/exchange.js"
import type * as Network from "../stack/network.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Perform } from "./stage.js"

interface Parts {
  readonly settings: Settings
  readonly telemetry: Telemetry
  readonly userCode: UserCode
}

type Sending = Effect.Effect<Network.Reply, TransportError>

const asTransportError = (cause: unknown): TransportError =>
  cause instanceof TransportError
    ? cause
    : new TransportError({ kind: "Invalid", message: `intercept failed (${messageOf(cause)})`, cause })

/** Waits for what `intercept` gave, and checks it. */
const replyOf = (result: unknown): Effect.Effect<Network.Reply, unknown> => {
  // What it needs is in its caller's context.
  if (Effect.isEffect(result)) return Effect.flatMap(result as Effect.Effect<unknown, unknown>, replyOf)
  if (Predicate.isPromiseLike(result)) {
    return Effect.flatMap(Effect.tryPromise({ try: async () => result, catch: (error) => error }), replyOf)
  }
  const isReply = ["status", "headers", "setCookies", "body"].every((name) => Predicate.hasProperty(result, name))
  return isReply
    ? Exit.succeed(result as Network.Reply)
    : Exit.fail(new Error("it must give the response that next gave"))
}

/** The originals are shared with the cache's key and with other attempts. */
const copyOf = ({ body, headers, method, url }: Outgoing): Outgoing => ({
  method,
  url: new URL(url),
  headers: { ...headers },
  body
})

const checkChanges = (settings: Settings, telemetry: Telemetry, original: Outgoing, changed: Outgoing): Outgoing => {
  const { body, method } = changed
  const headers = checkHeaders(changed.headers, settings.credentialHeaders)
  if (body !== original.body && headers["content-length"] === original.headers["content-length"]) {
    if (body instanceof Uint8Array) headers["content-length"] = String(body.length)
    else delete headers["content-length"]
  }
  const unseen = Object.keys(headers).find(
    (name) => headers[name] !== original.headers[name] && partitionsCache(name, settings.credentialHeaders)
  )
  if (unseen !== undefined && settings.identity === "") {
    telemetry.warnOnce(
      `intercept sets "${unseen}", which the cache cannot see; name whose it is in the identity option, or use callerHeaders`
    )
  }
  return { method, url: new URL(changed.url), headers, body }
}

/** Makes what `next` gives: an effect that can also be awaited. */
const awaitable = (call: UserCall, sending: Sending): Sending & PromiseLike<Network.Reply> => {
  let promise: Promise<Network.Reply> | undefined
  const start = () =>
    new Promise<Network.Reply>((resolve, reject) => {
      const fiber = call.fork(() => sending)
      fiber.addObserver((exit) => {
        if (Exit.isSuccess(exit)) resolve(exit.value)
        else reject(asTransportError(Cause.squash(exit.cause)))
      })
    })
  const then: PromiseLike<Network.Reply>["then"] = (onValue, onError) => {
    promise ??= start()
    return promise.then(onValue, onError)
  }
  return Object.assign(
    Effect.suspend(() => sending),
    { then }
  )
}

export const intercepted =
  (parts: Parts) =>
  (next: Perform): Perform => {
    const { intercept } = parts.settings
    if (intercept === undefined) return next

    const send = (outgoing: Network.Attempt, changed: Outgoing, attempt: Attempt): Sending =>
      Effect.gen(function* () {
        const request = yield* Effect.try({
          try: () => checkChanges(attempt.hop.plan.settings, parts.telemetry, outgoing, changed),
          catch: asTransportError
        })
        const reply = yield* next({ ...outgoing, ...request }, attempt)
        // `intercept` may drop this reply.
        attempt.controls.defer(() => discard(reply.body))
        return reply
      })

    return (outgoing, attempt) => {
      const { context, controls } = attempt
      const code = (call: UserCall) => {
        const sendChanged = (changed: Outgoing) => awaitable(call, call.inOwnSlot(send(outgoing, changed, attempt)))
        return replyOf(intercept(copyOf(outgoing), sendChanged))
      }
      return Fx.suspended((resume) => {
        const interrupt = parts.userCode.start(context, { slot: controls.slot }, code, (exit) =>
          resume(
            Exit.isSuccess(exit) ? Exit.succeed(exit.value) : Exit.fail(asTransportError(Cause.squash(exit.cause)))
          )
        )
        controls.defer(interrupt)
      })
    }
  }
