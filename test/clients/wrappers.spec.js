import axios from "axios"
import fetchCookie from "fetch-cookie"
import ky from "ky"
import assert from "node:assert/strict"
import { test } from "node:test"
import { fresh, setUp } from "./support.js"

const quick = { timeout: 30_000 }

const routes = () => {
  let flaky = 0
  return ({ body, headers, url }, json, response) => {
    if (url === "/login") return response.writeHead(302, { location: "/me", "set-cookie": "sid=7" }).end()
    if (url === "/me") return json(headers.cookie)
    if (url === "/flaky" && flaky++ === 0) return json({}, {}, 503)
    if (url === "/missing") return json({ why: "gone" }, {}, 404)
    if (url !== "/hang") json({ body, length: headers["content-length"] }, fresh)
  }
}

test("ky sends, retries, reports progress, times out and gets its errors", quick, async (t) => {
  const { fetch, hits, url } = await setUp(t, routes())
  const api = ky.create({ fetch, retry: { delay: () => 0 } })
  assert.deepEqual(await api.put(`${url}/flaky`, { json: [1] }).json(), { body: "[1]", length: "3" })
  const [up, down] = [[], []]
  const progress = { onUploadProgress: (it) => up.push(it.percent), onDownloadProgress: (it) => down.push(it.percent) }
  assert.equal((await api.post(url, { body: "abc", ...progress }).json()).body, "abc")
  assert.deepEqual([up.at(-1), down.at(-1)], [1, 1])
  await assert.rejects(api(`${url}/hang`, { timeout: 100, retry: 0 }), { name: "TimeoutError" })
  await assert.rejects(api(`${url}/missing`), (error) => error.response.status === 404)
  for (let count = 0; count < 2; count++) await api(`${url}/kept`).json()
  assert.equal(hits.filter((hit) => hit.url === "/kept").length, 1)
})

test("axios's fetch adapter sends, streams, times out and gets its errors", quick, async (t) => {
  const { fetch, url } = await setUp(t, routes())
  const api = axios.create({ baseURL: url, adapter: "fetch", env: { fetch } })
  assert.deepEqual((await api.post("/", [1])).data, { body: "[1]", length: "3" })
  assert.equal(
    (await api.post("/", "abc", { onUploadProgress: () => {}, onDownloadProgress: () => {} })).data.body,
    "abc"
  )
  assert.equal((await new Response((await api.get("/", { responseType: "stream" })).data).json()).body, "")
  await assert.rejects(api.get("/hang", { timeout: 100 }), { code: "ETIMEDOUT" })
  await assert.rejects(api.get("/missing"), (error) => error.response.data.why === "gone")
})

test("fetch-cookie follows a login", quick, async (t) => {
  const { fetch, url } = await setUp(t, routes())
  const response = await fetchCookie(fetch)(`${url}/login`, { method: "POST" })
  assert.deepEqual([await response.json(), response.redirected, response.url], ["sid=7", true, `${url}/me`])
})
