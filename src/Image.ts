/** Requests for images, scaled to a box. They need the optional peer `sharp`. */
import * as Exit from "effect/Exit"
import * as check from "./internal/description/check.js"
import { requestOptions } from "./internal/description/requestOptions.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import { type Fit, FITS } from "./internal/http/imageSize.js"
import { decodeImage, type Format, FORMATS, type Image, type Recipe } from "./internal/image/decode.js"
import { makeParser } from "./internal/parse/parser.js"
import type { Parser } from "./Parser.js"
import * as Request from "./Request.js"

export type { Fit, Format, Image }

/** How to size an image. One that already fits is left alone. */
export interface Options {
  /** Default 0, which is unbounded. */
  readonly maxWidth?: number | undefined
  /** Default 0, which is unbounded. */
  readonly maxHeight?: number | undefined
  /** Default "inside". */
  readonly fit?: Fit | undefined
  /** Default: the source's, or PNG if that cannot be written. */
  readonly format?: Format | undefined
  /** A larger source fails with a `LimitError` before it is decoded. Default 64,000,000. */
  readonly maxPixels?: number | undefined
}

const sideOf = (name: string, side = 0): number => (check.count(name, side, 0) === Infinity ? 0 : side)

const recipeOf = ({ fit = "inside", format, maxHeight, maxPixels = 64_000_000, maxWidth }: Options): Recipe => ({
  box: { width: sideOf("maxWidth", maxWidth), height: sideOf("maxHeight", maxHeight) },
  fit: check.oneOf("fit", fit, FITS),
  format: format && check.oneOf("format", format, FORMATS),
  maxPixels: check.count("maxPixels", maxPixels, 1)
})

const known = knownNames<Options>("an image", { maxWidth: 1, maxHeight: 1, fit: 1, format: 1, maxPixels: 1 })
const knownForRequest = knownNames<Options & Request.Options>("an image request", {
  ...known.names,
  ...requestOptions.names
})

/** Decodes an image off the event loop, turns it by its EXIF orientation, and scales it. */
export const parser = (options: Options = {}): Parser<Image> => {
  known.note(options)
  const recipe = check.attempt(() => recipeOf(options))
  if (recipe instanceof check.Invalid) return makeParser(() => Exit.die(recipe), { problem: recipe })
  return makeParser<Image>((input) => decodeImage(input, recipe))
}

/** A request for an image, at low priority unless the options say otherwise. */
export const request = (input: Request.Input, options: Options & Request.Options = {}): Request.Request<Image> => {
  knownForRequest.note(options)
  return Request.make(input, parser(known.pick(options)), {
    ...requestOptions.pick(options),
    priority: options.priority ?? "low"
  })
}
