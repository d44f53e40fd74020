import { describe, expect, it } from "@effect/vitest"
import { Context, Data, Effect, Option, Schema } from "effect"
import { Body, Parser, Request } from "effect-volley"
import { A, get, scripted, times } from "../support/queue.js"

/** The value or error of a parser, which must be the same from the network and from the cache. */
const parse = (parser, body, type = undefined, status = 200) =>
  Effect.gen(function* () {
    const headers = { "cache-control": "max-age=60", ...(type && { "content-type": type }) }
    const { queue } = yield* scripted({ "/x": { status, headers, body } })
    const run = Effect.merge(queue.execute(Request.make(`${A}/x`, parser)))
    const [first, second] = yield* Effect.all([run, run])
    expect(second).toEqual(first)
    return first
  })

const hex = (text) => Buffer.from(text, "hex")
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const utf16 = (text) => Buffer.from(text, "utf16le")
const BEIJING_GBK = hex("b1b1bea9")

const refusal = (...words) => ({ _tag: "ParseError", message: expect.stringMatching(new RegExp(words.join(".*"))) })

describe("text", () => {
  it.scoped.each([
    ["北京", Buffer.from("北京"), "text/plain"],
    ["北京", Buffer.from("\ufeff北京"), "text/plain; charset=iso-8859-1"],
    ["北京", utf16("\ufeff北京"), "text/plain"],
    ["北京", utf16("\ufeff北京").swap16(), undefined],
    ["北京", BEIJING_GBK, 'TEXT/PLAIN; CharSet="GBK"'],
    ["北京", BEIJING_GBK, 'text/plain; note="charset=big5"; charset=gb2312'],
    ["😀", hex("9439fc36"), "text/plain;charset=gb18030"],
    ["中文", hex("a4a4a4e5"), "text/plain; charset=big5"],
    ["日本", hex("93fa967b"), "text/plain; charset=Shift_JIS"],
    ["한글", hex("c7d1b1db"), "text/plain; charset=euc-kr"],
    ["€é", hex("80e9"), "text/plain; charset=windows-1252"],
    ["é", hex("e9"), "text/plain; charset=ISO-8859-1"],
    ["北京", Buffer.from("北京"), "text/plain; charset=utf8mb4"],
    ['"café"', Buffer.from('"café"'), "application/json; charset=iso-8859-1"],
    ['"café"', Buffer.from('"café"', "latin1"), "application/json; charset=iso-8859-1"],
    ["a😀", hex("fffe00006100000000f60100"), "text/plain"],
    ["[1]", hex("0000005b000000310000005d"), "application/json"],
    ...[
      `<head><script>${"x".repeat(2000)}"<meta charset=big5>"</script><meta charset=gbk>`,
      `<head>${" ".repeat(2000)}<!-- <meta charset=big5> --><meta http-equiv=content-type content="a/b; charset=gbk">`,
      `<head>${" ".repeat(2000)}<meta name=description content="charset=big5"><meta charset="gbk">`,
      `<head>${" ".repeat(1002)}<meta charset=gbk>`
    ].map((head) => [`${head}北京`, bytes(head, BEIJING_GBK), "text/html"]),
    ...[`<head>${" ".repeat(2000)}</head><meta charset=gbk>北京`].map((page) => [page, Buffer.from(page), "text/html"]),
    ["<meta charset=gbk>北京", bytes("<meta charset=gbk>", BEIJING_GBK), "text/html"]
  ])("is decoded (%#)", ([expected, body, type]) =>
    Effect.map(parse(Parser.text, body, type), (text) => expect(text).toBe(expected))
  )

  it.scoped("takes the charset option over a byte-order mark that the bytes belie", () =>
    Effect.gen(function* () {
      const body = bytes("\ufeff", BEIJING_GBK)
      expect(yield* parse(Parser.text, body)).toMatchObject(refusal("withOptions"))
      expect(yield* parse(Parser.withOptions(Parser.text, { charset: "gbk" }), body)).toBe("北京")
    })
  )

  it.scoped("takes the charset option over a server that misstates it", () =>
    Effect.gen(function* () {
      const type = "text/plain; charset=utf-8"
      expect(yield* parse(Parser.text, BEIJING_GBK, type)).toMatchObject(refusal("not valid in the charset utf-8"))
      expect(yield* parse(Parser.withOptions(Parser.text, { charset: "gbk" }), BEIJING_GBK, type)).toBe("北京")
      expect(yield* parse(Parser.withOptions(Parser.text, { lossy: true }), hex("41ff"), type)).toBe("A\ufffd")
      expect(yield* parse(Parser.text, hex("ff"), "text/plain; charset=klingon")).toMatchObject(refusal('"klingon"'))
    })
  )
})

describe("JSON", () => {
  const json = '{\r\n"city": "北京"}\r\n'

  it.scoped.each([[json], [`\ufeff${json}`], [utf16(`\ufeff${json}`)], [utf16(json)], [utf16(json).swap16()]])(
    "is read as people save it (%#)",
    ([body]) =>
      Effect.map(parse(Parser.jsonObject, body, "application/json"), (it) => expect(it).toEqual({ city: "北京" }))
  )

  it.scoped.each([
    [Parser.json, bytes('"', BEIJING_GBK, '"'), 200, ["not valid in the charset utf-8", "Parser.withOptions"]],
    [Parser.json, "<!DOCTYPE html><p>Log in", 200, ["got HTML"]],
    [Parser.json, "", 204, ["204", "empty body", "Parser.optional"]],
    [Parser.json, "", 200, ["200", "empty body"]],
    [Parser.json, "{", 200, ["not valid JSON"]],
    [Parser.jsonObject, "[]", 200, ["expected a JSON object", "array"]],
    [Parser.jsonArray, "null", 200, ["expected a JSON array", "null"]],
    [
      Parser.schemaJson(Schema.Array(Schema.Struct({ id: Schema.Number }))),
      '[{"id":1},{"id":"2"}]',
      200,
      ["\\$\\[1\\]\\.id"]
    ]
  ])("that is refused names the cause (%#)", ([parser, body, status, words]) =>
    Effect.map(parse(parser, body, undefined, status), (error) => expect(error).toMatchObject(refusal(...words)))
  )

  it.scoped("may be optional", () =>
    Effect.gen(function* () {
      const parser = Parser.optional(Parser.jsonArray)
      const values = [yield* parse(parser, "", undefined, 204), yield* parse(parser, ""), yield* parse(parser, "[1]")]
      expect(values).toEqual([Option.none(), Option.none(), Option.some([1])])
    })
  )
})

describe("XML", () => {
  const Feed = Schema.Struct({
    children: Schema.Array(Schema.Struct({ attributes: Schema.Struct({ name: Schema.String }) }))
  })
  const feed = '<weather><city name="北京" high="3"/></weather>'
  const prolog = (encoding) => `<?xml version="1.0" encoding="${encoding}"?>\r\n`

  it.scoped.each([
    [feed],
    [`\ufeff${prolog("UTF-8")}${feed}`],
    [`\r\n${prolog("UTF-8")}${feed}`],
    [utf16(`\ufeff${prolog("UTF-16")}${feed}`)],
    [`${prolog("UTF-16")}${feed}`],
    [bytes("\n", prolog("GB2312"), '<weather><city name="', BEIJING_GBK, '"/></weather>')]
  ])("is read as people save it, and handed to a Schema (%#)", ([body]) =>
    Effect.map(parse(Parser.decode(Parser.xml, Feed), body, "text/xml"), (value) =>
      expect(value).toEqual({ children: [{ attributes: { name: "北京" } }] })
    )
  )

  it.scoped("keeps namespaces, CDATA and mixed content", () =>
    Effect.gen(function* () {
      const root = yield* parse(
        Parser.xml,
        '<a xmlns="urn:a" xmlns:p="urn:p">1&amp;<p:b><![CDATA[<2>]]></p:b><!--c-->3</a>'
      )
      expect(root).toMatchObject({ name: "a", namespace: "urn:a", text: "1&3" })
      expect(root.content).toMatchObject(["1&", { name: "p:b", localName: "b", namespace: "urn:p", text: "<2>" }, "3"])
    })
  )

  it.scoped.each([
    ["<a><b></a>"],
    ["<p:a/>"],
    ['<!DOCTYPE a [<!ENTITY x SYSTEM "secret.txt">]><a>&x;</a>'],
    ['<!DOCTYPE a [<!ENTITY x "&y;"><!ENTITY y "&x;">]><a>&y;</a>'],
    ["<a>&nosuch;</a>"]
  ])("refuses %j", ([body]) =>
    Effect.map(parse(Parser.xml, body), (it) => expect(it).toMatchObject(refusal("well-formed")))
  )

  it.scoped.each([
    ["<a>&eacute;&nbsp;&mdash;&amp;lt;</a>", "é\u00a0—&lt;"],
    ['<!DOCTYPE a [<!ENTITY x "ha"><!ENTITY y "&x;&x;">]><a>&y;<![CDATA[&y;]]></a>', "haha&y;"]
  ])("knows HTML's entities and the document's own: %j", ([body, text]) =>
    Effect.map(parse(Parser.xml, body), (root) => expect(root.text).toBe(text))
  )

  it.scoped("bounds the expansion of entities", () =>
    Effect.gen(function* () {
      const laughs = times(9, (n) => `<!ENTITY e${n + 1} "${`&e${n};`.repeat(10)}">`).join("")
      const error = yield* parse(Parser.xml, `<!DOCTYPE a [<!ENTITY e0 "ha">${laughs}]><a>&e9;</a>`)
      expect(error).toMatchObject({ _tag: "LimitError", limit: "xmlEntities" })
    })
  )

  it.scoped("has a depth limit", () =>
    Effect.gen(function* () {
      const nested = (depth) => "<a>".repeat(depth) + "</a>".repeat(depth)
      const depthOf = Parser.map(Parser.xml, function measure(it) {
        return it ? 1 + measure(it.children[0]) : 0
      })
      expect(yield* parse(depthOf, nested(256))).toBe(256)
      expect(yield* parse(Parser.withOptions(depthOf, { maxXmlDepth: 1000 }), nested(1000))).toBe(1000)
      for (const depth of [257, 100_000]) expect((yield* parse(depthOf, nested(depth))).limit).toBe("maxXmlDepth")
    })
  )
})

describe("a parser of one's own", () => {
  class Refused extends Data.TaggedError("Refused") {}

  it.scoped("may need a service and fail with its own error", () =>
    Effect.gen(function* () {
      const Separator = Context.GenericTag("Separator")
      const parser = Parser.mapEffect(Parser.text, (text) =>
        text ? Effect.map(Separator, (it) => text.split(it)) : new Refused()
      )
      expect(yield* Effect.provideService(parse(parser, "a;b"), Separator, ";")).toEqual(["a", "b"])
      expect(yield* parse(parser, "")).toBeInstanceOf(Refused)
    })
  )

  it.scoped("may turn an error response into its own error", () =>
    Effect.gen(function* () {
      const parser = Parser.json.pipe(
        Parser.mapError((error) =>
          error.response.status === 422 ? new Refused({ why: String(Buffer.from(error.response.body)) }) : error
        ),
        Parser.optional
      )
      expect(yield* parse(parser, "taken", undefined, 422)).toMatchObject({ _tag: "Refused", why: "taken" })
      expect((yield* parse(parser, "", undefined, 404))._tag).toBe("ClientError")
    })
  )
})

it.scoped("a form is sent in UTF-8 or a legacy charset, and never with a lost character", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": {} })
    for (const charset of [undefined, "gbk"]) {
      yield* queue.execute(get("/x", { method: "POST", body: yield* Body.form({ q: "北京 &=" }, { charset }) }))
    }
    expect(sent.map(({ body }) => String(body))).toEqual(["q=%E5%8C%97%E4%BA%AC+%26%3D", "q=%B1%B1%BE%A9+%26%3D"])
    expect(sent[1].headers["content-type"]).toBe("application/x-www-form-urlencoded; charset=gbk")
    expect((yield* Effect.flip(Body.form({ q: "北京" }, { charset: "latin1" }))).message).toContain('"q"')
  })
)
