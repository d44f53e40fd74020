import { hash } from "node:crypto"
import { createSecureContext, type SecureContextOptions } from "node:tls"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import { messageOf } from "../description/messageOf.js"

/** Certificates and keys, as `tls.connect` takes them. `ca` replaces Node's own list of authorities. */
export interface Tls extends Pick<SecureContextOptions, "ca" | "cert" | "key" | "pfx" | "passphrase" | "minVersion"> {
  /** False accepts any certificate. Default true. */
  readonly rejectUnauthorized?: boolean | undefined
}

// All of them reach `tls.connect`, so its other options are not mistakes.
const known = knownNames<Record<string, unknown>>("tls", {
  ca: 1,
  cert: 1,
  key: 1,
  pfx: 1,
  passphrase: 1,
  minVersion: 1,
  rejectUnauthorized: 1,
  allowPartialTrustChain: 1,
  checkServerIdentity: 1,
  ciphers: 1,
  crl: 1,
  ecdhCurve: 1,
  enableTrace: 1,
  maxVersion: 1,
  minDHSize: 1,
  secureOptions: 1,
  secureProtocol: 1,
  sigalgs: 1
})

export const checkTls = (tls: Tls): void => {
  known.note(tls)
  for (const name of ["ca", "cert", "key"] as const) {
    const value = tls[name]
    if (typeof value === "string" && !value.includes("-----BEGIN")) {
      throw new check.Invalid(`tls.${name} must be PEM text; if it is a path, read the file first`)
    }
  }
  try {
    createSecureContext(tls)
  } catch (error) {
    throw new check.Invalid(`the tls option is not usable (${messageOf(error)})`)
  }
}

/** A digest of the client certificate, which is a credential like any other. */
export const identityOf = (tls: Tls | undefined): string | undefined => {
  const certificate = tls?.cert ?? tls?.pfx
  return certificate === undefined ? undefined : hash("sha256", JSON.stringify(certificate))
}
