import * as Effect from "effect/Effect"
import type Sharp from "sharp"
import { InvalidRequestError, type VolleyError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"
import { lazyModule } from "../effect/eager.js"
import { makeGate } from "../concurrency/gate.js"
import { type Fit, fitted, type Size } from "../http/imageSize.js"
import { mediaType } from "../http/message.js"
import { messageOf } from "../description/messageOf.js"
import { factsOf, type Input, overLimit, refuse } from "../parse/parser.js"

/** A file format, or "raw" for rows of RGBA pixels at a byte for each channel. */
export type Format = "jpeg" | "png" | "webp" | "gif" | "avif" | "tiff" | "raw"

/** An image that is upright and at its final size. */
export interface Image {
  readonly width: number
  readonly height: number
  /** What `data` is in. */
  readonly format: Format
  readonly data: Uint8Array
}

export const FORMATS = ["jpeg", "png", "webp", "gif", "avif", "tiff", "raw"] as const

/** The checked options of an image request. */
export interface Recipe {
  readonly box: Size
  readonly fit: Fit
  readonly format: Format | undefined
  readonly maxPixels: number
}

// Each takes one of Node's four pool threads, and files and DNS need theirs.
const decoding = makeGate(2)

class TooLarge extends Error {}

const checkPixels = ({ height, width }: Size, maxPixels: number): void => {
  if (width * height > maxPixels) throw new TooLarge(`${width}×${height}`)
}

const transform = async (sharp: typeof Sharp, bytes: Uint8Array, recipe: Recipe): Promise<Image> => {
  // "error" refuses a cut-off file, and forgives the warnings that many good ones raise.
  const image = sharp(bytes, { autoOrient: true, failOn: "error", limitInputPixels: false })
  const { autoOrient: upright, compression, format: container, orientation = 1 } = await image.metadata()
  const { height, width } = fitted(upright, recipe.box, recipe.fit)
  checkPixels(upright, recipe.maxPixels)
  checkPixels({ width, height }, recipe.maxPixels)
  const source = FORMATS.find((it) => it === (compression === "av1" ? "avif" : container))
  const format = recipe.format ?? source ?? "png"
  if (format === source && orientation === 1 && width === upright.width && height === upright.height) {
    // Decoded only to prove it whole: encoding it again would lose quality and animation.
    await image.resize(1, 1, { fit: "fill" }).raw().toBuffer()
    return { width, height, format, data: new Uint8Array(bytes) }
  }
  image.resize(width, height, { fit: "fill" })
  const output = format === "raw" ? image.toColourspace("srgb").ensureAlpha().raw() : image.toFormat(format)
  return { width, height, format, data: await output.toBuffer() }
}

const library = lazyModule(async () => (await import("sharp")).default)

const loadSharp = (input: Input) =>
  Fx.catchDefect(
    library(),
    (cause) =>
      new InvalidRequestError({
        ...factsOf(input),
        cause,
        reason: 'images need the sharp package; run "npm install sharp"'
      })
  )

export const decodeImage = (input: Input, recipe: Recipe): Effect.Effect<Image, VolleyError> =>
  Effect.flatMap(loadSharp(input), (sharp) => {
    const { body, headers } = input.answer.message
    const decode = (signal: AbortSignal) =>
      decoding(() => {
        signal.throwIfAborted()
        return transform(sharp, body, recipe)
      })
    return Fx.catchAll(Effect.tryPromise(decode), ({ cause }): Effect.Effect<never, VolleyError> => {
      if (cause instanceof TooLarge) {
        return overLimit(input, `an image of ${cause.message} has more pixels than`, "maxPixels", recipe.maxPixels)
      }
      const [problem] = messageOf(cause).split("\n")
      return refuse(input, `the ${mediaType(headers) || "untyped"} body is not a whole image (${problem})`, cause)
    })
  })
