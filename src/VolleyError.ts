/** The ways a request can fail. No message or printed form shows a credential header, URL password or query value. */
import type * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { redactUrl } from "./internal/http/url.js"
import type * as Request from "./Request.js"
import type { RawResponse } from "./Response.js"

const TypeId = Symbol.for("effect-volley/VolleyError")

interface Explained {
  /** What went wrong and what to do about it. The message is this, behind the method and the URL. */
  readonly reason: string
  readonly cause?: unknown
}

interface OfRequest extends Explained {
  /** The request as its caller made it. */
  readonly request: Request.Any
}

interface OfResponse extends OfRequest {
  readonly response: RawResponse
}

interface Timed {
  /** Time spent on the wire before the failure. */
  readonly networkTime: Duration.Duration
}

type ErrorClass<Tag> = new <Facts>(
  facts: Facts & Partial<Timed>
) => Cause.YieldableError & { readonly _tag: Tag } & Readonly<Facts> & Timed

const Base = <Tag extends string>(tag: Tag): ErrorClass<Tag> =>
  class extends Data.TaggedError<string>(tag)<{ message: string; reason: string; networkTime: Duration.Duration }> {
    constructor({
      cause,
      networkTime = Duration.zero,
      reason,
      request,
      response,
      ...rest
    }: Partial<OfResponse & Timed>) {
      const message = request === undefined ? `${reason}` : `${request.method} ${redactUrl(request.url)}: ${reason}`
      super({ ...rest, message, reason: `${reason}`, networkTime })
      // Not enumerable, so that loggers and serialisers pass over the secrets in them.
      Object.defineProperties(this, { [TypeId]: {}, request: { value: request } })
      if (response !== undefined) Object.defineProperty(this, "response", { value: response })
      if (cause !== undefined) Object.defineProperty(this, "cause", { value: cause })
    }
    // A class cannot extend a type parameter, so the facts of each error are declared by this cast.
  } as unknown as ErrorClass<Tag>

/** No connection, or silence for longer than the attempt's timeout; or the deadline passed. */
export class TimeoutError extends Base("TimeoutError")<OfRequest> {}

/** The name did not resolve, the connection was refused or unreachable, or TLS failed. */
export class NoConnectionError extends Base("NoConnectionError")<OfRequest> {}

/** The exchange broke, the content encoding could not be undone, or a redirect looped or was refused. */
export class NetworkError extends Base("NetworkError")<OfRequest> {}

/** The origin answered 401 or 403, or the Authenticator could not get a token (`response` is then an empty 401). */
export class AuthFailureError extends Base("AuthFailureError")<OfResponse> {}

/** The origin answered with a 4xx other than 401 and 403. */
export class ClientError extends Base("ClientError")<OfResponse> {}

/** The origin answered with a 5xx, or with a status that makes no sense for the request. */
export class ServerError extends Base("ServerError")<OfResponse> {}

/** The parser refused the body. */
export class ParseError extends Base("ParseError")<OfResponse> {}

/** A bad URL, header or option, or a URL that `rewriteUrl` blocked. A layer's bad option has no `request`. */
export class InvalidRequestError extends Base("InvalidRequestError")<
  Explained & { readonly request?: Request.Any | undefined }
> {}

/** A stated limit was passed. `limit` is its name, which is also the option that raises it where there is one. */
export class LimitError extends Base("LimitError")<OfRequest & { readonly limit: string; readonly max: number }> {}

/** An `"only-if-cached"` request found nothing stored. */
export class CacheMissError extends Base("CacheMissError")<OfRequest> {}

/** Cancelled by tag, by filter or by shutdown. Interrupting the caller's own fiber stays an interruption. */
export class CancelledError extends Base("CancelledError")<OfRequest> {}

/** A download could not write its file. Whatever was at `path` before is untouched. */
export class FileError extends Base("FileError")<OfRequest & { readonly path: string }> {}

/** The errors that stand for a status, and carry the response. */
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

/** Tells this library's errors from others, such as Schema's, whose tag is also "ParseError". */
export const isVolleyError = (value: unknown): value is VolleyError => Predicate.hasProperty(value, TypeId)
