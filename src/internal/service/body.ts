/** A response's body, read as it arrives. Its caller stays in the queue until the reading ends, so it can be cancelled. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Parser from "../../Parser.js"
import * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf } from "../caller/caller.js"
import { transportError } from "../caller/errors.js"
import type { Answer, BodyReader } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import { makeParser } from "../parse/parser.js"
import type { Core } from "../pipeline.js"
import { withPlan } from "../request/hop.js"
import { tooLarge } from "../stack/body.js"
import { failOnStatus, isSuccess, unknownCoding } from "./interpret.js"
import { admit, ask, delivered, dismiss, explained, prepareHere } from "./run.js"
import type { NextChunk, Service } from "./types.js"

const chunksOf = (reader: BodyReader): NextChunk =>
  // A reader rejects with nothing else.
  Effect.tryPromise({ try: () => reader.read(), catch: (error) => error as VolleyError })

/** A body that is already whole, as one chunk. It is copied, since the cache may hold the same bytes. */
const singleChunk = (bytes: Uint8Array): NextChunk => {
  const left = bytes.length === 0 ? [] : [new Uint8Array(bytes)]
  return Effect.sync(() => left.pop())
}

const chunksOfAnswer = ({ message, stream }: Answer): NextChunk =>
  stream === undefined ? singleChunk(message.body) : chunksOf(stream)

/** An error response with all of its body, for the status error and for `Parser.errorSchema`. */
const withWholeBody = (answer: Answer, caller: Caller, maxBodyBytes: number): Effect.Effect<Answer, VolleyError> =>
  Effect.gen(function* () {
    const nextChunk = chunksOfAnswer(answer)
    const chunks: Array<Uint8Array> = []
    let size = 0
    for (let chunk = yield* nextChunk; chunk !== undefined; chunk = yield* nextChunk) {
      size += chunk.length
      if (size > maxBodyBytes) return yield* transportError(tooLarge(maxBodyBytes), factsOf(caller))
      chunks.push(chunk)
    }
    return { ...answer, stream: undefined, message: { ...answer.message, body: Buffer.concat(chunks) } }
  })

/** The queue's `openBody`. Closing the scope gives up whatever has not been read. */
export const openBody = <E, R>(
  core: Core,
  request: Request.Request<unknown, E, R>
): Effect.Effect<NextChunk, E | VolleyError, R | Scope.Scope> =>
  Effect.gen(function* () {
    const hop = withPlan(yield* prepareHere(core, request, "stream"), { letsEventsIdle: true })
    const caller = yield* Effect.acquireRelease(
      Fx.withFiber<Caller>((fiber) => admit(core, hop, fiber)),
      (caller, exit) => {
        caller.body?.cancel()
        return dismiss(core, caller, exit, true)
      }
    )

    const start = Effect.gen(function* () {
      const answer = yield* ask(core, hop, caller)
      if (!isSuccess(answer, hop)) {
        return yield* failOnStatus(request, hop, yield* withWholeBody(answer, caller, hop.plan.maxBodyBytes))
      }
      const undecoded = unknownCoding(hop, answer)
      if (undecoded !== undefined) return yield* undecoded
      return chunksOfAnswer(answer)
    }).pipe(Fx.catchCause((cause) => Effect.failCause(explained(cause, caller))))

    // The consumer may take its time over the body, and the queue is idle meanwhile.
    return yield* Effect.acquireUseRelease(
      Effect.sync(core.work.begin),
      () => delivered(core, caller, start),
      () => Effect.sync(core.work.end)
    )
  })

/** Opens a body on any service. One of the user's own has no `openBody`, so its body comes whole, from `response`. */
export const openBodyOn = <E, R>(
  queue: Service,
  request: Request.Request<unknown, E, R>
): Effect.Effect<NextChunk, E | VolleyError, R | Scope.Scope> => {
  if (queue.openBody !== undefined) return queue.openBody(request)
  const parser = makeParser<Uint8Array, E, R>(Parser.bytes.parse, request.parser)
  const whole = queue.response(Request.withOptions({ ...request, parser }, {}))
  return Effect.map(whole, ({ value }) => singleChunk(value))
}

export const bodyStream = <E, R>(
  queue: Service,
  request: Request.Request<unknown, E, R>
): Stream.Stream<Uint8Array, E | VolleyError, R> => Fx.streamUnwrap(Effect.map(openBodyOn(queue, request), Fx.streamOf))
