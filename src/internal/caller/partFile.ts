import { randomBytes } from "node:crypto"
import { type FileHandle, mkdir, open, rename, rm, stat } from "node:fs/promises"
import { dirname, join } from "node:path"

/** A temporary file beside its destination, which it replaces only once it is complete. */
export class PartFile {
  size = 0

  private constructor(
    private readonly handle: FileHandle,
    private readonly temporary: string,
    private readonly destination: string
  ) {}

  static async create(destination: string): Promise<PartFile> {
    const existing = await stat(destination).catch(() => undefined)
    // Renaming over a folder fails only at the very end, and over a device it would replace that.
    if (existing?.isFile() === false) throw new Error("it exists and is not a regular file")
    await mkdir(dirname(destination), { recursive: true })
    const temporary = join(dirname(destination), `.download-${randomBytes(8).toString("hex")}.part`)
    return new PartFile(await open(temporary, "wx", existing?.mode), temporary, destination)
  }

  async append(chunk: Uint8Array): Promise<void> {
    for (let at = 0; at < chunk.length;) {
      const { bytesWritten } = await this.handle.write(chunk, at, chunk.length - at, this.size)
      at += bytesWritten
      this.size += bytesWritten
    }
  }

  async restart(): Promise<void> {
    await this.handle.truncate(0)
    this.size = 0
  }

  async commit(): Promise<void> {
    // Otherwise a power cut could leave an empty file where the old one was.
    await this.handle.datasync()
    await this.handle.close()
    await rename(this.temporary, this.destination)
  }

  /** Does nothing after a commit. */
  async discard(): Promise<void> {
    await this.handle.close().catch(() => {})
    await rm(this.temporary, { force: true }).catch(() => {})
  }
}
