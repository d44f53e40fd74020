/** Bounds the items that a batch has read and not yet handled, which is what bounds its memory. */
import type * as Request from "../../Request.js"
import { makeCondition } from "../concurrency/condition.js"

const MAX_ITEMS = 4096

/** Large request bodies make it fewer items, but never too few to keep the slots busy. */
const MAX_BODY_BYTES = 32 * 1024 * 1024
const MIN_ITEMS = 64

/** Reading goes on once this share of the room is free, so that the reader is not woken for each item. */
const REFILL_SHARE = 1 / 16

const bytesOf = ({ body }: Request.Any): number => (body?._tag === "Uint8Array" ? body.body.length : 0)

export const makeReadAhead = (maxPending: number) => {
  const maxItems = Math.min(MAX_ITEMS, maxPending)
  const room = makeCondition()
  let items = 0
  let bodyBytes = 0

  const isOver = (share: number): boolean =>
    items >= share * maxItems || (items >= MIN_ITEMS && bodyBytes >= share * MAX_BODY_BYTES)

  return {
    add: (request: Request.Any): void => {
      items++
      bodyBytes += bytesOf(request)
    },
    remove: (request: Request.Any): void => {
      items--
      bodyBytes -= bytesOf(request)
      room.notify()
    },
    isEmpty: (): boolean => items === 0,
    isFull: (): boolean => isOver(1),
    awaitRoom: room.until(() => !isOver(1 - REFILL_SHARE))
  }
}
