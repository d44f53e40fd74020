import { Request } from "effect-volley"
import nock from "nock"
import assert from "node:assert/strict"
import { test } from "node:test"
import { fresh, setUp } from "./support.js"

test('nock sees the requests of stack: "fetch", and the cache keeps its answers', { timeout: 30_000 }, async (t) => {
  const { client, hits, url } = await setUp(t, (_, json) => json("real"), { stack: "fetch" })
  nock(url)
    .get("/user")
    .reply(200, { name: "Ada" }, fresh)
    .post("/echo")
    .reply(200, (_, body) => body)
  t.after(() => nock.restore())
  const user = () => client.execute(Request.json(`${url}/user`))
  assert.deepEqual([await user(), await user()], [{ name: "Ada" }, { name: "Ada" }])
  assert.equal(await (await client.fetch(`${url}/echo`, { method: "POST", body: "hello" })).text(), "hello")
  assert.deepEqual(hits, [])
})
