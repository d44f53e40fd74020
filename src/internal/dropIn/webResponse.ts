/**
 * Makes the host's own Response, on public API alone. A prototype in between adds what the constructor cannot set, and
 * a short cut for text that has already arrived.
 */

/** What `new Response` does not take. That includes a status over 599. */
export interface Facts {
  readonly url: string
  readonly redirected: boolean
  readonly status: number
}

interface State extends Facts {
  /** The body, if it came whole. */
  readonly whole: Uint8Array | undefined
}

// Not a private field, which a Proxy around the response could not reach.
const STATE = Symbol("state")

type Fetched = Response & { readonly [STATE]: State }

const utf8 = new TextDecoder()

/** It copies the bytes only if somebody reads it. */
const streamOf = (bytes: Uint8Array): ReadableStream<Uint8Array> =>
  new ReadableStream({
    type: "bytes",
    pull: (controller) => {
      // A byte stream takes the buffer away from whoever else has a view of it.
      if (bytes.length > 0) controller.enqueue(new Uint8Array(bytes))
      controller.close()
      controller.byobRequest?.respond(0)
    }
  })

/**
 * The text of a whole body that nobody has touched. On Node 24 a response that is read this way costs a third as much
 * as one that is read through its stream.
 */
const takeText = ({ body, bodyUsed, [STATE]: { whole } }: Fetched): string | undefined => {
  if (whole === undefined || body === null || body.locked || bodyUsed) return undefined
  // This leaves the stream locked and used, as reading it would.
  void body.getReader().cancel()
  return utf8.decode(whole)
}

const membersOver = (host: Response): Partial<Response> & ThisType<Fetched> => ({
  get type() {
    return "basic" as const
  },
  get url() {
    return this[STATE].url
  },
  get redirected() {
    return this[STATE].redirected
  },
  get status() {
    return this[STATE].status
  },
  clone() {
    return withState(host.clone.call(this), this[STATE])
  },
  async text() {
    return takeText(this) ?? (await host.text.call(this))
  },
  async json() {
    const text = takeText(this)
    return text === undefined ? await host.json.call(this) : (JSON.parse(text) as unknown)
  }
})

/** By the prototype of the global Response, which a polyfill may replace. */
const prototypes = new WeakMap<object, object>()

const withState = (response: Response, state: State): Response => {
  // The prototype has the members of a Response.
  const host = Object.getPrototypeOf(response) as Response
  let prototype = prototypes.get(host)
  if (prototype === undefined) {
    prototype = Object.create(host, Object.getOwnPropertyDescriptors(membersOver(host))) as object
    prototypes.set(host, prototype)
  }
  Object.setPrototypeOf(response, prototype)
  return Object.assign(response, { [STATE]: state })
}

/** A Response without headers. The bytes of a whole body may be shared, and are never handed out. */
export const makeResponse = (
  body: Uint8Array | ReadableStream<Uint8Array> | null,
  statusText: string,
  { redirected, status, url }: Facts
): Response => {
  const isWhole = body instanceof Uint8Array
  const head = { status: Math.min(status, 599), statusText: statusText.replace(/[^\t\x20-\x7e\x80-\xff]/g, "?") }
  const response = new Response(isWhole ? streamOf(body) : body, head)
  return withState(response, { url, redirected, status, whole: isWhole ? body : undefined })
}
