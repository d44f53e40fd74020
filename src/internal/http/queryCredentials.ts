/** Which parameters of a query say who is asking, and so belong on every page of a list. */
import { isCredential } from "./sharing.js"

/** Such as `page_token`, `$deltatoken` and `sort_key`, which only look like credentials. */
const OF_THE_LIST =
  /page|paging|pagination|next|prev|skip|delta|sync|continu|cursor|scroll|resum|marker|offset|start|after|before|since|last|sort|order/

/** These go with a secret or are the key itself, whatever else their name has in it. */
const OF_THE_CALLER = /^(client|app)[-_]?id$|access[-_]?token|api[-_]?key/

const SIGNATURE = /signature$|^sig$|^hmac$/

const PASSWORD = /passw|pwd/
const USER_NAME = /^(user[-_]?(name|id)?|login|email)$/

/** Gives their names in lower case. `listed` are the names that the user has called credentials. */
export const credentialsInQuery = ({ searchParams }: URL, listed: ReadonlyArray<string>): Array<string> => {
  const names = [...searchParams.keys()].map((name) => name.toLowerCase())
  const hasPassword = names.some((name) => PASSWORD.test(name))
  return names.filter((name) => {
    if (listed.some((it) => it.toLowerCase() === name) || OF_THE_CALLER.test(name)) return true
    return (isCredential(name, []) && !OF_THE_LIST.test(name)) || (hasPassword && USER_NAME.test(name))
  })
}

/** A signed query is good only as it was written: nothing can be added to it, or taken from it to another. */
export const isSigned = ({ searchParams }: URL): boolean =>
  [...searchParams.keys()].some((name) => SIGNATURE.test(name.toLowerCase()))
