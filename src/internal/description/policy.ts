/** Wherever a retry policy is taken, its options or a plain Schedule may stand for one. */
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as RetryPolicy from "../../RetryPolicy.js"
import type { Retry, RetryOptions } from "./types.js"

/** What `fetch` and the HttpClient layer have when the queue names no policy. Unlike `none`, it gives way in a batch. */
export const dropInPolicy: RetryPolicy.RetryPolicy = RetryPolicy.withOptions(RetryPolicy.none, {})

const isSchedule = (retry: Retry): retry is Exclude<Retry, RetryPolicy.RetryPolicy | RetryOptions> =>
  Schedule.isSchedule(retry)

/** Anything else is taken for a policy, and refused when it is used if it is none. */
const isOptions = (retry: Retry): retry is RetryOptions =>
  Predicate.isObject(retry) && !Array.isArray(retry) && typeof retry !== "function" && !("rules" in retry)

/** A Schedule gives the pauses and the number of retries. All else is as in the default policy. */
export const policyOf = (retry: Retry): RetryPolicy.RetryPolicy => {
  if (isSchedule(retry)) return RetryPolicy.make({ schedule: retry })
  return isOptions(retry) ? RetryPolicy.make(retry) : retry
}
