/** undici, which is loaded on first use. */
import type * as Undici from "undici"
import loadUndici from "./loadUndici.cjs"

export type { Client, Dispatcher } from "undici"

export const undici = (): typeof Undici => loadUndici.loadAll()

/** The class of one connection, which is all that an ordinary request needs. */
export const clientClass = (): typeof Undici.Client => loadUndici.loadClient()
