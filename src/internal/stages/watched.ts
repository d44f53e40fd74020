/** Tells a request's watcher, if it has one, just before each attempt goes to the wire, and what became of a write. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { andThen } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import { isWrite } from "../request/resend.js"
import type { TransportError } from "../stack/exchange.js"
import type { Reply } from "../stack/network.js"
import type { Perform } from "./stage.js"

/** RFC 9110 §15.4.8 and §15.4.9: these two ask for the same request elsewhere, so it has not been carried out here. */
const isMoved = (status: number): boolean => status === 307 || status === 308

const wasNotCarriedOut = (exit: Exit.Exit<Reply, TransportError>): boolean => {
  if (Exit.isSuccess(exit)) {
    const { status } = exit.value
    // Some origins refuse with 529 where others use 503.
    return isMoved(status) || (status >= 400 && status < 500) || status === 503 || status === 529
  }
  const kind = Fx.failureOf(exit.cause)?.kind
  return kind === "NoConnection" || kind === "Invalid"
}

export const watched =
  (next: Perform): Perform =>
  (outgoing, attempt) => {
    const { method, plan } = attempt.hop
    const { watcher } = plan.request
    if (watcher === undefined) return next(outgoing, attempt)
    if (!isWrite(plan.request, method)) return andThen(watcher.beforeSend(false), () => next(outgoing, attempt))

    const noteOutcome = (exit: Exit.Exit<Reply, TransportError>) =>
      Effect.sync(() => {
        if (wasNotCarriedOut(exit)) watcher.onNotCarriedOut()
      })
    return Effect.flatMap(watcher.beforeSend(true), () => Effect.onExit(next(outgoing, attempt), noteOutcome))
  }
