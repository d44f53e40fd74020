/** Settings of the text, JSON and XML parsers. */
export interface Options {
  /** The charset of a server that omits or misstates it. Only a byte-order mark that fits the bytes wins over it. */
  readonly charset?: string | undefined
  /** Lets `text` put U+FFFD for bytes that do not fit the charset, instead of failing. Default false. */
  readonly lossy?: boolean | undefined
  /** How deeply XML elements may nest, up to 1,000. Default 256. */
  readonly maxXmlDepth?: number | undefined
}
