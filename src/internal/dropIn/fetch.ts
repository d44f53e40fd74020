import type * as Request from "../../Request.js"
import type { RetryPolicy } from "../../RetryPolicy.js"
import type { Answer } from "../description/answer.js"
import { underBase } from "../http/url.js"
import { hostFetch, ownFetches } from "../host/fetch.js"
import { describe, type FetchInit } from "./fetchRequest.js"
import { asFetchError, toFetchResponse } from "./fetchResponse.js"
import { onAbort, type Signal, throwIfAborted } from "./signal.js"

type Open = (request: Request.Any, signal: Signal | undefined) => Promise<Answer>

/** A stand-in for the global fetch, over the queue's `open`. */
export const makeFetch = (open: Open, retry: RetryPolicy, baseUrl: URL | undefined) => {
  const fetch = async (input: string | URL | globalThis.Request, given?: FetchInit): Promise<Response> => {
    const init = given ?? {}
    const isRequest = input instanceof globalThis.Request
    const url = isRequest ? input.url : String(input)
    // These need no network, and the host alone knows its blobs.
    if (/^\s*(data|blob):/i.test(url)) return hostFetch()(input, init)
    const signal = init.signal === undefined && isRequest ? input.signal : (init.signal ?? undefined)
    const { described, integrity } = await describe(isRequest ? input : underBase(url, baseUrl), init, retry, signal)
    try {
      const answer = await open(described, signal)
      const stopListening = onAbort(signal, (reason) => answer.stream?.cancel(reason))
      throwIfAborted(signal)
      return await toFetchResponse(answer, { integrity, method: described.method }, stopListening)
    } catch (error) {
      throw asFetchError(error)
    }
  }
  ownFetches.add(fetch)
  return fetch
}
