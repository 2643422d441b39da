import { Duplex } from "node:stream";

/**
 * A socket that goes on reading while a write is blocked. Node.js's HTTP/2 does not, so with wide windows two ends
 * that both have much to send wait for each other for ever. It is enough that one end reads, and the peer cannot
 * honestly send more than this end's window meanwhile.
 */
export class ReadAheadSocket extends Duplex {
  bytesRead = 0;
  bytesWritten = 0;

  constructor(
    private readonly inner: Duplex,
    maxUnreadBytes: number,
  ) {
    super({ readableHighWaterMark: maxUnreadBytes, allowHalfOpen: false });
    this.on("error", () => {});
    inner.on("data", (chunk: Buffer) => {
      this.bytesRead += chunk.length;
      if (!this.push(chunk)) inner.pause();
    });
    inner.on("end", () => this.push(null)).resume();
    inner.on("close", () => {
      if (!inner.readableEnded) this.destroy(inner.errored ?? undefined);
    });
    if (inner.destroyed) this.destroy(inner.errored ?? undefined);
  }

  override _read(): void {
    this.inner.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    this.inner.cork();
    for (const [index, { chunk }] of chunks.entries()) {
      this.bytesWritten += chunk.length;
      // A failure closes the inner socket, after what it had received.
      this.inner.write(chunk, index === chunks.length - 1 ? () => done() : undefined);
    }
    this.inner.uncork();
  }

  override _final(done: () => void): void {
    this.inner.end();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.inner.destroy();
    done(error);
  }
}
