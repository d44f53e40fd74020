import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Parser from "../../Parser.js"
import * as Request from "../../Request.js"
import { RequestQueue, type Service } from "../../RequestQueue.js"
import type { RetryPolicy } from "../../RetryPolicy.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import {
  type ClientError,
  failedToSend,
  HttpClient,
  HttpClientRequest,
  isUntracedWhen,
  propagatesSpan,
  type Response,
  spanNameOf
} from "../effect/client.js"
import * as Fx from "../effect/index.js"
import { underBase } from "../http/url.js"
import { spanName } from "../telemetry/span.js"
import { propagatesTrace } from "../telemetry/telemetry.js"
import { ClientResponse } from "./httpClientResponse.js"
import { requestDefaults } from "../caller/requestDefaults.js"

/**
 * Has the platform's own client hand an outcome over. That one names a bad URL, and aborts its signal when a response is
 * abandoned: interrupted, out of scope or collected. It costs a third of a request, so a whole body goes without it.
 */
const handOver = (request: Fx.HttpClientRequest, outcome: Exit.Exit<Answer, VolleyError>) => {
  const platform = HttpClient.make((_, __, signal) =>
    Effect.mapBoth(outcome, {
      onFailure: (cause) => failedToSend(request, cause.reason, cause),
      onSuccess: (answer) => {
        const cancel = () => answer.stream?.cancel(signal.reason)
        if (signal.aborted) cancel()
        else signal.addEventListener("abort", cancel)
        return new ClientResponse(request, answer)
      }
    })
  )
  // The queue has made the span. The platform's own would show query values, and start a trace where there is none.
  return Effect.withTracerEnabled(platform.execute(request), false).pipe(
    Effect.onError(() => Effect.sync(() => Exit.isSuccess(outcome) && outcome.value.stream?.cancel()))
  )
}

const make = (queue: Service, retry: RetryPolicy): HttpClient.HttpClient => {
  const baseUrl = queue.settings?.().baseUrl
  const send = (given: Fx.HttpClientRequest) =>
    Fx.withFiber<Response, ClientError>((fiber) => {
      // The base comes last, since a client such as HttpApiClient puts a URL of its own before each path.
      const request = baseUrl ? HttpClientRequest.updateUrl(given, (url) => underBase(url, baseUrl)) : given
      const { redirect = "manual", ...options } = Fx.localOf(fiber, requestDefaults)
      const described = Request.make(request, Parser.discard, { ...options, retry: options.retry ?? retry, redirect })
      let open = queue.open(described)
      if (!Fx.localOf(fiber, propagatesSpan)) open = Fx.locally(open, propagatesTrace, false)
      const name = Fx.isTraced(fiber) ? spanNameOf(fiber, request) : undefined
      if (name !== undefined) open = Fx.locally(open, spanName, { request: described, name })
      if (Fx.localOf(fiber, isUntracedWhen)(request)) open = Effect.withTracerEnabled(open, false)
      return Effect.matchEffect(open, {
        onFailure: (error) => handOver(request, Exit.fail(error)),
        onSuccess: (answer) =>
          answer.stream ? handOver(request, Exit.succeed(answer)) : Exit.succeed(new ClientResponse(request, answer))
      })
    })
  return HttpClient.makeWith(
    (request: Effect.Effect<Fx.HttpClientRequest, ClientError>) => Effect.flatMap(request, send),
    Effect.succeed
  )
}

export const layer = (retry: RetryPolicy): Layer.Layer<HttpClient.HttpClient, never, RequestQueue> =>
  Layer.effect(
    HttpClient.HttpClient,
    Effect.map(RequestQueue, (queue) => make(queue, retry))
  )
