/** How a host's name becomes an address and a TLS server name. Every name here resolves to loopback. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import dns from "node:dns"
import { getDefaultAutoSelectFamily, setDefaultAutoSelectFamily } from "node:net"
import { afterEach, beforeEach, vi } from "vitest"
import { serve } from "../support/origin.js"
import { get, openQueue } from "../support/queue.js"
import { secure } from "../support/tls.js"

const autoSelects = getDefaultAutoSelectFamily()
const { lookup } = dns

beforeEach(() => {
  vi.spyOn(dns, "lookup").mockImplementation((_, ...rest) => lookup("127.0.0.1", ...rest))
})

afterEach(() => {
  vi.restoreAllMocks()
  setDefaultAutoSelectFamily(autoSelects)
})

it.scopedLive("the server name has no dot at its end", () =>
  Effect.gen(function* () {
    const { port } = yield* secure(({ socket }, response) => response.end(socket.servername))
    const { queue } = yield* openQueue({ tls: { rejectUnauthorized: false } })
    expect(yield* queue.execute(get(`https://localhost.:${port}`))).toBe("localhost")
  })
)

it.scopedLive.each([true, false])("Node's setting for address-family selection is respected: %s", (isOn) =>
  Effect.gen(function* () {
    const { port } = yield* serve((_, response) => response.end())
    const { queue } = yield* openQueue()
    setDefaultAutoSelectFamily(isOn)
    yield* queue.execute(get(`http://localhost:${port}`))
    const [, { all = false }] = dns.lookup.mock.calls.find(([name]) => name === "localhost")
    expect(all).toBe(isOn)
  })
)
