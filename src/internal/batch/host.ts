/** What a batch needs of its queue besides `response`. */
import type * as Effect from "effect/Effect"
import type * as Request from "../../Request.js"
import type { Guest, Party, Seats } from "../dispatch/waitingRoom.js"
import type { Core } from "../pipeline.js"
import { keyOf } from "../rateLimit/key.js"
import { planOf } from "../request/plan.js"
import type { Settings } from "../request/settings.js"
import { firstTarget } from "../request/target.js"

/** The most items that a batch has started and not handed to a callback, unless the user has named more slots. */
const MAX_STARTED = 256

const MIN_UNSENT_IN_LINE = 32
const MAX_UNSENT_IN_LINE = 2048

/** The queue's waiting room. */
export interface Room {
  readonly seat: (party: Omit<Party, "maxUnsent">) => Seats
  /** Undefined for a request that cannot be sent, which has nothing to wait for. */
  readonly placeOf: (request: Request.Any) => Pick<Guest, "key" | "urgency"> | undefined
}

/**
 * Counts the items that all of a queue's batches have started. They may have half of `maxPending`. A further quarter is
 * a reserve, for probes and for a batch that finds that half taken by others.
 */
const makeShare = (maxPending: number, batches: ReadonlySet<unknown>) => {
  const usual = Math.floor(maxPending / 2)
  let started = 0
  const hasReserve = (): boolean => started < (3 * maxPending) / 4

  return {
    count: (change: number): void => {
      started += change
    },
    hasReserve,
    /** For a batch that has started so many itself. */
    hasRoomFor: (own: number): boolean =>
      own === 0 || started < usual || (own < usual / Math.max(1, batches.size) && hasReserve())
  }
}

type Share = ReturnType<typeof makeShare>

export interface BatchHost {
  /** For the messages of errors. It is a function so that printing a queue shows no key in its query. */
  readonly baseUrl: () => URL | undefined
  readonly graceMillis: number
  readonly maxStarted: number
  readonly room: Room | undefined
  readonly share: Share
  /** What stops each batch that is running. The queue runs these first when it closes. */
  readonly running: Set<Effect.Effect<void>>
  /** The same for batches inside an item. They come second, since that item may have a write to see through. */
  readonly nested: Set<Effect.Effect<void>>
  readonly isClosed: () => boolean
}

const placeOf = (request: Request.Any, settings: Settings): ReturnType<Room["placeOf"]> => {
  try {
    const plan = planOf(request, "whole", false, settings, undefined)
    const target = firstTarget(request, plan.settings)
    return { key: keyOf({ plan, target, url: target.url, origin: target.url.origin }), urgency: plan.urgency }
  } catch {
    // Sending it fails in the same way, and that is reported.
    return undefined
  }
}

export const makeBatchHost = ({ callers, dispatchers, settings }: Core): BatchHost => {
  const { concurrency, maxPending, perOrigin } = settings
  const slots = Math.min(concurrency.limit, perOrigin.concurrency.limit)
  const maxUnsent = Math.min(Math.max(slots, MIN_UNSENT_IN_LINE), MAX_UNSENT_IN_LINE)
  const running: BatchHost["running"] = new Set()
  return {
    baseUrl: () => settings.baseUrl,
    graceMillis: settings.shutdownGraceMillis,
    maxStarted: Math.max(MAX_STARTED, 2 * (concurrency.isStrict ? concurrency.limit : slots)),
    room: {
      seat: (party) => dispatchers.seat({ ...party, maxUnsent }),
      placeOf: (request) => placeOf(request, settings)
    },
    share: makeShare(maxPending, running),
    running,
    nested: new Set(),
    isClosed: callers.isClosed
  }
}

/** For a RequestQueue service of the user's own, of which nothing is known. */
export const unknownHost = (): BatchHost => ({
  baseUrl: () => undefined,
  graceMillis: 5000,
  maxStarted: MIN_UNSENT_IN_LINE,
  room: undefined,
  share: makeShare(Infinity, new Set()),
  running: new Set(),
  nested: new Set(),
  isClosed: () => false
})
