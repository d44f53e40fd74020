/** Tells of a rate limit's holds and changes of pace, through a job that has run into them. */
import * as Duration from "effect/Duration"
import * as Exit from "effect/Exit"
import type { Job, Setback } from "../dispatch/job.js"
import * as Fx from "../effect/index.js"
import { hasRetryAfter } from "../http/rateLimit.js"
import * as Limiter from "./limiter.js"
import type { RateLimit } from "./limits.js"

/** A long wait is told of again when it has doubled, within these bounds. */
const MIN_REMINDER_MILLIS = 60_000
const MAX_REMINDER_MILLIS = 10 * 60_000

const ERRORS: Readonly<Record<string, string>> = {
  NoConnection: "no connection",
  Timeout: "a timeout",
  Broken: "a broken connection"
}

/** In a few words, without anything of the request or the response. */
export const describeSetback = ({ outcome }: Setback): string => {
  if (Exit.isSuccess(outcome)) return `the status ${outcome.value.message.status}`
  const kind = Fx.failureOf(outcome.cause)?.kind
  return (typeof kind === "string" ? ERRORS[kind] : undefined) ?? "an error"
}

const announceHold = ({ announced, hold, limiter }: RateLimit, job: Job, now: number): void => {
  const { budget, heldUntil } = limiter
  const until = Limiter.closedUntil(limiter)
  // The wait for one more unit of a quota that refills is a pace, and no hold.
  const isHeld = until > now && (until === heldUntil || until === budget?.resetsAt)
  if (!isHeld || now < announced.until) return
  announced.until = until

  const outcome = hold?.refusal?.outcome
  const headers = outcome !== undefined && Exit.isSuccess(outcome) ? outcome.value.message.headers : undefined
  const reason = until === heldUntil && (headers === undefined || hasRetryAfter(headers)) ? "Retry-After" : "quota"
  job.notify({ _tag: "Held", origin: job.key.origin, reason, pause: Duration.millis(until - now) })
}

/** The time of the Clock, and when a patient job would give up. */
interface Times {
  readonly now: number
  readonly wallTime: number
  readonly givesUpAt: number | undefined
}

const detailOf = ({ setback }: RateLimit, since: number, { givesUpAt, now, wallTime }: Times): string | undefined => {
  if (givesUpAt === undefined || setback === undefined) return undefined
  const shown = (at: number) => new Date(wallTime + at - now).toISOString()
  const isDate = !Number.isNaN(new Date(wallTime + givesUpAt - now).getTime())
  const ending = isDate ? `they give up at about ${shown(givesUpAt)}` : "they go on waiting"
  return `it has taken nothing since ${shown(since)}, the last probe met ${describeSetback(setback)}, and ${ending}`
}

/** Patient jobs may meet one short wait after another for an hour, which is told of as one. */
const isRepeatedWait = (limiter: Limiter.Limiter, { givesUpAt, now }: Times): boolean =>
  givesUpAt !== undefined && Limiter.isBlocked(limiter) && Limiter.closedUntil(limiter) - now <= MIN_REMINDER_MILLIS

const announceTrouble = (limit: RateLimit, job: Job, times: Times): void => {
  const { announced, limiter } = limit
  const { heldUntil, state } = limiter
  const { now } = times
  if (state._tag === "Sending") return
  if (state._tag === "Limited" && !Limiter.isBlocked(limiter)) return
  const isNamed = state._tag === "Limited" && heldUntil > state.since
  if (isNamed && !isRepeatedWait(limiter, times)) return

  const detail = detailOf(limit, state.since, times)
  const isReminderDue = detail !== undefined && now >= announced.remindAt
  if (state.since === announced.troubleSince && !isReminderDue) return
  announced.troubleSince = state.since
  announced.remindAt = now + Math.min(Math.max(now - state.since, MIN_REMINDER_MILLIS), MAX_REMINDER_MILLIS)
  const reason = state._tag === "Down" ? "outage" : isNamed ? "Retry-After" : "quota"
  job.notify({ _tag: "Held", origin: job.key.origin, reason }, detail)
}

/** Says why jobs have to wait, unless that has been said. */
export const announceWait = (limit: RateLimit, job: Job, times: Times): void => {
  if (!isRepeatedWait(limit.limiter, times)) announceHold(limit, job, times.now)
  announceTrouble(limit, job, times)
}

/** The rate rises with every request, so only a new measurement or a doubling is news. */
export const announceRate = ({ announced, limiter }: RateLimit, before: Limiter.Limiter, job: Job): void => {
  const perSecond = Limiter.perSecond(limiter)
  const isNews = limiter.rate !== before.rate || perSecond >= 2 * announced.perSecond
  if (!isNews || perSecond === announced.perSecond) return
  announced.perSecond = perSecond
  job.notify({ _tag: "Paced", origin: job.key.origin, perSecond })
}
