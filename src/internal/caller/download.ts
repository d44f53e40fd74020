import * as Effect from "effect/Effect"
import { resolve } from "node:path"
import { fileURLToPath } from "node:url"
import type * as Request from "../../Request.js"
import type { Downloaded, DownloadOptions } from "../../RequestQueue.js"
import type { Response } from "../../Response.js"
import { FileError, InvalidRequestError, NetworkError, type VolleyError } from "../../VolleyError.js"
import { type Answer, toResponse } from "../answer.js"
import { show } from "../check.js"
import { ifRangeValidator, type Piece, pieceOf } from "../http/range.js"
import { messageOf } from "../messageOf.js"
import type { Call } from "../queue/call.js"
import { Retries } from "../queue/retry.js"
import { Hop } from "../request/hop.js"
import * as metrics from "../telemetry/metrics.js"
import type { AnyFiber } from "../telemetry/telemetry.js"
import type { Desk } from "./desk.js"
import { failOnStatus } from "./interpret.js"
import { PartFile } from "./partFile.js"

const currentFiber = Effect.withFiberRuntime<AnyFiber>(Effect.succeed)

const unknownPiece: Piece = { first: 0, end: undefined, size: undefined }

const onDisk = <A>(request: Request.Any, path: string, operation: () => Promise<A>): Effect.Effect<A, FileError> =>
  Effect.uninterruptible(
    Effect.tryPromise({
      try: operation,
      catch: (cause) => new FileError({ request, path, cause, reason: `cannot write ${path} (${messageOf(cause)})` })
    })
  )

/** One download's way into its temporary file, through any breaks. */
class Transfer<E, R, E2, R2> {
  private retries: Retries
  /** The response that the bytes so far belong to. */
  private whole: Answer | undefined
  private totalBytes: number | undefined
  private furthest = 0

  constructor(
    private readonly desk: Desk,
    private readonly call: Call,
    private readonly first: Hop,
    private readonly request: Request.Request<unknown, E, R>,
    private readonly path: string,
    private readonly file: PartFile,
    private readonly options: DownloadOptions<E2, R2>
  ) {
    this.retries = new Retries(first.plan.rules)
  }

  run(): Effect.Effect<Answer, E | E2 | VolleyError | FileError, R | R2> {
    return Effect.gen(this, function* () {
      for (;;) {
        const range = this.rangeHeaders()
        const hop = this.first.withHeaders({ ...this.first.target.headers, ...range })
        this.call.visited = undefined
        this.call.reauthenticated = false
        const answer = yield* this.desk.ask(this.call, hop)
        const { status } = answer.message
        const piece = this.isPartial || this.first.method === "HEAD" ? unknownPiece : pieceOf(answer.message)
        const resumes = range !== undefined && piece !== undefined && this.continues(answer, piece)
        if (status >= 300 && !(range !== undefined && status === 416)) return yield* failOnStatus(this.request, answer)
        if (status === 416 || piece === undefined || (!resumes && piece.first > 0)) {
          answer.stream?.cancel()
          this.whole = undefined
          if (range !== undefined) continue
          return yield* this.broken("the response is not the start of the file; see its Content-Range")
        }
        if (!resumes) yield* this.restart(answer, piece)
        const broken = yield* this.copy(answer, piece)
        if (broken === undefined && this.file.size === (this.totalBytes ?? this.file.size)) {
          return { ...answer, message: (this.whole ?? answer).message }
        }
        // An origin may cap the size of a piece.
        if (broken === undefined && this.rangeHeaders() !== undefined && this.file.size > this.furthest) {
          this.furthest = this.file.size
          continue
        }
        yield* this.pause(broken ?? this.broken(`only ${this.file.size} of ${this.totalBytes} bytes came`))
      }
    })
  }

  /** RFC 9110 §13.1.5: asks for the rest, provided that the file is still the same. */
  private rangeHeaders() {
    const { message, decoded } = this.whole ?? {}
    const validator = message !== undefined && !decoded ? ifRangeValidator(message.headers) : undefined
    if (validator === undefined || this.file.size === 0 || this.first.method !== "GET" || this.isPartial)
      return undefined
    return { range: `bytes=${this.file.size}-`, "if-range": validator }
  }

  /** The caller asked for a range of its own, and gets what comes. */
  private get isPartial(): boolean {
    return this.first.headers.range !== undefined
  }

  private broken(reason: string): NetworkError {
    return new NetworkError({ ...this.call.facts, reason })
  }

  /** Some servers honour Range but ignore If-Range. */
  private continues({ decoded, message: { headers } }: Answer, { first, size }: Piece): boolean {
    const same = (name: string) => headers[name] === undefined || headers[name] === this.whole?.message.headers[name]
    const sameSize = size === undefined ? this.totalBytes !== undefined : size === (this.totalBytes ??= size)
    return first === this.file.size && !decoded && sameSize && same("etag") && same("last-modified")
  }

  private restart(answer: Answer, { size }: Piece) {
    this.whole = answer
    this.totalBytes = size
    return this.file.size === 0 ? Effect.void : onDisk(this.request, this.path, () => this.file.restart())
  }

  /** Writes a body, one chunk at a time so that the disk sets the pace. Gives the error if it broke off. */
  private copy({ message, stream }: Answer, { end }: Piece) {
    const { file } = this
    // A reader rejects with nothing else.
    const read = Effect.tryPromise({ try: async () => stream?.read(), catch: (error) => error as VolleyError })
    return Effect.gen(this, function* () {
      for (let chunk: Uint8Array | undefined = message.body; chunk !== undefined;) {
        const bytes = chunk
        yield* onDisk(this.request, this.path, () => file.append(bytes))
        const progress = this.options.onProgress?.({ receivedBytes: file.size, totalBytes: this.totalBytes })
        if (Effect.isEffect(progress)) yield* progress
        const next = yield* Effect.either(read)
        if (next._tag === "Left") return next.left
        chunk = next.right
      }
      if (file.size === (end ?? file.size)) return undefined
      // Nothing tells which of its bytes are the wrong ones.
      this.whole = undefined
      return this.broken(`the body ends at byte ${file.size}, and not at ${end} as its headers say`)
    })
  }

  private pause(error: VolleyError) {
    const { plan, mayResend } = this.first
    // Only breaks that bring the file no further use up the retries.
    if (this.file.size > this.furthest && this.rangeHeaders() !== undefined) this.retries = new Retries(plan.rules)
    this.furthest = Math.max(this.furthest, this.file.size)
    if (!mayResend || this.call.aborted !== undefined) return Effect.fail(error)
    return Effect.flatMap(this.retries.next(error, this.desk.parts.timers.now()), (millis) => {
      if (millis === undefined) return Effect.fail(error)
      metrics.countRetry()
      this.call.attempts++
      return Effect.sleep(millis)
    })
  }
}

export const download = <E, R, E2, R2>(
  desk: Desk,
  request: Request.Request<unknown, E, R>,
  destination: string | URL,
  options: DownloadOptions<E2, R2> = {}
): Effect.Effect<Response<Downloaded>, E | E2 | VolleyError | FileError, R | R2> =>
  Effect.gen(function* () {
    const given = desk.prepare(request, "download")
    if (!(given instanceof Hop)) return yield* given
    if (
      destination instanceof URL ? destination.protocol !== "file:" : typeof destination !== "string" || !destination
    ) {
      return yield* new InvalidRequestError({
        request,
        reason: `the path must name a file, but is ${show(destination)}`
      })
    }
    const path = destination instanceof URL ? fileURLToPath(destination) : resolve(destination)
    // A range counts bytes on the wire, so only an uncompressed body can be resumed.
    const hop = given.savedAs(path).withHeaders({ "accept-encoding": "identity", ...given.target.headers })

    const save = (call: Call) =>
      Effect.acquireUseRelease(
        onDisk(request, path, () => PartFile.create(path)),
        (file) =>
          call.unlessAborted(new Transfer(desk, call, hop, request, path, file, options).run()).pipe(
            Effect.tap(() => onDisk(request, path, () => file.commit())),
            Effect.map((answer) => toResponse({ path, bytes: file.size }, answer))
          ),
        (file) => Effect.promise(() => file.discard())
      )
    return yield* desk.within(yield* currentFiber, hop, (call) => desk.delivered(call, save(call)))
  })
