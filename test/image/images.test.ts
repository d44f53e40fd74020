import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Layer, Scope, Stream, TestClock } from "effect"
import { Request, RequestQueue } from "effect-volley"
import * as Image from "effect-volley/Image"
import * as ImageLoader from "effect-volley/ImageLoader"
import sharp from "sharp"
import { vi } from "vitest"
import { A, atOnce, cached, get, scripted, settle, start } from "../support/queue.js"
import { eventually } from "../support/system.js"

const picture = (width, height) => sharp({ create: { width, height, channels: 3, background: "red" } })
const png = await picture(1024, 500).png().toBuffer()
const URL = `${A}/x`

const load = (body, options = {}) =>
  Effect.flatMap(scripted({ "/x": { body } }), ({ queue }) => Effect.merge(queue.execute(Image.request(URL, options))))

const sizeOf = ({ height, width }) => `${width}×${height}`

describe("Image.request", () => {
  it.scoped.each([
    [512, 250, "512×250", "512×250", "512×250"],
    [511, 249, "509×249", "511×249", "511×249"],
    [1080, 500, "1024×500", "1024×500", "1024×500"],
    [500, 500, "500×244", "1024×500", "500×500"],
    [800, 0, "800×390", "800×390", "800×500"],
    [0, 391, "800×391", "800×391", "1024×391"],
    [0, 0, "1024×500", "1024×500", "1024×500"],
    [1, 1, "1×1", "2×1", "1×1"]
  ])("sizes as Volley does: %j", ([maxWidth, maxHeight, ...expected]) =>
    Effect.gen(function* () {
      const images = yield* Effect.forEach(["inside", "outside", "fill"], (fit) =>
        load(png, { maxWidth, maxHeight, fit })
      )
      const written = yield* Effect.promise(() => Promise.all(images.map(({ data }) => sharp(data).metadata())))
      expect([images.map(sizeOf), written.map(sizeOf)]).toEqual([expected, expected])
    })
  )

  it.scoped("applies the EXIF orientation before it sizes", () =>
    Effect.gen(function* () {
      const sideways = yield* Effect.promise(() => picture(200, 100).withMetadata({ orientation: 6 }).jpeg().toBuffer())
      expect(yield* load(sideways)).toMatchObject({ width: 100, height: 200, format: "jpeg" })
      expect(sizeOf(yield* load(sideways, { maxWidth: 50 }))).toBe("50×100")
    })
  )

  it.scoped("gives pixels on request, from a grey source too", () =>
    Effect.gen(function* () {
      const grey = yield* Effect.promise(() => picture(2, 1).toColourspace("b-w").png().toBuffer())
      expect([...(yield* load(png, { maxWidth: 2, format: "raw" })).data]).toEqual([255, 0, 0, 255, 255, 0, 0, 255])
      expect((yield* load(grey, { format: "raw" })).data).toHaveLength(8)
    })
  )

  it.scoped("refuses what is cut off, no image, too large, or asked for wrongly", () =>
    Effect.gen(function* () {
      for (const body of [png.subarray(0, png.length / 2), "<html>", ""])
        expect((yield* load(body))._tag).toBe("ParseError")
      expect(yield* load(png, { maxPixels: 500_000 })).toMatchObject({ _tag: "LimitError", limit: "maxPixels" })
      expect(yield* load(png, { maxWidth: -1 })).toMatchObject({
        _tag: "InvalidRequestError",
        reason: expect.stringContaining("-1")
      })
    })
  )

  it.scoped("decodes two at once, and no more", (test) =>
    Effect.gen(function* () {
      // Not sharp.counters(): it reads two counters in turn, and can see one job in both.
      const { toBuffer } = sharp.prototype
      const finish = yield* Effect.makeLatch()
      const begun = vi.spyOn(sharp.prototype, "metadata")
      const held = vi.spyOn(sharp.prototype, "toBuffer").mockImplementation(function () {
        return Effect.runPromise(finish.await).then(() => toBuffer.call(this))
      })
      test.onTestFinished(() => {
        vi.restoreAllMocks()
        finish.unsafeOpen()
      })

      const { queue } = yield* scripted({ "/x": { body: png } })
      const widths = [100, 200, 300, 400, 500, 600, 700, 800]
      const all = yield* start(atOnce(widths.map((maxWidth) => queue.execute(Image.request(URL, { maxWidth })))))
      yield* eventually(() => expect(held.mock.calls.length).toBeGreaterThanOrEqual(2))
      expect(begun).toHaveBeenCalledTimes(2)
      yield* finish.open
      expect((yield* Fiber.join(all)).map(({ width }) => width)).toEqual(widths)
    })
  )

  it.scoped("shares one PNG with a text and a bytes request, exactly, from the cache too", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": [cached(png, "max-age=60", { "content-type": "image/png" })] })
      const all = atOnce([get("/x"), Request.bytes(URL), Image.request(URL)].map((it) => queue.execute(it)))
      for (const [text, bytes, image] of [yield* all, yield* all]) {
        expect([text.slice(1, 4), png.equals(bytes), png.equals(image.data)]).toEqual(["PNG", true, true])
      }
      expect(Image.request(URL).priority).toBe("low")
    })
  )
})

describe("ImageLoader", () => {
  const open = (script, options = {}) =>
    Effect.gen(function* () {
      const opened = yield* scripted(script, { cache: "none" })
      const queue = Layer.succeed(RequestQueue.RequestQueue, opened.queue)
      const services = yield* Layer.build(Layer.provide(ImageLoader.layer({ batchWindow: 0, ...options }), queue))
      return { ...opened, loader: Context.get(services, ImageLoader.ImageLoader) }
    })

  it.scoped("refuses a queue whose callers have headers of their own, but not a mock", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({}, { callerHeaders: () => ({}) })
      const build = (layer) => Layer.build(Layer.provide(ImageLoader.layer(), layer))
      const error = yield* Effect.flip(build(Layer.succeed(RequestQueue.RequestQueue, queue)))
      expect(error.message).toContain("needs a queue without callerHeaders")
      yield* build(Layer.mock(RequestQueue.RequestQueue, {}))
    })
  )

  it.scoped("downloads once for many sizes, decodes once for many callers, and remembers", () =>
    Effect.gen(function* () {
      const { loader, sent } = yield* open({ "/x": { body: png } })
      const [small, same, large] = yield* atOnce([100, 100, 200].map((maxWidth) => loader.get(URL, { maxWidth })))
      expect([small === same, sizeOf(small), sizeOf(large)]).toEqual([true, "100×48", "200×97"])
      expect(yield* Effect.forEach([100, 300], (maxWidth) => loader.isCached(URL, { maxWidth }))).toEqual([true, false])
      expect(yield* loader.get(URL, { maxWidth: 100, fit: "inside" })).toBe(small)
      expect(sent).toHaveLength(1)
    })
  )

  it.scoped("holds each caller to its own pixel limit", () =>
    Effect.gen(function* () {
      const { loader } = yield* open({ "/x": { body: png } })
      const strict = Effect.flip(loader.get(URL, { maxPixels: 1000 }))
      const [error, image] = yield* atOnce([strict, loader.get(URL)])
      expect([error.limit, image.width, (yield* strict).limit]).toEqual(["maxPixels", 1024, "maxPixels"])
    })
  )

  it.scoped("keeps within its bytes, and does not remember a failure", () =>
    Effect.gen(function* () {
      const script = { "/1": [{ status: 404 }, { body: png }], "*": { body: png } }
      const { loader } = yield* open(script, { maxBytes: 2 * png.length + 500 })
      const urls = [1, 2, 3].map((n) => `${A}/${n}`)
      yield* Effect.flip(loader.get(urls[0]))
      for (const url of urls) yield* loader.get(url)
      expect(yield* Effect.forEach(urls, (url) => loader.isCached(url))).toEqual([false, true, true])
    })
  )

  it.scoped("cancels the download when the last caller has left", () =>
    Effect.gen(function* () {
      const { loader, sent } = yield* open({ "/x": [{ hold: Effect.never }, { body: png }] })
      const callers = [yield* start(loader.get(URL)), yield* start(loader.get(URL))]
      const aborted = yield* Effect.forEach(callers, (it) =>
        Effect.map(Effect.zip(Fiber.interrupt(it), settle), () => sent[0].aborted)
      )
      expect([aborted, sizeOf(yield* loader.get(URL))]).toEqual([[false, true], "1024×500"])
    })
  )

  it.scoped.each([0, 1e6])("serves one who asks between completion and the batch (maxBytes %d)", (maxBytes) =>
    Effect.gen(function* () {
      const { awaitSent, loader, queue, sent } = yield* open({ "/x": { body: png } }, { batchWindow: 100, maxBytes })
      const first = yield* start(loader.get(URL))
      yield* Effect.all([awaitSent(1), queue.awaitIdle, settle])
      const second = yield* start(loader.get(URL))
      expect(first.unsafePoll()).toBeNull()
      yield* TestClock.adjust(100)
      expect(yield* Fiber.join(second)).toBe(yield* Fiber.join(first))
      expect(sent).toHaveLength(1)
    })
  )

  it.scoped("a slot shows the latest URL, and stops loading with its scope", () =>
    Effect.gen(function* () {
      const { awaitSent, loader, sent } = yield* open({
        "/slow": { hold: Effect.never },
        "/bad": { status: 404 },
        "*": { body: png }
      })
      const scope = yield* Scope.make()
      const slot = yield* Scope.extend(loader.slot({ maxWidth: 10 }), scope)
      const shown = []
      yield* start(
        Stream.runForEach(slot.changes, ({ _tag, url }) =>
          Effect.sync(() => shown.push(`${_tag} ${url?.slice(A.length)}`))
        )
      )
      const show = (path, tag) =>
        Effect.zipRight(
          slot.set(A + path),
          eventually(() => expect(shown.at(-1)).toBe(`${tag} ${path}`))
        )
      yield* Effect.all([show("/slow", "Placeholder"), awaitSent(1), show("/good", "Loaded"), show("/bad", "Failed")])
      yield* Effect.all([
        show("/good", "Loaded"),
        show("/slow", "Placeholder"),
        awaitSent(4),
        Scope.close(scope, Exit.void),
        settle
      ])
      expect(shown).toEqual([
        ...["Placeholder undefined", "Placeholder /slow", "Placeholder /good", "Loaded /good"],
        ...["Placeholder /bad", "Failed /bad", "Loaded /good", "Placeholder /slow"]
      ])
      expect(sent.map(({ aborted }) => aborted)).toEqual([true, false, false, true])
    })
  )
})
