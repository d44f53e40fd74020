/** Wherever a retry policy is taken, its options or a plain Schedule may stand for one. */
import * as Schedule from "effect/Schedule"
import * as RetryPolicy from "../../RetryPolicy.js"
import { PolicyTypeId, type Retry, type RetryOptions, type VolleyError } from "./types.js"

/** What `fetch` and the HttpClient layer have when the queue names no policy. Unlike `none`, it gives way in a batch. */
export const dropInPolicy: RetryPolicy.RetryPolicy = RetryPolicy.withOptions(RetryPolicy.none, {})

const isSchedule = (retry: Retry): retry is Schedule.Schedule<unknown, VolleyError> => Schedule.isSchedule(retry)

const isOptions = (retry: Retry): retry is RetryOptions =>
  typeof retry === "object" && retry !== null && !Array.isArray(retry) && !(PolicyTypeId in retry)

/** A Schedule gives the pauses and the number of retries. Any other value is left for `rulesOf` to refuse. */
export const policyOf = (retry: Retry): RetryPolicy.RetryPolicy => {
  if (isSchedule(retry)) return RetryPolicy.make({ schedule: retry })
  return isOptions(retry) ? RetryPolicy.make(retry) : retry
}
