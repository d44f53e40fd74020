import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Fx from "../effect/index.js"
import { isCredential } from "../http/sharing.js"
import { checkHeaders } from "../request/headers.js"
import type { Settings } from "../request/settings.js"
import { messageOf } from "../description/messageOf.js"
import { discard } from "../stack/body.js"
import { type Outgoing, TransportError } from "../stack/exchange.js"
import type { Reply } from "../stack/network.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Perform } from "./stage.js"

const asTransportError = (cause: unknown): TransportError =>
  cause instanceof TransportError
    ? cause
    : new TransportError({ kind: "Invalid", message: `intercept failed (${messageOf(cause)})`, cause })

const replyOf = (result: unknown): Effect.Effect<Reply, unknown> => {
  // Typed as `Intercept` says; what it comes to is checked.
  if (Effect.isEffect(result)) return Effect.flatMap(result as Effect.Effect<unknown, unknown>, replyOf)
  if (Predicate.isPromiseLike(result))
    return Effect.flatMap(Effect.tryPromise({ try: async () => result, catch: (it) => it }), replyOf)
  const isReply = ["status", "headers", "setCookies", "body"].every((name) => Predicate.hasProperty(result, name))
  return isReply ? Exit.succeed(result as Reply) : Exit.fail(new Error("it must give the response that next gave"))
}

/** Runs the user's `intercept` around each exchange, with its caller's context. */
export const intercepted =
  ({ credentialHeaders, identity, intercept }: Settings, telemetry: Telemetry) =>
  (next: Perform): Perform => {
    if (intercept === undefined) return next

    const checked = (original: Outgoing, changed: Outgoing): Outgoing => {
      const { body, method } = changed
      const headers = checkHeaders(changed.headers, credentialHeaders)
      if (body !== original.body && headers["content-length"] === original.headers["content-length"]) {
        if (body instanceof Uint8Array) headers["content-length"] = String(body.length)
        else delete headers["content-length"]
      }
      const unseen = Object.keys(headers).find(
        (it) => headers[it] !== original.headers[it] && isCredential(it, credentialHeaders)
      )
      if (unseen !== undefined && identity === "") {
        telemetry.warnOnce(
          `intercept sets "${unseen}", which the cache cannot see; name whose it is in the identity option`
        )
      }
      return { method, url: new URL(changed.url), headers, body }
    }

    return (outgoing, attempt) => {
      const { defer, runtime = Fx.emptyEnvironment } = attempt
      const send = (changed: Outgoing) =>
        Effect.try({ try: () => checked(outgoing, changed), catch: asTransportError }).pipe(
          Effect.flatMap((request) => next({ ...outgoing, ...request }, attempt)),
          Effect.tap((reply) => Effect.sync(() => defer(() => discard(reply.body))))
        )
      const start = <A>(effect: Effect.Effect<A, unknown>) => {
        const fiber = Fx.forkIn(runtime, effect)
        defer(() => Fx.stop(fiber))
        return new Promise<A>((resolve, reject) =>
          fiber.addObserver((exit) =>
            Exit.isSuccess(exit) ? resolve(exit.value) : reject(asTransportError(Cause.squash(exit.cause)))
          )
        )
      }
      const awaitable = (changed: Outgoing) => {
        let sent: Promise<Reply> | undefined
        const then: PromiseLike<Reply>["then"] = (...handlers) => (sent ??= start(send(changed))).then(...handlers)
        return Object.assign(send(changed), { then })
      }
      // Copies, since the originals are shared with the cache's key and with other attempts.
      const request = {
        method: outgoing.method,
        url: new URL(outgoing.url),
        headers: { ...outgoing.headers },
        body: outgoing.body
      }
      return Effect.tryPromise({
        try: () => start(Effect.suspend(() => replyOf(intercept(request, awaitable)))),
        catch: asTransportError
      })
    }
  }
