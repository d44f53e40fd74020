/** A request has a parser and a policy, those know its errors, and an error has its request: so they share a file. */
import type * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Pipeable from "effect/Pipeable"
import * as Predicate from "effect/Predicate"
import type * as Schedule from "effect/Schedule"
import type * as Types from "effect/Types"
import type { RawResponse } from "../../Response.js"
import type { DurationInput, Headers, HttpBody, UrlParams } from "../effect/index.js"
import type { CacheMode } from "../http/freshness.js"
import type { IsRefusal } from "../http/refusal.js"
import type { Answer } from "./answer.js"
import type { BodyInput, HeadersInput, ParamsInput } from "./inputTypes.js"
import type { Options as ParserOptions } from "./parserOptions.js"
import { shownUrl } from "./shownUrl.js"

/** Which waiting request goes first. Those of equal priority go in order of arrival. */
export type Priority = "immediate" | "high" | "normal" | "low"

/** How long a response may be used after it arrived, whatever its headers say. */
export interface Freshness {
  /** Until then the response is served with no request. */
  readonly soft: DurationInput
  /** Until then it is served at once, and refreshed in the background. Default: the same as `soft`. */
  readonly hard?: DurationInput | undefined
}

/** How much of a request's body has been handed to the connection. */
export interface UploadProgress {
  readonly sentBytes: number
  /** Undefined for a stream of unknown length. */
  readonly totalBytes: number | undefined
}

/** Everything about a request but its URL and parser. A bad value fails it with an `InvalidRequestError` when run. */
export interface Options {
  /** Any HTTP method but CONNECT. Default GET. */
  readonly method?: string | undefined
  /** Merged over the headers that are already there. A `Redacted` value is a credential, whatever its name. */
  readonly headers?: HeadersInput | undefined
  /** Appended to the query. Null and undefined values are left out. */
  readonly urlParams?: ParamsInput | undefined
  /** A body other than `json`: whatever `fetch` takes, or an `HttpBody`. It does not change the method. */
  readonly body?: BodyInput | undefined
  /** Told how much of the body has been sent, from 0 in each attempt. Nothing waits for it, and its failure is logged. */
  readonly onUploadProgress?: ((progress: UploadProgress) => unknown) | undefined
  /** A value to send as JSON, in place of `body`. It does not change the method. */
  readonly json?: unknown
  /** Which waiting request goes first. Default "normal". */
  readonly priority?: Priority | undefined
  /** Any value by which `RequestQueue.cancel` can find the request. It is compared with `Equal.equals`. */
  readonly tag?: unknown
  /** How to use the cache, as in the Fetch standard. Default "default". */
  readonly cache?: CacheMode | undefined
  /** Replaces the URL in the cache key. It is also how a POST opts into caching. */
  readonly cacheKey?: string | undefined
  /** How long a response below 400 stays fresh. A function may return undefined to let its headers decide. */
  readonly freshness?: Freshness | ((response: RawResponse) => Freshness | undefined) | undefined
  /** How long an old response may be used when the server fails, unless it is `no-store`. Default: the queue's. */
  readonly staleIfError?: DurationInput | undefined
  /** Whether it may share a response with an equal request that is in flight. Default true for GET and HEAD. */
  readonly merge?: boolean | undefined
  /** A retry policy, the options of one, or a Schedule for its pauses. Default: the queue's. */
  readonly retry?: Retry | undefined
  /** Tells an API's own ways of saying "not so fast", beside the usual ones. Default: the queue's. */
  readonly isRefusal?: IsRefusal | undefined
  /** How long the server may be silent in the first attempt. Default: the retry policy's. */
  readonly timeout?: DurationInput | undefined
  /** Whether it is safe to send twice, and so may be retried. Default true for GET, HEAD, PUT, DELETE, OPTIONS and TRACE. */
  readonly idempotent?: boolean | undefined
  /** "manual" hands a redirect to the parser, and "error" fails on one. Default "follow". */
  readonly redirect?: "follow" | "manual" | "error" | undefined
  /** The largest body that is read into memory, after decompression. Default: the queue's. */
  readonly maxBodyBytes?: number | undefined
}

/** A request whose parsed value is an `A`. Its parser may fail with an `E` and need an `R`. */
export interface Request<out A, out E = never, out R = never> extends Omit<Options, "json">, Pipeable.Pipeable {
  /** As it was given, without `urlParams`. */
  readonly url: string
  readonly method: string
  /** A value that was given as a `Redacted` is still one here. */
  readonly headers: Headers.Headers
  readonly urlParams: UrlParams.UrlParams
  readonly body?: HttpBody.HttpBody | undefined
  readonly priority: Priority
  readonly retry?: RetryPolicy | undefined
  readonly parser: Parser<A, E, R>
  /** @internal What is wrong with its parameters or its JSON, which fails it when it is run. */
  readonly problem?: Error | undefined
  /** @internal The names of the parameters that were given as a `Redacted`. */
  readonly secretParams?: ReadonlyArray<string> | undefined
  /** @internal For a later page, the URL of the first. Its credentials go to no other origin than that one's. */
  readonly home?: string | undefined
}

/** A request of any type, as errors and filters see it. */
export type Any = Request<unknown, unknown, unknown>

declare const TypeId: unique symbol

/** Reads a successful response as an `A`. Besides a `ParseError` it may fail with an `E`, and need an `R`. */
export interface Parser<out A, out E = never, out R = never> extends Pipeable.Pipeable {
  readonly [TypeId]: {
    readonly _A: Types.Covariant<A>
    readonly _E: Types.Covariant<E>
    readonly _R: Types.Covariant<R>
  }
  /** @internal */
  readonly parse: Parse<A, E, R>
  /** @internal */
  readonly onStatusError: OnStatusError<E, R>
  /** @internal What is wrong with its options, which fails a request before it is sent. */
  readonly problem: Error | undefined
}

/** What a parser works on. Built-in parsers read the shared bytes in place, and must not hand them out. */
export interface Input {
  readonly request: Any
  readonly baseUrl: URL | undefined
  readonly answer: Answer
  readonly options: ParserOptions
}

export type Parse<A, E = never, R = never> = (input: Input) => Effect.Effect<A, E | VolleyError, R>

export type OnStatusError<E, R> = (error: StatusError, input: Input) => Effect.Effect<never, E | VolleyError, R>

export const PolicyTypeId: unique symbol = Symbol.for("effect-volley/RetryPolicy")

/** How long a request waits for the server, and when it is sent again. It has no state, so requests may share one. */
export interface RetryPolicy {
  readonly [PolicyTypeId]: typeof PolicyTypeId
  /** Decides whether and when a retryable error is followed by another attempt. */
  readonly schedule: Schedule.Schedule<unknown, VolleyError>
  /** @internal The checked options, or what is wrong with them. */
  readonly rules: Rules | Error
  /** @internal As they were given. */
  readonly options: RetryOptions
}

/** What `RetryPolicy.make` takes. A bad value fails the request or layer that uses the policy with an `InvalidRequestError`. */
export interface RetryOptions {
  /** How long the server may be silent in the first attempt. Default 10 seconds. */
  readonly timeout?: DurationInput | undefined
  /** How much the timeout grows with each attempt: 0 keeps it, 1 doubles it and 2 triples it. Default 1. */
  readonly backoffMultiplier?: number | undefined
  /** How many times a request may be retried. Default 2, or no limit of its own when `schedule` is given. */
  readonly maxRetries?: number | undefined
  /** The pauses between attempts. Default: exponential from 200 ms, jittered. */
  readonly schedule?: Schedule.Schedule<unknown, VolleyError> | undefined
  /** How long the whole call may take, with its queueing, attempts, pauses and redirects. Default none. */
  readonly deadline?: DurationInput | undefined
  /** Which errors are worth another attempt. Only idempotent requests are resent, unless `resendRefused` is set. Default `isTransient`. */
  readonly retryOn?: ((error: VolleyError) => boolean) | undefined
  /** The longest wait for a rate limit. Over a minute, outages are waited out for as long too. Default 1 minute. */
  readonly maxRetryAfter?: DurationInput | undefined
  /**
   * Sends a request of any method again if the server refused it for its rate, and so did not carry it out. It also
   * recognises the refusals that only a body tells of, such as a 400 with the code "Throttling". Default false.
   */
  readonly resendRefused?: boolean | undefined
}

/** A retry policy, or options or a Schedule, which mean `RetryPolicy.make(options)` and `make({ schedule })`. */
export type Retry = RetryPolicy | RetryOptions | Schedule.Schedule<unknown, VolleyError>

/** @internal */
export interface Rules {
  readonly timeoutMillis: number
  readonly backoffMultiplier: number
  readonly deadlineMillis: number
  readonly maxRetryAfterMillis: number
  readonly resendRefused: boolean
  readonly retryOn: (error: VolleyError) => boolean
  readonly schedule: Schedule.Schedule<unknown, VolleyError>
  readonly mayRetry: boolean
  /** It waits out outages and long rate limits, since its `maxRetryAfter` is over a minute. */
  readonly isPatient: boolean
  /** Equal for policies that behave alike, so that their requests can merge. */
  readonly key: string
}

const ErrorTypeId = Symbol.for("effect-volley/VolleyError")

interface Explained {
  /** What went wrong and what to do about it. The message is the method, the URL and then this. */
  readonly reason: string
  readonly cause?: unknown
}

interface OfRequest extends Explained {
  /** The request as its caller made it. */
  readonly request: Any
}

interface OfResponse extends OfRequest {
  readonly response: RawResponse
}

interface Timed {
  /** The time that all attempts took before the failure, without queueing and pauses. */
  readonly networkTime: Duration.Duration
}

type ErrorClass<Tag> = new <Facts>(
  facts: Facts & Partial<Timed>
) => Cause.YieldableError & { readonly _tag: Tag } & Readonly<Facts> & Timed

/** What only the queue knows about a request's URL. It goes into the message, and is not kept. */
interface Based {
  readonly baseUrl: URL | undefined
}

/** @internal The URL of the `request` of an error that is about a whole batch. */
export const WHOLE_BATCH = "about:batch"

const Base = <Tag extends string>(tag: Tag): ErrorClass<Tag> =>
  class extends Data.TaggedError<string>(tag)<{ message: string; reason: string; networkTime: Duration.Duration }> {
    constructor({
      baseUrl,
      cause,
      networkTime = Duration.zero,
      reason,
      request,
      response,
      ...rest
    }: Partial<OfResponse & Timed & Based>) {
      const isOfRequest = request !== undefined && request.url !== WHOLE_BATCH
      const message = isOfRequest ? `${request.method} ${shownUrl(request, baseUrl)}: ${reason}` : `${reason}`
      super({ ...rest, message, reason: `${reason}`, networkTime })
      // Not enumerable, so that loggers and serialisers pass over the secrets in them.
      Object.defineProperties(this, { [ErrorTypeId]: {}, request: { value: request } })
      if (response !== undefined) Object.defineProperty(this, "response", { value: response })
      if (cause !== undefined) Object.defineProperty(this, "cause", { value: cause })
    }
    // A class cannot extend a type parameter, so the facts of each error are declared by this cast.
  } as unknown as ErrorClass<Tag>

/** The server was silent for longer than the timeout, or the deadline passed. */
export class TimeoutError extends Base("TimeoutError")<OfRequest> {}

/** The name did not resolve, the connection was refused or unreachable, or TLS failed. */
export class NoConnectionError extends Base("NoConnectionError")<OfRequest> {}

/** The connection broke, the body could not be decompressed, a redirect was refused, or redirects or pages looped. */
export class NetworkError extends Base("NetworkError")<OfRequest> {}

/** The server answered 401 or 403, or the Authenticator could not get a token (`response` is then an empty 401). */
export class AuthFailureError extends Base("AuthFailureError")<OfResponse> {}

/** The server answered with a 4xx other than 401 and 403. */
export class ClientError extends Base("ClientError")<OfResponse> {}

/** The server answered with a 5xx, or with a status that makes no sense for the request. */
export class ServerError extends Base("ServerError")<OfResponse> {}

/** The parser refused the body. */
export class ParseError extends Base("ParseError")<OfResponse> {}

/** A bad URL, header or option, or a URL that `rewriteUrl` blocked. A layer's bad option has no `request`. */
export class InvalidRequestError extends Base("InvalidRequestError")<
  Explained & { readonly request?: Any | undefined }
> {}

/** A stated limit was passed. `limit` is its name, which is also the option that raises it where there is one. */
export class LimitError extends Base("LimitError")<OfRequest & { readonly limit: string; readonly max: number }> {}

/** An `"only-if-cached"` request found nothing stored. */
export class CacheMissError extends Base("CacheMissError")<OfRequest> {}

/** Cancelled by its tag, a predicate or its handle, or the queue closed. Interrupting the caller's own fiber stays an interruption. */
export class CancelledError extends Base("CancelledError")<OfRequest> {}

/** A download could not write its file, and whatever was at `path` is untouched. Or a batch could not use its journal. */
export class FileError extends Base("FileError")<OfRequest & { readonly path: string }> {}

/** An earlier run of a batch may have carried out this write, so it was not sent again. */
export class InDoubtError extends Base("InDoubtError")<OfRequest> {}

/** The errors for a bad status. Each has the response. */
export type StatusError = AuthFailureError | ClientError | ServerError

/** Every failure of a request, apart from those of its own parser. */
export type VolleyError =
  | TimeoutError
  | NoConnectionError
  | NetworkError
  | StatusError
  | ParseError
  | InvalidRequestError
  | LimitError
  | CacheMissError
  | CancelledError

/** Tells this library's errors from others, such as Effect 3's "ParseError" and Effect 4's "TimeoutError". */
export const isVolleyError = (value: unknown): value is VolleyError => Predicate.hasProperty(value, ErrorTypeId)
