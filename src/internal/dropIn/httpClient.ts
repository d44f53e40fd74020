import * as Effect from "effect/Effect"
import { constTrue } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Parser from "../../Parser.js"
import * as Request from "../../Request.js"
import { RequestQueue, type Service } from "../../RequestQueue.js"
import type { RetryPolicy } from "../../RetryPolicy.js"
import { failedToSend, HttpClient, HttpClientRequest, isUntracedWhen, propagatesSpan } from "../effect/client.js"
import * as Fx from "../effect/index.js"
import { underBase } from "../http/url.js"
import { propagatesTrace } from "../telemetry/telemetry.js"
import { ClientResponse } from "./httpClientResponse.js"
import { regional } from "./regional.js"

const make = (queue: Service, retry: RetryPolicy): HttpClient.HttpClient => {
  // The platform aborts the signal when a response is abandoned: interrupted, out of scope or collected.
  const client = HttpClient.make((request, _, signal, fiber) => {
    const { redirect = "manual", ...options } = Fx.localOf(fiber, regional)
    const described = Request.make(request, Parser.discard, { ...options, retry: options.retry ?? retry, redirect })
    return queue.open(described).pipe(
      (it) => Fx.locally(it, propagatesTrace, Fx.localOf(fiber, propagatesSpan)),
      Effect.mapBoth({
        onFailure: (cause) => failedToSend(request, cause.reason, cause),
        onSuccess: (answer) => {
          const { stream } = answer
          if (stream !== undefined) signal.addEventListener("abort", () => stream.cancel(signal.reason))
          return new ClientResponse(request, answer)
        }
      })
    )
  })
  const baseUrl = queue.settings?.baseUrl
  const based = baseUrl
    ? HttpClient.mapRequest(
        client,
        HttpClientRequest.updateUrl((url) => underBase(url, baseUrl))
      )
    : client
  // The queue makes the span. The platform's own would show query values, and start a trace where there is none.
  return HttpClient.transform(based, (send, request) =>
    Fx.withFiber((fiber) =>
      Fx.localOf(fiber, isUntracedWhen)(request)
        ? Effect.withTracerEnabled(send, false)
        : Fx.locally(send, isUntracedWhen, constTrue)
    )
  )
}

export const layer = (retry: RetryPolicy): Layer.Layer<HttpClient.HttpClient, never, RequestQueue> =>
  Layer.effect(
    HttpClient.HttpClient,
    Effect.map(RequestQueue, (queue) => make(queue, retry))
  )
