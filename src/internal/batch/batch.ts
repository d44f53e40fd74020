/** `batch`: one request for each item. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Request from "../../Request.js"
import * as RetryPolicy from "../../RetryPolicy.js"
import { CancelledError, InvalidRequestError } from "../../VolleyError.js"
import type { CallerContext } from "../caller/context.js"
import { callNow, needingNothing } from "../caller/userCode.js"
import * as check from "../description/check.js"
import { isRequest } from "../description/isRequest.js"
import { andThen } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import { itemLocal } from "../request/item.js"
import { isWrite } from "../request/resend.js"
import type { Service } from "../service/types.js"
import { bodyBytesOf, guardBody, roughBytesOf } from "./bodies.js"
import { runItems, type Work } from "./engine.js"
import { checkBatchOptions } from "./options.js"
import type { Part, Task } from "./task.js"
import type { AnyBatchOptions, Batch, BatchItems, BatchOptions, NeedsOf } from "./types.js"

const notARequest = (value: unknown) =>
  new InvalidRequestError({ reason: check.invalid("the result of request", "a Request", value).message })

/** A service of the user's own may know nothing of items, so a write counts as sent once that service has it. */
const sendThroughUnknown = (queue: Service, given: Request.Any, whole: Part) => {
  const request = given.retry === undefined ? Request.withOptions(given, { retry: RetryPolicy.patient }) : given
  const response = Effect.suspend(() => queue.response(request))
  if (!isWrite(request, request.method)) return response
  const recorded = Effect.suspend(() => whole.beforeWrite(() => {}))
  return Effect.andThen(
    Effect.mapError(recorded, (reason) => new CancelledError({ request, reason })),
    response
  )
}

const workOf = (queue: Service, given: AnyBatchOptions): Work => {
  const options = checkBatchOptions(given)

  const prepare = (task: Task, context: CallerContext) =>
    andThen(
      callNow(context, () => options.request(task.item)),
      (request) => {
        if (!isRequest(request)) return Exit.fail(notARequest(request))
        guardBody(request)
        task.request = request
        // A body is mostly made of its item, and may be the very same bytes.
        task.bytes = Math.max(bodyBytesOf(request), request === task.item ? 0 : roughBytesOf(task.item))
        return Exit.void
      }
    )

  const perform = (whole: Part) => {
    // `prepare` has given it one.
    const request = whole.task.request as Request.Any
    if (queue.batchHost === undefined) return needingNothing(sendThroughUnknown(queue, request, whole))
    const response = Effect.suspend(() => queue.response(request))
    return needingNothing(Fx.setLocally(response, itemLocal, whole))
  }

  return { options, concurrency: undefined, prepare, perform, onResponse: options.onResponse }
}

export const batch = <Item, A, E, R, Made, OnResponse, OnError, OnProgress, ES, RS, Reconciled = never>(
  queue: Service,
  items: BatchItems<Item, ES, RS>,
  options: BatchOptions<Item, A, E, R, Made, OnResponse, OnError, OnProgress, Reconciled>
) =>
  // The callbacks get only the items and the results of their own requests, and run with the caller's services.
  runItems(queue, items, () => workOf(queue, options as AnyBatchOptions)) as Batch<
    Made | OnResponse | OnError | OnProgress,
    ES,
    R | RS | NeedsOf<Reconciled>
  >
