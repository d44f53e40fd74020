// A progress bar on the last line, with messages above it. It sets no mode of the terminal, which a kill would leave on.
const { stdout } = process
const WIDTH = 30
const CLEAR_LINE = stdout.isTTY ? "\r\x1b[K" : ""

export const say = (text) => stdout.write(`${CLEAR_LINE}${text}\n`)

let printedAt = 0

export const drawProgress = ({ failed, skipped, succeeded, total, waitingUntil }) => {
  const ended = succeeded + failed + skipped
  const bar = "#".repeat((WIDTH * ended) / total).padEnd(WIDTH, ".")
  const wait = waitingUntil ? `, waiting until ${new Date(waitingUntil).toLocaleTimeString()}` : ""
  const line = `  [${bar}] ${ended}/${total}${wait}`
  if (stdout.isTTY) return stdout.write(CLEAR_LINE + line)

  // A file or a pipe gets a line each second.
  if (Date.now() - printedAt < 1000 && ended < total) return
  printedAt = Date.now()
  say(line)
}
