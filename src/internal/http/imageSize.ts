export interface Size {
  readonly width: number
  readonly height: number
}

export const FITS = ["inside", "outside", "fill"] as const

/** "inside" fits within the box, "outside" covers it without cropping, and "fill" stretches to it. */
export type Fit = (typeof FITS)[number]

const wanted = (source: Size, box: Size, fit: Fit): Size => {
  if (fit === "fill") return { width: box.width || source.width, height: box.height || source.height }
  const widthIsTighter = box.width * source.height <= box.height * source.width
  const byWidth = box.height === 0 || (box.width !== 0 && widthIsTighter === (fit === "inside"))
  const scaled = (side: number, to: number, from: number) => Math.max(1, Math.floor((side * to) / from))
  return byWidth
    ? { width: box.width, height: scaled(source.height, box.width, source.width) }
    : { width: scaled(source.width, box.height, source.height), height: box.height }
}

/** The size that Volley would give an image in a box, where a side of 0 is unbounded. What fits is left alone. */
export const fitted = (source: Size, box: Size, fit: Fit): Size => {
  if (box.width === 0 && box.height === 0) return source
  const size = wanted(source, box, fit)
  return size.width < source.width || size.height < source.height ? size : source
}
