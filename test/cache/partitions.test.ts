import { expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { HttpStack, RetryPolicy } from "effect-volley"
import { Readable } from "node:stream"
import { CookieJar } from "tough-cookie"
import { storeWith } from "../support/cache.js"
import { A, counting, get, openQueue, scripted } from "../support/queue.js"

/** The bodies that requests with these headers get in turn, from an origin that counts. */
const bodiesFor = (...all) =>
  Effect.flatMap(scripted({ "*": counting() }), ({ queue }) =>
    Effect.forEach(all, (headers) => queue.execute(get("/", { headers })))
  )

it.scoped.each([
  "x-tenant-id",
  "stripe-account",
  "openai-organization",
  "x-organisation",
  "x-org-id",
  "x-userid",
  "x-goog-user-project",
  "x-customer-id",
  "x-workspace",
  "x-on-behalf-of",
  "as-user",
  "x-amzn-oidc-identity",
  "x-hasura-role",
  "x-remote-group",
  "x-owner-id",
  "x-vault-namespace",
  "x-consumer-id",
  "x-business-id",
  "x-currentuser",
  "x-accountnumber",
  "x-userprincipalname",
  "x-anchormailbox",
  "dropbox-api-select-admin",
  "mscrmcallerid",
  "sudo"
])("%s partitions the cache", (name) =>
  Effect.gen(function* () {
    expect(yield* bodiesFor({ [name]: "a" }, { [name]: "b" }, {}, { [name]: "a" })).toEqual(["1", "2", "3", "1"])
  })
)

it.scoped.each(["user-agent", "x-amz-user-agent", "sec-fetch-user", "x-request-id", "origin", "x-forwarded-for"])(
  "%s does not",
  (name) =>
    Effect.gen(function* () {
      expect(yield* bodiesFor({ [name]: "a" }, { [name]: "b" }, {})).toEqual(["1", "1", "1"])
    })
)

it.scoped("the cookies of load balancers and bot managers do not, and leave the key as it is without them", () =>
  Effect.gen(function* () {
    const cookies = ["sid=a", "AWSALB=1; sid=a", "sid=a; __cf_bm=2", "sid=b; AWSALB=1", "AWSALB=3"]
    expect(yield* bodiesFor(...cookies.map((cookie) => ({ cookie })), {})).toEqual(["1", "1", "1", "2", "3", "3"])
  })
)

it.scoped("a response that opens a session is not stored for everyone who has only such a cookie", () =>
  Effect.gen(function* () {
    const cookies = new CookieJar()
    cookies.setCookieSync("AWSALB=1", A)
    const store = yield* storeWith(() => ({}))
    const { queue } = yield* scripted(
      { "*": counting("max-age=60", { "set-cookie": "sid=a" }) },
      { cookies, cache: store.layer }
    )
    yield* Effect.zipRight(queue.execute(get("/")), queue.awaitIdle)
    expect(yield* store.memory.keys(`${A}/`)).toEqual([])
  })
)

it.scopedLive("the cookie of a response that breaks off goes with the retry", () =>
  Effect.gen(function* () {
    const broken = () =>
      new Readable({
        read() {
          this.destroy(new Error("reset"))
        }
      })
    const send = ({ headers: { cookie } }) =>
      Effect.succeed({
        status: 200,
        headers: { "set-cookie": "sid=new" },
        body: cookie ? Buffer.from(cookie) : broken()
      })
    const stack = Layer.succeed(HttpStack.HttpStack, { send })
    const { queue } = yield* openQueue({ stack, cookies: new CookieJar(), retry: RetryPolicy.make({ maxRetries: 1 }) })
    expect(yield* queue.execute(get("/"))).toBe("sid=new")
  })
)
