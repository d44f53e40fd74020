/** What the outcome of one attempt means for the pace. */
import type { Head } from "../http/message.js"
import { quotaOf } from "../http/quotas.js"
import { askedWaitMillis, isRateLimited } from "../http/rateLimit.js"
import { isUnavailable } from "../http/retry.js"

export interface Report {
  /** "unknown" is for a timeout, a broken connection, and an attempt that was given up or not needed. */
  readonly kind: "accepted" | "refused" | "down" | "unknown"
  /** The pause that the origin asks for. */
  readonly waitMillis?: number | undefined
  readonly quota?: { readonly remaining: number; readonly resetMillis: number } | undefined
  /** It is a 503, with which some origins also refuse for pace. */
  readonly isBusy?: boolean
}

export const unknown: Report = { kind: "unknown" }
export const down: Report = { kind: "down" }
const accepted: Report = { kind: "accepted" }

/** A wait beyond `maxWaitMillis` may concern one endpoint only, so nothing is learned from it. */
export const reportOf = (head: Head, maxWaitMillis: number, now: number): Report => {
  const { remaining = 0, resetMillis = Infinity } = quotaOf(head.headers, now) ?? {}
  const quota = resetMillis < Infinity && resetMillis <= maxWaitMillis ? { remaining, resetMillis } : undefined
  const isLimited = head.status >= 400 && isRateLimited(head)
  if (!isLimited && !isUnavailable(head.status)) return quota ? { kind: "accepted", quota } : accepted
  const isBusy = head.status === 503
  const waitMillis = (isLimited || isBusy ? askedWaitMillis(head, now) : undefined) || undefined
  if (waitMillis !== undefined && waitMillis > maxWaitMillis) return unknown
  return { kind: isLimited || waitMillis !== undefined ? "refused" : "down", waitMillis, quota, isBusy }
}
