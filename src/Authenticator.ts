/**
 * Supplies the token for some origins, and a new one when they refuse it.
 *
 * All callers of a queue share that token, so it is never one user's. For those there is the `callerHeaders` option.
 */
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"

/** What a queue needs to authenticate. It keeps the token until an origin answers 401. `R` joins the layer's needs. */
export interface Authenticator<R = never> {
  /** The only origins that get the token, such as "https://api.example.com". */
  readonly origins: ReadonlyArray<string>
  /** Gets a token. However many requests wait for one, it runs once. */
  readonly getToken: Effect.Effect<string | Redacted.Redacted, unknown, R>
  /** Told of a refused token, before `getToken` runs again. */
  readonly invalidateToken?: ((token: string) => Effect.Effect<unknown, unknown, R>) | undefined
  /** The header that carries the token. Default "authorization". */
  readonly header?: string | undefined
  /** The word before the token; "" for none. Default "Bearer" in the Authorization header, and none in any other. */
  readonly scheme?: string | undefined
}

/** Types an authenticator for the `authenticator` option. The queue checks it when its layer is built. */
export const make = <R = never, R2 = R>(
  options: Omit<Authenticator<R>, "invalidateToken"> & Pick<Authenticator<R2>, "invalidateToken">
): Authenticator<R | R2> => ({ ...options })
