import { Socket } from "node:net";
import { systemCode } from "../../base/errors.js";

type Done = (error?: Error | null) => void;

/**
 * A connection to a site's server, which a failed write does not close. A server may answer and hang up while an
 * upload is under way, and a plain socket would then drop that answer unread.
 */
export class ServerSocket extends Socket {
  /** The system reports a reset only once. If a write got it, the reader would see a clean end. */
  #reset: Error | undefined;

  override _write(chunk: unknown, encoding: BufferEncoding, done: Done): void {
    super._write(chunk, encoding, this.#withoutError(done));
  }

  override _writev(chunks: { chunk: unknown; encoding: BufferEncoding }[], done: Done): void {
    super._writev?.(chunks, this.#withoutError(done));
  }

  override push(chunk: unknown, encoding?: BufferEncoding): boolean {
    if (chunk !== null || !this.#reset) return super.push(chunk, encoding);
    this.destroy(this.#reset);
    return false;
  }

  #withoutError(done: Done): Done {
    return (error) => {
      if (error && systemCode(error) !== "EPIPE") this.#reset ??= error;
      done();
    };
  }
}
