/** The transport behind undici's Dispatcher interface, for programs that bring a client of their own. */
import { clearTimeout, setTimeout } from "../host/realTimers.js"
import { toWireRequest } from "./dispatchOptions.js"
import type { Transport } from "./transport.js"
import { type Dispatcher, undici } from "./undici.js"
import type { Control, Lines } from "./wire.js"

type Handler = Dispatcher.DispatchHandler
type Headers = Parameters<NonNullable<Handler["onResponseEnd"]>>[1]

const rawOf = (lines: Headers): Array<Buffer> =>
  Object.entries(lines).flatMap(([name, value = []]) =>
    [value].flat().flatMap((it) => [Buffer.from(name, "latin1"), Buffer.from(it, "latin1")])
  )

/** undici has two sets of callbacks, and its own `request` and `fetch` use the older one. */
const modernised = (old: Handler): Handler => ({
  onRequestStart: (flow) =>
    old.onConnect?.((reason) => flow.abort(reason ?? new (undici().errors.RequestAbortedError)())),
  onResponseStart: (flow, status, headers, text = "") => {
    old.onResponseStarted?.()
    if (old.onHeaders?.(status, rawOf(headers), () => flow.resume(), text) === false) flow.pause()
  },
  onResponseData: (flow, chunk) => old.onData?.(chunk) === false && flow.pause(),
  // The trailers are Buffers at run time, whatever the type says.
  onResponseEnd: (_, trailers) => old.onComplete?.(rawOf(trailers) as never),
  onResponseError: (_, error) => old.onError?.(error)
})

/** Carries one exchange, and calls `onOver` once at its end. */
const carry = (transport: Transport, options: Dispatcher.DispatchOptions, handler: Handler, onOver: () => void) => {
  let control: Control | undefined
  let timer: NodeJS.Timeout | undefined
  let over = false
  /** True the first time. */
  const finish = () => {
    if (over) return false
    over = true
    clearTimeout(timer)
    onOver()
    return true
  }
  const flow = {
    aborted: false,
    paused: false,
    reason: null as Error | null,
    // The fetch of undici 8 and Node 26 reads these, and not the parsed ones.
    rawHeaders: null as Array<Buffer> | null,
    rawTrailers: null as Array<Buffer> | null,
    pause: () => {
      flow.paused = true
    },
    resume: () => {
      flow.paused = false
      control?.resume()
    },
    abort: (reason: Error) => {
      if (!finish()) return
      Object.assign(flow, { aborted: true, reason })
      control?.abort()
      handler.onResponseError?.(flow, reason)
    }
  }
  const allow = (millis: number | null | undefined, Late: new () => Error) => {
    clearTimeout(timer)
    if (millis) timer = setTimeout(() => (flow.paused ? timer?.refresh() : flow.abort(new Late())), millis).unref()
  }
  const guarded = (step: () => unknown) => {
    try {
      if (!over) step()
    } catch (error) {
      flow.abort(error as Error)
    }
  }
  // The lists are the listener's own, so they need not stay read-only.
  const writable = (lines: Lines) => lines as Headers

  guarded(() => handler.onRequestStart?.(flow, undefined))
  guarded(() => {
    allow(options.headersTimeout, undici().errors.HeadersTimeoutError)
    control = transport.send(toWireRequest(options), {
      onInterim: () => timer?.refresh(),
      onHead: (status, headers, text) => {
        allow(options.bodyTimeout, undici().errors.BodyTimeoutError)
        flow.rawHeaders = rawOf(writable(headers))
        guarded(() => handler.onResponseStart?.(flow, status, writable(headers), text))
      },
      onData: (chunk) => {
        timer?.refresh()
        guarded(() => handler.onResponseData?.(flow, Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)))
        return !flow.paused
      },
      onEnd: (trailers) => {
        flow.rawTrailers = rawOf(writable(trailers))
        guarded(() => handler.onResponseEnd?.(flow, writable(trailers)))
        finish()
      },
      onError: (error) => finish() && handler.onResponseError?.(flow, error as Error)
    })
  })
}

/** An upgraded socket belongs to its caller, so it comes from no pool. */
const upgrade = (transport: Transport, options: Dispatcher.DispatchOptions, handler: Handler): void => {
  const { origin } = new URL(String(options.origin))
  const client = new (undici().Client)(origin, {
    connect: (_, done) =>
      void transport.connect(origin).then(
        (socket) => done(null, socket),
        (error: Error) => done(error, null)
      )
  })
  client.dispatch(options, handler)
  client.close(() => {})
}

export const asDispatcher = (transport: Transport): Dispatcher => {
  const underWay = new Set<Promise<void>>()
  const dispatch = (options: Dispatcher.DispatchOptions, handler: Handler): boolean => {
    if (options.upgrade || options.method === "CONNECT") upgrade(transport, options, handler)
    else {
      const modern = handler.onRequestStart ? handler : modernised(handler)
      const exchange = new Promise<void>((onOver) => carry(transport, options, modern, onOver))
      underWay.add(exchange)
      void exchange.then(() => underWay.delete(exchange))
    }
    return true
  }
  /** Both take an optional callback in last place. */
  const ending =
    (end: (error: unknown) => Promise<unknown>) =>
    (...args: Array<unknown>) =>
      end(args[0]).then(() => args.find((it): it is () => void => typeof it === "function")?.())
  return Object.assign(new (undici().Dispatcher)(), {
    dispatch,
    close: ending(() => Promise.all(underWay).then(() => transport.destroy())),
    destroy: ending((error) => Promise.resolve(transport.destroy(error instanceof Error ? error : undefined)))
  })
}
