import type { Entry } from "../cache/store.js"
import { isComparable } from "../request/payload.js"
import type { Work } from "../runtime/work.js"
import * as metrics from "../telemetry/metrics.js"
import type { Call } from "./call.js"
import { type Airport, Flight } from "./flight.js"
import { hasSucceeded, type Result } from "./result.js"

/** Merges equal calls into flights, and hands each flight's result to its calls. */
export class Flights {
  private readonly joinable = new Map<string, Flight>()
  private readonly refreshes = new Set<Flight>()
  private readonly airport: Airport
  private closing = false

  constructor(
    services: Omit<Airport, "onEnd" | "closing">,
    private readonly work: Work,
    private readonly onResult: (call: Call, result: Result, entry: Entry | undefined) => void
  ) {
    this.airport = { ...services, closing: () => this.closing, onEnd: (flight, result) => this.end(flight, result) }
  }

  /** Puts a call on the flight that asks the same thing, or on a new one. */
  board(call: Call, entry: Entry | undefined, merges = call.hop.merges): void {
    this.find(call, entry, merges, (flight) => {
      if (flight.calls.size > 0 || flight.refreshFor !== undefined) {
        metrics.countMerge()
        this.airport.telemetry.of(call)?.mark({ _tag: "Merged" })
      }
      flight.join(call)
    })
  }

  /** Refreshes what a call was served, behind its back. Refreshes always merge, since nobody sees their response. */
  refresh(call: Call, entry: Entry | undefined): void {
    this.find(call, entry, isComparable(call.hop.target.payload), (flight) => {
      flight.refresh(call)
      this.refreshes.add(flight)
    })
  }

  /** Stops retrying. With `all`, or if they could only wait, the remaining refreshes are given up. */
  close(all: boolean): void {
    this.closing = true
    for (const flight of new Set([...this.refreshes, ...this.joinable.values()])) {
      if (all || !flight.underWay) flight.end(undefined)
    }
  }

  private find(call: Call, entry: Entry | undefined, merges: boolean, use: (flight: Flight) => void): void {
    const { hop } = call
    const mergeKey = merges ? hop.mergeKey() : undefined
    const found = mergeKey === undefined ? undefined : this.joinable.get(mergeKey)
    if (found?.joinable === true) return use(found)
    // Even a flight that stores nothing needs a slot, to learn that a write has outdated it.
    const slot = hop.usesCache || merges ? this.airport.shelf.slots.acquire(hop.key) : undefined
    if (slot !== undefined && hop.usesCache) slot.entry = entry
    const flight = new Flight(this.airport, call, slot, mergeKey)
    if (mergeKey !== undefined) this.joinable.set(mergeKey, flight)
    this.work.begin()
    use(flight)
    flight.start()
  }

  private end(flight: Flight, result: Result | undefined): void {
    const { calls, mergeKey, refreshFor, slot } = flight
    if (mergeKey !== undefined && this.joinable.get(mergeKey) === flight) this.joinable.delete(mergeKey)
    if (refreshFor !== undefined) {
      this.refreshes.delete(flight)
      this.airport.telemetry.of(refreshFor)?.mark({ _tag: "Refreshed", succeeded: hasSucceeded(result) })
    }
    for (const call of calls) call.place = undefined
    let first = true
    for (const call of calls) {
      if (result === undefined || call.aborted !== undefined) continue
      if (!first && result._tag === "Response" && !result.shareable) this.board(call, slot?.entry, false)
      else {
        call.attempts += call.attempts > 0 && flight.attempts > 0 ? flight.attempts - 1 : flight.attempts
        call.networkMillis += flight.networkMillis
        this.onResult(call, result, slot?.entry)
      }
      first = false
    }
    if (slot !== undefined) this.airport.shelf.slots.release(slot)
    this.work.end()
  }
}
