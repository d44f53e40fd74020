/** Which cookies go with a request, and which of them say who is asking. */

const nameOf = (pair: string): string => pair.split("=", 1)[0]?.trim() ?? ""

/** The request's own cookies, and those of the jar that have other names. */
export const mergeCookies = (own: string | undefined, kept: string | undefined): string | undefined => {
  if (own === undefined || kept === undefined) return own ?? kept
  const taken = new Set(own.split(";").map(nameOf))
  const others = kept.split(/; */).filter((pair) => !taken.has(nameOf(pair)))
  return [own, ...others].join("; ")
}

/** Load balancers and bot managers set these for every visitor, and renew many of them with every response. */
const INFRASTRUCTURE_COOKIES = [
  /^AWS(ALB(TG)?|ELB)(CORS)?$/,
  /^AWSALBAPP-\d+$/,
  /^(ARRAffinity(SameSite)?|ApplicationGatewayAffinity(CORS)?|ASLBSA(CORS)?)$/,
  /^GCI?LB$/,
  /^(__cf_bm|_cfuvid|__cflb|__cfruid)$/,
  /^(_abck|ak_bmsc|bm_(s|so|ss|sv|sz|mi))$/,
  /^(incap_ses|visid_incap|nlbi)_/,
  /^(BIGipServer.*|TS01[\da-f]{6})$/,
  /^(datadome|_px(\d|hd|vid|de))$/
]

/** Takes a cookie of a request, or a Set-Cookie line. */
export const isInfrastructureCookie = (cookie: string): boolean => {
  const name = nameOf(cookie)
  return INFRASTRUCTURE_COOKIES.some((pattern) => pattern.test(name))
}

/** A Cookie header without those that identify nobody, or undefined if none is left. Any other is unchanged. */
export const identifyingCookies = (header: string | undefined): string | undefined => {
  const all = header?.split(/; */) ?? []
  const identifying = all.filter((pair) => !isInfrastructureCookie(pair))
  if (identifying.length === all.length) return header
  return identifying.length === 0 ? undefined : identifying.join("; ")
}
