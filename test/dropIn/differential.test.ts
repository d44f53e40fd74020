/** Each scenario runs on the global fetch and on ours, and must come to the same. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Client } from "effect-volley"
import { Readable } from "node:stream"
import { gzipSync } from "node:zlib"
import { freePort, serve } from "../support/origin.js"

const SHOWN = ["content-type", "content-length", "transfer-encoding", "referer", "x-a"]

const routes = ({ body, headers, method, path, socket }, response) => {
  if (/^\/30\d$/.test(path)) return response.writeHead(Number(path.slice(1)), { location: "/" }).end()
  if (/^\/\d+$/.test(path)) return response.writeHead(Number(path.slice(1)), "Some Text").end()
  if (path === "/gzip") return response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync("unzipped"))
  if (path === "/cookies") return response.writeHead(200, { "set-cookie": ["a=1", "b=2"], "x-a": ["1", "2"] }).end()
  if (path === "/reset") return socket.destroy()
  if (path === "/partial") return response.write("a")
  if (path === "/cut") return response.writeHead(200, { "content-length": 9 }).write("a", () => socket.end())
  if (path === "/hang") return
  const boundary = /boundary=(.*)/.exec(headers["content-type"])?.[1]
  const shown = SHOWN.map((name) => (boundary && name === "content-length" ? name in headers : headers[name]))
  const text = JSON.stringify([method, headers.host === `127.0.0.1:${socket.localPort}`, shown, String(body)])
  response.end(boundary ? text.replaceAll(boundary, "BOUNDARY") : text)
}

const streamOf = (text) => new Blob([text]).stream()
const form = () => {
  const data = new FormData()
  data.set("a", "1")
  data.set("file", new Blob(["x"], { type: "text/plain" }), "x.txt")
  return data
}
const post = (body, more = {}) => ({ method: "POST", body, ...more })
const polyfilled = (aborted) => Object.assign(new EventTarget(), { aborted })

/** Arguments for fetch, from the origin's URL. */
const calls = {
  "no init": (url) => [url],
  "a null init and a URL": (url) => [new URL(`${url}/#top`), null],
  "an object that becomes a URL": (url) => [{ toString: () => url }],
  "an init that inherits": (url) => [url, Object.create(post("a", { headers: { "x-a": "1" } }))],
  "a Request": (url) => [new Request(url, post("a"))],
  "a Request and an init": (url) => [
    new Request(url, post("a")),
    {
      method: "PUT",
      headers: [
        ["x-a", "1"],
        ["X-A", "2"]
      ]
    }
  ],
  "a Request as init": (url) => [url, new Request(`${url}/old`, post("a", { headers: { "x-a": "1" } }))],
  "a Request with a stream": (url) => [new Request(url, post(streamOf("a"), { duplex: "half" }))],
  "a Request through a 307": (url) => [new Request(`${url}/307`, post("a"))],
  "a used Request": (url) => [((it) => (it.text(), it))(new Request(url, post("a")))],
  text: (url) => [url, post("é")],
  "empty text": (url) => [url, post("")],
  "no body": (url) => [url, post(null)],
  bytes: (url) => [url, post(new Uint8Array([96, 97, 98]).subarray(1))],
  parameters: (url) => [url, post(new URLSearchParams({ a: "b c" }))],
  "a Blob": (url) => [url, post(new Blob(["a"], { type: "text/csv" }))],
  "a form": (url) => [url, post(form())],
  "an object as body": (url) => [url, post({ a: 1 })],
  "a Node stream": (url) => [url, post(Readable.from([Buffer.from("a")]), { duplex: "half" })],
  "a stream without duplex": (url) => [url, post(streamOf("a"))],
  "a stream through a 307": (url) => [`${url}/307`, post(streamOf("a"), { duplex: "half" })],
  "a GET with a body": (url) => [url, { body: "a" }],
  "a lower-case method": (url) => [url, { method: "put", body: "a" }],
  "a forbidden method": (url) => [url, { method: "TRACE" }],
  "a HEAD": (url) => [url, { method: "HEAD" }],
  "a Host": (url) => [url, { headers: { host: "front.example" } }],
  "a Referer": (url) => [url, { headers: { referer: "https://a.test/page" } }],
  "a padded header": (url) => [url, { headers: { "x-a": " 1\t" } }],
  "a bad header": (url) => [url, { headers: { "x a": "1" } }],
  "a header that is no text": (url) => [url, { headers: { "x-a": undefined } }],
  ...Object.fromEntries(
    ["", "origin", "same-origin", "unsafe-url", "strict-origin"].map((referrerPolicy) => [
      `a foreign referrer under "${referrerPolicy}"`,
      (url) => [url, { referrer: "http://a.test/page?q#top", referrerPolicy }]
    ])
  ),
  "a 302 of a POST": (url) => [`${url}/302`, post("a")],
  "a manual redirect": (url) => [`${url}/302`, { redirect: "manual" }],
  "a refused redirect": (url) => [`${url}/302`, { redirect: "error" }],
  "a bad redirect mode": (url) => [url, { redirect: "never" }],
  "a 204": (url) => [`${url}/204`],
  "a 500": (url) => [`${url}/500`],
  gzip: (url) => [`${url}/gzip`],
  "repeated headers": (url) => [`${url}/cookies`],
  "a reset": (url) => [`${url}/reset`],
  "a cut body": (url) => [`${url}/cut`],
  "a refused connection": (_, closed) => [closed],
  "a relative URL": () => ["/x"],
  "a URL with a password": (url) => [url.replace("//", "//a:b@")],
  "a data: URL": () => ["data:text/plain;base64,aGk="],
  "a blob: URL": () => [blobUrl],
  "wrong integrity": (url) => [url, { integrity: "sha256-AAAA" }],
  "an aborted signal": (url) => [url, { signal: AbortSignal.abort() }],
  "a signal that times out": (url) => [`${url}/hang`, { signal: AbortSignal.timeout(20) }],
  "something that is no signal": (url) => [url, { signal: {} }]
}

const blobUrl = URL.createObjectURL(new Blob(["a"]))

const uses = {
  "redefining its facts": async (fetch, url) => {
    const response = Object.defineProperties(await fetch(url), { url: { value: "x" }, redirected: { value: true } })
    return [response.url, response.redirected, Object.keys(response)]
  },
  "a Proxy that binds": async (fetch, url) => {
    const proxy = new Proxy(await fetch(`${url}/302`), { get: (it, key) => it[key]?.bind?.(it) ?? it[key] })
    return [await describeResponse(proxy.clone()), await proxy.text()]
  },
  "making another Response of it": async (fetch, url) => {
    const response = await fetch(`${url}/cookies`)
    return describeResponse(new Response(response.body, response))
  },
  "the prototype's own methods": async (fetch, url) => Response.prototype.text.call(await fetch(url)),
  "the prototype's own methods after a read": async (fetch, url) => {
    const response = await fetch(url)
    await response.text()
    return [await Response.prototype.text.call(response).catch(({ name }) => name), response.bodyUsed]
  },
  "a clone after a read": async (fetch, url) => {
    const response = await fetch(url)
    return response
      .text()
      .then(() => response.clone().status)
      .catch(({ name }) => name)
  },
  "a response and its clones": async (fetch, url) => {
    const response = await fetch(`${url}/302`)
    const clone = response.clone()
    const all = [clone.clone(), response, clone]
    const described = []
    for (const it of all) described.push([it.bodyUsed, await describeResponse(it), it.bodyUsed])
    return described
  },
  "a clone of which only the other half is read as a stream": async (fetch, url) => {
    const response = await fetch(url)
    const clone = response.clone()
    return [await response.json(), await new Response(clone.body).json(), await clone.text().catch(({ name }) => name)]
  },
  "a reader that brings its own buffer": async (fetch, url) => {
    const reader = (await fetch(`${url}/gzip`)).body.getReader({ mode: "byob" })
    const { value } = await reader.read(new Uint8Array(100))
    return [Buffer.from(value).toString(), (await reader.read(new Uint8Array(1))).done]
  },
  "a body that was cancelled": async (fetch, url) => {
    const response = await fetch(url)
    await response.body.cancel()
    return [response.bodyUsed, await response.text().catch(({ name }) => name)]
  },
  "a status over 599": async (fetch, url) => describeResponse((await fetch(`${url}/799`)).clone()),
  "a read while the body is locked": async (fetch, url) => {
    const response = await fetch(url)
    response.body.getReader()
    return [response.bodyUsed, await response.json().catch(({ name }) => name)]
  },
  "a Proxy that does not bind": async (fetch, url) => {
    const response = await fetch(url)
    const { headers } = response
    const blobOf = async (it) => it.blob()
    const read = await blobOf(new Proxy(response, {})).then(
      ({ type }) => type,
      ({ name }) => name
    )
    return [read, headers === response.headers, response.constructor === Response, String(response)]
  },
  "reading twice": async (fetch, url) => {
    const response = await fetch(url)
    return [
      response.bodyUsed,
      await response.json(),
      response.bodyUsed,
      response.body.locked,
      await response.text().catch(({ name }) => name)
    ]
  },
  "aborting in mid-body": async (fetch, url) => {
    const controller = new AbortController()
    const reader = (await fetch(`${url}/partial`, { signal: controller.signal })).body.getReader()
    await reader.read()
    controller.abort("enough")
    return reader.read().catch((reason) => reason)
  },
  "aborting in mid-upload": async (fetch, url) => {
    const signal = AbortSignal.timeout(50)
    return fetch(new Request(url, post(new ReadableStream(), { duplex: "half", signal }))).catch(
      (reason) => reason === signal.reason
    )
  }
}

const describeResponse = async (response) => {
  const { headers, ok, redirected, status, statusText, type, url } = response
  const facts = [headers.getSetCookie(), headers.get("x-a"), response.body === null, response instanceof Response]
  return [ok, redirected, status, statusText, type, url, ...facts, await response.text()]
}

const describeError = ({ cause, name }) => [name, /^(E[A-Z]+|UND_ERR_SOCKET)$/.test(cause?.code) && cause.code]

const scenarios = {
  ...Object.fromEntries(
    Object.entries(calls).map(([name, argsOf]) => [
      name,
      (fetch, ...urls) =>
        fetch(...argsOf(...urls))
          .then(describeResponse)
          .catch(describeError)
    ])
  ),
  ...uses
}

describe("fetch does as the global one does with", () => {
  it.scopedLive.each(Object.keys(scenarios))("%s", (name) =>
    Effect.gen(function* () {
      const [{ url }, closed] = [yield* serve(routes), `http://127.0.0.1:${yield* freePort}`]
      const client = Client.make({ cache: "none" })
      yield* Effect.addFinalizer(() => Effect.promise(client.close))
      const [theirs, ours] = yield* Effect.forEach([fetch, client.fetch], (it) =>
        Effect.promise(() => scenarios[name](it, url, closed))
      )
      expect(ours).toEqual(theirs)
    })
  )
})

it.scopedLive("a header that is set on a response is on its clone, whatever was read before", () =>
  Effect.gen(function* () {
    const { url } = yield* serve(routes)
    const { close, fetch } = Client.make({ cache: "none" })
    const response = yield* Effect.promise(() => fetch(url).finally(close))
    response.headers.set("x-reason", response.statusText)
    expect(response.clone().headers.get("x-reason")).toBe("OK")
  })
)

describe("where versions of Node differ from each other, fetch", () => {
  const test = (name, body) =>
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        const origin = yield* serve(routes)
        const { close, fetch } = Client.make({ cache: "none" })
        yield* Effect.promise(() => body(fetch, origin).finally(close))
      })
    )

  // Node 20's fetch sends the referrer's origin.
  test('sends no Referer under "no-referrer"', async (fetch, { hits, url }) => {
    await fetch(url, { referrer: `${url}/page`, referrerPolicy: "no-referrer" })
    expect(hits[0].headers).not.toHaveProperty("referer")
  })

  // Node 24's fetch loses it.
  test("sends the referrer of a Request", async (fetch, { hits, url }) => {
    await fetch(new Request(url, { referrer: `${url}/page` }))
    expect(hits[0].headers.referer).toBe(`${url}/page`)
  })

  // Node 24's fetch refuses one.
  test("takes a polyfilled signal", async (fetch, { url }) => {
    expect((await fetch(url, { signal: polyfilled(false) })).status).toBe(200)
    await expect(fetch(url, { signal: polyfilled(true) })).rejects.toMatchObject({ name: "AbortError" })
  })
})
