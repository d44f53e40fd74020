import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import { constTrue } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Parser from "../../Parser.js"
import * as Request from "../../Request.js"
import { RequestQueue, type Service } from "../../RequestQueue.js"
import type { RetryPolicy } from "../../RetryPolicy.js"
import { underBase } from "../http/url.js"
import { propagatesTrace } from "../telemetry/telemetry.js"
import { ClientResponse } from "./httpClientResponse.js"
import { regional } from "./regional.js"

const make = (queue: Service, retry: RetryPolicy): HttpClient.HttpClient => {
  // The platform aborts the signal when a response is abandoned: interrupted, out of scope or collected.
  const client = HttpClient.make((request, _, signal, fiber) => {
    const { redirect = "manual", ...options } = fiber.getFiberRef(regional)
    const described = Request.make(request, Parser.discard, { ...options, retry: options.retry ?? retry, redirect })
    return queue.open(described).pipe(
      Effect.locally(propagatesTrace, fiber.getFiberRef(HttpClient.currentTracerPropagation)),
      Effect.mapBoth({
        onFailure: (cause) => new RequestError({ request, reason: "Transport", description: cause.reason, cause }),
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
    Effect.flatMap(FiberRef.get(HttpClient.currentTracerDisabledWhen), (isUntraced) =>
      isUntraced(request)
        ? Effect.withTracerEnabled(send, false)
        : Effect.locally(send, HttpClient.currentTracerDisabledWhen, constTrue)
    )
  )
}

export const layer = (retry: RetryPolicy): Layer.Layer<HttpClient.HttpClient, never, RequestQueue> =>
  Layer.effect(
    HttpClient.HttpClient,
    Effect.map(RequestQueue, (queue) => make(queue, retry))
  )
