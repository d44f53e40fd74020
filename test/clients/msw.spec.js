import { Request } from "effect-volley"
import { http, HttpResponse } from "msw"
import { setupServer } from "msw/node"
import assert from "node:assert/strict"
import { test } from "node:test"
import { fresh, setUp } from "./support.js"

test('msw sees the requests of stack: "fetch", and the cache keeps its answers', { timeout: 30_000 }, async (t) => {
  const { client, hits, url } = await setUp(t, (_, json) => json("real"), { stack: "fetch" })
  const server = setupServer(
    http.get(`${url}/user`, () => HttpResponse.json({ name: "Ada" }, { headers: fresh }), { once: true }),
    http.post(`${url}/echo`, async ({ request }) => HttpResponse.text(await request.text()))
  )
  server.listen({ onUnhandledRequest: "error" })
  t.after(() => server.close())
  const user = () => client.execute(Request.json(`${url}/user`))
  assert.deepEqual([await user(), await user()], [{ name: "Ada" }, { name: "Ada" }])
  assert.equal(await (await client.fetch(`${url}/echo`, { method: "POST", body: "hello" })).text(), "hello")
  assert.deepEqual(hits, [])
})
