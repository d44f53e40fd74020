/** Wherever a retry policy is taken, a plain Schedule may stand for one. */
import * as Schedule from "effect/Schedule"
import * as RetryPolicy from "../../RetryPolicy.js"
import type { Retry } from "./types.js"

const isSchedule = (retry: Retry): retry is Exclude<Retry, RetryPolicy.RetryPolicy> => Schedule.isSchedule(retry)

/** A Schedule gives the pauses and the number of retries. All else is as in the default policy. */
export const policyOf = (retry: Retry): RetryPolicy.RetryPolicy =>
  isSchedule(retry) ? RetryPolicy.make({ schedule: retry }) : retry
