/** A body's way into a file, through any breaks. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import { hash } from "node:crypto"
import { resolve } from "node:path"
import { fileURLToPath } from "node:url"
import type * as Request from "../../../Request.js"
import type { Response } from "../../../Response.js"
import { isTransient } from "../../../RetryPolicy.js"
import { FileError, InvalidRequestError, isVolleyError, NetworkError, type VolleyError } from "../../../VolleyError.js"
import { type Answer, toResponse } from "../../description/answer.js"
import { show } from "../../description/check.js"
import { knownNames } from "../../description/unknownOptions.js"
import { existingFile } from "./destination.js"
import { makePartFile, type PartFile } from "./partFile.js"
import { continues, rangeHeaders, type Version, versionOf } from "./resume.js"
import * as Fx from "../../effect/index.js"
import { type Fields, without } from "../../http/message.js"
import { type Piece, pieceOf } from "../../http/range.js"
import { isConditional } from "../../http/reuse.js"
import type { Core } from "../../pipeline.js"
import { type Caller, factsOf } from "../../caller/caller.js"
import { unlessAborted, wait } from "../../caller/cancel.js"
import { needingNothing } from "../../caller/userCode.js"
import { firstRetryState, nextRetryState } from "../../flight/retryState.js"
import { type Hop, makeHop } from "../../request/hop.js"
import { messageOf } from "../../description/messageOf.js"
import { mayResend } from "../../request/resend.js"
import { addCallerHeaders } from "../../stages/callerHeaders.js"
import type { AnyFiber } from "../../telemetry/telemetry.js"
import { failOnStatus } from "../interpret.js"
import { ask, delivered, prepareHere, withCaller } from "../run.js"
import type { Downloaded, DownloadOptions } from "../types.js"

interface Transfer<E, R, E2, R2> extends DownloadOptions<E2, R2> {
  readonly core: Core
  readonly request: Request.Request<unknown, E, R>
  readonly hop: Hop
  readonly caller: Caller
  readonly file: PartFile
  readonly onDisk: <A>(operation: () => Promise<A>) => Effect.Effect<A, FileError>
}

const known = knownNames<DownloadOptions>("a download", { onProgress: 1, keepPartial: 1 })

const unknownPiece: Piece = { first: 0, end: undefined, size: undefined }

const withHeaders = ({ plan, target, url }: Hop, headers: Fields | undefined): Hop =>
  makeHop(plan, { ...target, headers: { ...headers, ...target.headers } }, url)

/** Undoes `withHeaders`, for a hop that a redirect has carried them to. */
const withoutHeaders = ({ plan, target, url }: Hop, headers: Fields = {}): Hop =>
  makeHop(plan, { ...target, headers: without(target.headers, (name) => name in headers) }, url)

/** `onProgress` is user code, which runs while the download holds its slot. */
const reportProgress = <E, R, E2, R2>(
  { caller, core, file, onProgress }: Transfer<E, R, E2, R2>,
  totalBytes: number | undefined
): Effect.Effect<unknown, E2 | VolleyError, R2> => {
  if (onProgress === undefined) return Effect.void
  const code = (): Effect.Effect<unknown, E2> => {
    const result = onProgress({ receivedBytes: file.size(), totalBytes })
    return Effect.isEffect(result) ? needingNothing(result) : Effect.void
  }
  return wait<unknown, E2>(caller, (resume) => core.userCode.start(caller.context, { slot: caller.slot }, code, resume))
}

/** Writes a body, one chunk at a time so that the disk sets the pace. Gives the error if it broke off. */
const copy = <E, R, E2, R2>(transfer: Transfer<E, R, E2, R2>, { message, stream }: Answer, totalBytes?: number) =>
  Effect.gen(function* () {
    const { file, onDisk } = transfer
    // A reader rejects with nothing else.
    const read = Effect.tryPromise({ try: async () => stream?.read(), catch: (error) => error as VolleyError })
    for (let chunk: Uint8Array | undefined = message.body; chunk !== undefined;) {
      const bytes = chunk
      yield* onDisk(() => file.append(bytes))
      yield* reportProgress(transfer, totalBytes)
      const next = yield* Effect.match(read, { onFailure: identity, onSuccess: identity })
      if (isVolleyError(next)) return next
      chunk = next
    }
    return undefined
  })

/** Asks until the file is whole, or the caller's own condition gets a 304. `version` is that of the bytes which it already holds. */
const fetchWhole = <E, R, E2, R2>(transfer: Transfer<E, R, E2, R2>, version: Version | undefined) =>
  Effect.gen(function* () {
    const { caller, core, file, onDisk, request } = transfer
    let { hop } = transfer
    const { rules } = hop.plan
    // A caller who asks for a range of its own gets what comes.
    const isAsIs = hop.headers.range !== undefined || hop.method === "HEAD"
    const broken = (reason: string) => new NetworkError({ ...factsOf(caller), reason })
    let retryState = firstRetryState(rules)
    let furthest = file.size()
    let start: Answer | undefined
    for (;;) {
      const range = rangeHeaders(version, file.size())
      const answer = yield* ask(core, withHeaders(hop, range), caller)
      // The first hop may give out a new signed URL each time, so it is the one to ask again, unless it is a write.
      if (!mayResend(hop, "in doubt")) hop = withoutHeaders(caller.lastHop ?? hop, range)
      const { status } = answer.message
      if (status === 304 && isConditional(hop.headers)) return answer
      const isError = answer.refusal !== undefined || (status >= 300 && !(range && status === 416))
      if (isError) return yield* failOnStatus(request, hop, answer)
      file.noteRanges(status === 206 || answer.message.headers["accept-ranges"] === "bytes")
      const piece = status === 416 ? undefined : isAsIs ? unknownPiece : pieceOf(answer.message)
      if (piece && range && version && continues(version, file.size(), answer, piece)) {
        version = { ...version, totalBytes: version.totalBytes ?? piece.size }
      } else if (piece?.first === 0) {
        start = answer
        version = isAsIs || hop.method !== "GET" ? undefined : versionOf(answer, piece)
        yield* onDisk(() => file.restart(version))
      } else {
        answer.stream?.cancel()
        version = undefined
        if (range && mayResend(hop, "in doubt")) continue
        return yield* broken("the response is not the start of the file; see its Content-Range")
      }

      const totalBytes = version?.totalBytes ?? piece.size
      let error = yield* copy(transfer, answer, totalBytes)
      const size = file.size()
      if (error === undefined && size !== (piece.end ?? size)) {
        // Nothing tells which of its bytes are the wrong ones.
        version = undefined
        error = broken(`the body ends at byte ${size}, and not at ${piece.end} as its headers say`)
      }
      if (error === undefined && size === (totalBytes ?? size)) {
        return {
          ...answer,
          message: start?.message ?? { ...answer.message, status: 200, headers: version?.headers ?? {} }
        }
      }

      // Only what brings the file no further uses up the retries. An origin may also cap the size of a piece.
      yield* onDisk(file.close)
      const isFurther = size > furthest && version !== undefined
      furthest = Math.max(furthest, size)
      if (isFurther && error === undefined) continue
      error ??= broken(`only ${size} of ${totalBytes} bytes came`)
      if (!mayResend(hop, "in doubt") || caller.aborted) return yield* error
      const policy = nextRetryState(rules, isFurther ? firstRetryState(rules) : retryState, { error }, core.timers)
      const next = yield* unlessAborted(caller, policy)
      if (next === undefined) return yield* error
      retryState = next
      core.settings.metrics.countRetry()
      caller.attempts++
      yield* unlessAborted(caller, core.timers.sleep(next.pauseMillis))
    }
  })

/** Whether a download that ended this way leaves its part for a later one. */
const keepsPart = (exit: Exit.Exit<unknown, unknown>, file: PartFile, keepPartial: boolean): boolean => {
  if (Exit.isSuccess(exit)) return false
  if (Fx.isInterruptedOnly(exit.cause)) return keepPartial
  const error = Cause.squash(exit.cause)
  if (!isVolleyError(error)) return false
  if (error._tag === "CancelledError") return keepPartial
  // The network gave out, and not the request or the disk.
  return isTransient(error) && (keepPartial || file.servesRanges())
}

const pathOf = (destination: string | URL): string | undefined => {
  if (destination instanceof URL) return destination.protocol === "file:" ? fileURLToPath(destination) : undefined
  return typeof destination === "string" && destination !== "" ? resolve(destination) : undefined
}

export const download = <E, R, E2, R2>(
  core: Core,
  request: Request.Request<unknown, E, R>,
  destination: string | URL,
  options: DownloadOptions<E2, R2> = {}
): Effect.Effect<Response<Downloaded>, E | E2 | VolleyError | FileError, R | R2> =>
  Effect.gen(function* () {
    known.note(options)
    const { keepPartial = false, onProgress } = options
    const given = yield* prepareHere(core, request, "download")
    const facts = { request, baseUrl: core.settings.baseUrl }
    const path = pathOf(destination)
    if (path === undefined) {
      return yield* new InvalidRequestError({
        ...facts,
        reason: `the path must name a file, but is ${show(destination)}`
      })
    }
    if (typeof keepPartial !== "boolean") {
      const reason = `keepPartial must be true or false, but is ${show(keepPartial)}`
      return yield* new InvalidRequestError({ ...facts, reason })
    }
    const onDisk = <A>(operation: () => Promise<A>) =>
      Effect.uninterruptible(
        Effect.tryPromise({
          try: operation,
          catch: (cause) =>
            new FileError({ ...facts, path, cause, reason: `cannot write ${path} (${messageOf(cause)})` })
        })
      )

    const saveThrough = (file: PartFile, hop: Hop, caller: Caller) =>
      Effect.gen(function* () {
        const version = yield* onDisk(file.resume)
        const answer = yield* fetchWhole({ core, request, hop, caller, file, onDisk, onProgress }, version)
        if (caller.aborted) return yield* caller.aborted
        const isCurrent = answer.message.status === 304
        const bytes = yield* onDisk(isCurrent ? async () => (await existingFile(path))?.size ?? 0 : file.commit)
        return toResponse({ path, bytes }, answer)
      })

    const save = (caller: Caller) =>
      Effect.gen(function* () {
        // Whose partial file it is depends on these headers.
        const own = yield* addCallerHeaders(core, given, caller)
        // A range counts bytes on the wire, so only an uncompressed body can be resumed.
        const hop = withHeaders({ ...own, plan: { ...own.plan, savedAs: path } }, { "accept-encoding": "identity" })
        const { href, headers, key, method } = hop
        const digest = hash("sha256", [method, href, key.partition, headers.range, headers.accept].join())
        return yield* Effect.acquireUseRelease(
          onDisk(() => makePartFile(path, digest)),
          (file) => saveThrough(file, hop, caller),
          (file, exit) => Effect.promise(() => file.release(keepsPart(exit, file, keepPartial)))
        )
      })
    const fiber = yield* Fx.withFiber<AnyFiber>(Effect.succeed)
    return yield* withCaller(core, given, fiber, (caller) => delivered(core, caller, save(caller)))
  })
