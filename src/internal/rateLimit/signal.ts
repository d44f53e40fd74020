/** What the outcome of one attempt says about the origin's limits. */
import { type Quota, quotaOf } from "../http/quotas.js"
import { askedWaitMillis, isRefusal, type Reply } from "../http/rateLimit.js"
import { isOverloaded, isUnavailable } from "../http/retry.js"

export type Signal =
  /** The origin dealt with the request, whatever the status. */
  | { readonly _tag: "Accepted"; readonly quota: Quota | undefined }
  | Refused
  | Failed
  /** A timeout, a broken connection, or an attempt that was given up. */
  | { readonly _tag: "Unknown" }

/** The origin turned the request away for its rate. */
export interface Refused {
  readonly _tag: "Refused"
  /** The wait that it asks for, or 0. */
  readonly waitMillis: number
  readonly isQuotaSpent: boolean
}

/** No connection, or a status such as 502. Some origins also refuse with a bare 503, which is `isOverloaded`. */
export interface Failed {
  readonly _tag: "Failed"
  readonly isOverloaded: boolean
}

export const unknown: Signal = { _tag: "Unknown" }

export const noConnection: Signal = { _tag: "Failed", isOverloaded: false }

export const bareRefusal: Refused = { _tag: "Refused", waitMillis: 0, isQuotaSpent: false }

/** A quota on a success counts only if it is reset within `maxWaitMillis`, since nobody would wait for a later one. */
export const signalOf = (reply: Reply, maxWaitMillis: number, wallTime: number): Signal => {
  const quota = quotaOf(reply.headers, wallTime)
  if (isRefusal(reply)) {
    const waitMillis = askedWaitMillis(reply, wallTime) ?? 0
    return { _tag: "Refused", waitMillis, isQuotaSpent: quota?.remaining === 0 }
  }
  if (isUnavailable(reply.status)) return { _tag: "Failed", isOverloaded: isOverloaded(reply.status) }
  const isInReach = quota?.resetMillis !== undefined && quota.resetMillis <= maxWaitMillis
  return { _tag: "Accepted", quota: isInReach ? quota : undefined }
}
