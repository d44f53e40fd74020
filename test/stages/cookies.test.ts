import { expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { CookieJar } from "tough-cookie"
import { A, B, cached, failureOf, get, scripted, start } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const HOME = "https://app.example.com"
const setting = (line, reply = {}) => ({ ...reply, headers: { ...reply.headers, "set-cookie": line } })
const echo = ({ headers }) => cached(headers.cookie ?? "nobody")

const jarWith = (...lines) => {
  const jar = new CookieJar()
  for (const line of lines) jar.setCookieSync(line, HOME)
  return jar
}

it.scopedLive("a jar is applied on every hop, to its own origin and path", () =>
  Effect.gen(function* () {
    const script = {
      "/login": setting(["sid=7; Path=/", "admin=1; Path=/admin", "evil=1; Domain=other.org"], {
        status: 302,
        headers: { location: "/me" }
      }),
      "/me": { status: 302, headers: { location: `${B}/away` } },
      "*": {}
    }
    const { queue, sent } = yield* scripted(script, { cookies: jarWith() })
    yield* queue.execute(get(`${HOME}/login`, { method: "POST" }))
    expect(sent.map(({ headers }) => headers.cookie)).toEqual([undefined, "sid=7", undefined])
  })
)

it.scopedLive("a request's own cookies win", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": echo }, { cookies: jarWith("a=jar", "b=jar") })
    expect(yield* queue.execute(get(HOME, { headers: { cookie: "a=own" } }))).toBe("a=own; b=jar")
  })
)

it.scopedLive("two jars on one cache folder never see each other's responses", () =>
  Effect.gen(function* () {
    const cache = { directory: yield* temporaryFolder }
    let guests = 0
    const script = { "/welcome": () => setting(`guest=${++guests}`, cached(`guest ${guests}`)), "*": echo }
    const readWith = (cookies, path) =>
      Effect.scoped(
        Effect.flatMap(scripted(script, { cache, cookies }), ({ queue }) => queue.response(get(HOME + path)))
      )
    const responses = yield* Effect.all([
      ...["sid=1", "sid=2", "sid=1"].map((line) => readWith(jarWith(line), "/me")),
      readWith(jarWith(), "/welcome"),
      readWith(jarWith(), "/welcome")
    ])
    expect(responses.map(({ source, value }) => `${value} ${source}`)).toEqual([
      "sid=1 network",
      "sid=2 network",
      "sid=1 cache",
      "guest 1 network",
      "guest 2 network"
    ])
  })
)

it.scopedLive("a jar is not fed from the cache, and a logout shows at once", () =>
  Effect.gen(function* () {
    const cookies = jarWith("sid=1")
    const { queue } = yield* scripted({ "*": (request) => setting("seen=1; Path=/other", echo(request)) }, { cookies })
    yield* queue.execute(get(`${HOME}/me`))
    cookies.removeAllCookiesSync()
    cookies.setCookieSync("sid=1", HOME)
    expect((yield* queue.response(get(`${HOME}/me`))).source).toBe("cache")
    expect(cookies.getCookieStringSync(`${HOME}/other`)).toBe("sid=1")
    cookies.removeAllCookiesSync()
    expect(yield* queue.execute(get(`${HOME}/me`))).toBe("nobody")
  })
)

it.scopedLive("a queued request goes with the cookies of the moment, and is stored under those", () =>
  Effect.gen(function* () {
    const cookies = jarWith("sid=old")
    const { queue } = yield* scripted({ "*": echo }, { cookies })
    yield* queue.pause
    const queued = yield* start(queue.execute(get(HOME)))
    cookies.setCookieSync("sid=new", HOME)
    expect(yield* Effect.zipRight(queue.resume, Fiber.join(queued))).toBe("sid=new")
    cookies.setCookieSync("sid=old", HOME)
    expect(yield* queue.execute(get(HOME))).toBe("sid=old")
  })
)

it.scopedLive("a retry has the cookie that its refusal set", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": [setting("node=2", { status: 503 }), echo] }, { cookies: jarWith() })
    expect(yield* queue.execute(get(HOME))).toBe("node=2")
  })
)

it.scoped.each([
  [() => Promise.reject(new Error("locked")), /InvalidRequestError.*cookie jar.*locked/],
  [() => "a=SECRET\r\nx: y", /^InvalidRequestError(?!.*SECRET).*one line/],
  [() => new Promise(() => {}), /TimeoutError.*cookie jar/]
])("a jar that fails or hangs fails the request (%#)", ([getCookieString, text]) =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} }, { cookies: { getCookieString, setCookie: () => {} } })
    const fiber = yield* start(queue.execute(get(A)))
    yield* TestClock.adjust("10 seconds")
    const { _tag, message } = yield* failureOf(fiber)
    expect(`${_tag} ${message}`).toMatch(text)
  })
)

it.scoped("a request that was queued before the jar was emptied goes with its own cookies alone", () =>
  Effect.gen(function* () {
    const cookies = jarWith("sid=7")
    const { queue } = yield* scripted({ "*": echo }, { cookies })
    yield* queue.pause
    const ask = (headers) => start(queue.execute(get(`${HOME}/`, { headers })))
    const fibers = [yield* ask({}), yield* ask({ cookie: "own=1" })]
    cookies.removeAllCookiesSync()
    yield* queue.resume
    expect(yield* Effect.forEach(fibers, Fiber.join)).toEqual(["nobody", "own=1"])
  })
)
