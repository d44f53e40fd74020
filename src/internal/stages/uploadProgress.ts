/** Tells a request's `onUploadProgress` how much of its body each exchange has sent. */
import * as Effect from "effect/Effect"
import { type CallerContext, forkAs } from "../caller/context.js"
import { callNow } from "../caller/userCode.js"
import type { UploadProgress } from "../description/types.js"
import * as Fx from "../effect/index.js"
import type * as Network from "../stack/network.js"
import type { Perform } from "./stage.js"

const lengthOf = ({ body, headers }: Network.Attempt): number | undefined => {
  if (body instanceof Uint8Array) return body.length
  return headers["content-length"] === undefined ? undefined : Number(headers["content-length"])
}

/** A callback that fails is not called again. It does not end the upload, which would leave a write in doubt. */
const makeReporter = (context: CallerContext, callback: (progress: UploadProgress) => unknown) => {
  let hasFailed = false
  return (progress: UploadProgress): void => {
    if (hasFailed) return
    const calling = Effect.suspend(() => callNow(context, () => callback(progress)))
    const logging = Fx.catchCause(calling, (cause) => {
      hasFailed = true
      return Effect.logError("onUploadProgress failed", cause)
    })
    forkAs(context, logging)
  }
}

export const withUploadProgress =
  (next: Perform): Perform =>
  (outgoing, attempt) => {
    const { onUploadProgress } = attempt.hop.plan.request
    if (onUploadProgress === undefined || outgoing.body === undefined) return next(outgoing, attempt)
    const report = makeReporter(attempt.context, onUploadProgress)
    const totalBytes = lengthOf(outgoing)
    let sentBytes = 0

    const onUpload = (bytes: number) => {
      outgoing.onUpload?.(bytes)
      sentBytes += bytes
      report({ sentBytes, totalBytes })
    }
    report({ sentBytes, totalBytes })
    return Effect.map(next({ ...outgoing, onUpload }, attempt), (reply) => {
      // A small body leaves in one piece, of which the Network says nothing.
      const wentWhole = sentBytes === 0 && outgoing.body instanceof Uint8Array && outgoing.body.length > 0
      if (wentWhole) report({ sentBytes: outgoing.body.length, totalBytes })
      return reply
    })
  }
