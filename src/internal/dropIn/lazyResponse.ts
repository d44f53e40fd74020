/**
 * A Response for a body that is already whole. A web stream takes longer to make and read than the rest of a request, so
 * the host's own Response is made only for what needs one.
 */

/** What can be told without the host's Response, and how to make that. */
export interface Outline {
  readonly status: number
  readonly url: string
  readonly redirected: boolean
  readonly body: Uint8Array
  readonly headers: () => Array<[string, string]>
  readonly make: (headers: Headers | Array<[string, string]>) => Response
}

interface State {
  readonly outline: Outline
  headers: Headers | undefined
  real: Response | undefined
  isRead: boolean
}

// Not a private field, which a Proxy around the response could not reach.
const STATE = Symbol("state")

interface Lazy {
  [STATE]: State
}

const realOf = ({ [STATE]: state }: Lazy): Response => {
  if (state.real !== undefined) return state.real
  state.real = state.outline.make(state.headers ?? state.outline.headers())
  if (state.isRead) void state.real.arrayBuffer()
  return state.real
}

const utf8 = new TextDecoder()

/** The text, unless the body has been touched before. */
const takeText = ({ [STATE]: state }: Lazy): string | undefined => {
  if (state.isRead || state.real !== undefined) return undefined
  state.isRead = true
  return utf8.decode(state.outline.body)
}

const members: Partial<Response> & ThisType<Lazy> = {
  type: "basic",
  get status() {
    return this[STATE].outline.status
  },
  get ok() {
    return this[STATE].outline.status >= 200 && this[STATE].outline.status < 300
  },
  get url() {
    return this[STATE].outline.url
  },
  get redirected() {
    return this[STATE].outline.redirected
  },
  get headers() {
    const state = this[STATE]
    return (state.headers ??= state.real?.headers ?? new Headers(state.outline.headers()))
  },
  get bodyUsed() {
    return this[STATE].real?.bodyUsed ?? this[STATE].isRead
  },
  clone() {
    return realOf(this).clone()
  },
  async text() {
    return takeText(this) ?? (await realOf(this).text())
  },
  async json() {
    return JSON.parse(takeText(this) ?? (await realOf(this).text())) as unknown
  }
}

const instanceOf = (prototype: object, outline: Outline): Response => {
  const lazy = Object.create(prototype) as Lazy & Response
  lazy[STATE] = { outline, headers: undefined, real: undefined, isRead: false }
  return lazy
}

/**
 * Every other member is the host's, and finds its state through the symbols that are forwarded here. Undefined where the
 * host keeps that state out of reach, as Node 24 and Bun do: its own methods would refuse such an object.
 */
const prototypeFor = (Host: typeof Response): object | undefined => {
  const prototype = Object.create(Host.prototype, Object.getOwnPropertyDescriptors(members)) as object
  for (const key of Object.getOwnPropertySymbols(new Host())) {
    Object.defineProperty(prototype, key, {
      get(this: Lazy): unknown {
        return Reflect.get(realOf(this), key)
      }
    })
  }
  const make = () => new Host(Uint8Array.of(1))
  const sample = instanceOf(prototype, {
    status: 200,
    url: "",
    redirected: false,
    body: Uint8Array.of(1),
    headers: () => [],
    make
  })
  try {
    return Host.prototype.clone.call(sample).body === null ? undefined : prototype
  } catch {
    return undefined
  }
}

/** By the global Response, which a polyfill may replace. */
const prototypes = new WeakMap<object, object | undefined>()

export const lazyResponse = (outline: Outline): Response => {
  if (!prototypes.has(Response)) prototypes.set(Response, prototypeFor(Response))
  const prototype = prototypes.get(Response)
  return prototype === undefined ? outline.make(outline.headers()) : instanceOf(prototype, outline)
}
