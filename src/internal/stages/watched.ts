/** Watches each write at the wire: lets its item record it before it leaves, and finds out what became of it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fx from "../effect/index.js"
import type { Attempt } from "../flight/attempt.js"
import { type Head, isSafe } from "../http/message.js"
import { judge } from "../request/refusal.js"
import { type Fate, fateOf, isWrite } from "../request/resend.js"
import { TransportError } from "../stack/exchange.js"
import type * as Network from "../stack/network.js"
import type { Perform } from "./stage.js"

const watch = (next: Perform, outgoing: Network.Attempt, attempt: Attempt) => {
  const { controls, hop } = attempt
  const { item, request } = hop.plan
  const listeners: Array<(fate: Fate) => void> = []
  const withdrawals: Array<() => boolean> = []
  let isWithStack = false
  let isSettled = false
  let head: Head | undefined

  const settle = (fate: Fate): void => {
    isSettled = true
    for (const listener of listeners.splice(0)) listener(fate)
  }

  const listen = (listener: (fate: Fate) => void): void => {
    if (isSettled) listener("never left")
    else listeners.push(listener)
  }

  /** For an exchange that has ended without a whole response. */
  const settleEarly = (error?: TransportError): void => {
    if (isSettled) return
    if (head !== undefined) return settle(fateOf(hop, head))
    const wasWithdrawn = withdrawals.length > 0 && withdrawals.every((withdraw) => withdraw())
    if (!isWithStack || wasWithdrawn) return settle("never left")
    settle(error === undefined ? "in doubt" : fateOf(hop, error))
  }

  const watching: Network.Attempt = {
    ...outgoing,
    onQueued: (withdraw) => withdrawals.push(withdraw),
    onHead: (received) => {
      head = received
      outgoing.onHead?.(received)
    }
  }

  const send = Effect.suspend(() => {
    // The attempt was stopped while its record was being made, and this fiber's interruption is on its way.
    if (isSettled) return Effect.never
    isWithStack = true
    // The wait for the record was not the origin's silence.
    outgoing.onActivity()
    return Effect.flatMap(next(watching, attempt), (reply) => {
      head = reply
      return judge(reply, outgoing, hop.plan)
    })
  })

  listen(attempt.onWrite(outgoing.method))
  controls.defer(settleEarly)

  const recorded =
    item === undefined || !isWrite(request, hop.method)
      ? Effect.void
      : Effect.mapError(
          item.beforeWrite(listen),
          (message) => new TransportError({ kind: "Invalid", message: `it was not sent, since ${message}` })
        )

  return Effect.matchCauseEffect(Effect.andThen(recorded, send), {
    onSuccess: ({ refusal, reply }) => {
      settle(fateOf(hop, reply, refusal))
      return Exit.succeed(reply)
    },
    onFailure: (cause) => {
      settleEarly(Fx.failureOf(cause))
      return Exit.failCause(cause)
    }
  })
}

export const watched =
  (next: Perform): Perform =>
  (outgoing, attempt) => {
    const { method, plan } = attempt.hop
    const isRead = isSafe(method) && !isWrite(plan.request, method)
    return isRead ? next(outgoing, attempt) : watch(next, outgoing, attempt)
  }
