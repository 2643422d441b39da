import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { DescMethod } from "@bufbuild/protobuf";

/** Under nghttp2's thousand, and over the number after which our own client takes a new connection by itself. */
const maxResets = 800;
/** With more calls open, a burst may be under way, and a client repeats a call that crosses a GOAWAY only once. */
const maxCallsWhenCalm = 256;

/**
 * nghttp2 takes a thousand resets in a burst for an attack, and ends the connection with all its calls. Node.js 20 has
 * no setting for that. It stops counting after a GOAWAY, so the node sends a graceful one in time: the open calls go
 * on, and the client makes its next ones on a new connection.
 */
export class ResetCounter {
  #resets = 0;
  /** Node.js does not report a reset that crosses the end of an answer. These are the streams that may have had one. */
  #possibleResets = 0;
  #openCalls = 0;
  #hasSentGoaway = false;

  constructor(private readonly session: ServerHttp2Session) {}

  watch(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, kind: DescMethod["methodKind"] | undefined): void {
    let mayBeReset = kind === "server_streaming";
    if (kind === "bidi_streaming")
      stream.on("finish", () => {
        mayBeReset = !stream.state.remoteClose;
      });
    this.#openCalls++;
    // Unlike "close", this comes before nghttp2 reads the next frame.
    stream.on("aborted", () => this.#count(1, 0));
    stream.on("close", () => {
      this.#openCalls--;
      if (stream.aborted) return;
      if (stream.rstCode) this.#count(1, 0);
      // Our own client sends no user-agent. It counts its resets, and does not repeat a call that crosses a GOAWAY.
      else if (mayBeReset && headers["user-agent"]) this.#count(0, 1);
    });
  }

  #count(resets: number, possibleResets: number): void {
    this.#resets += resets;
    this.#possibleResets += possibleResets;
    const isCalm = this.#openCalls <= maxCallsWhenCalm;
    const total = this.#resets + (isCalm || resets > 0 ? this.#possibleResets : 0);
    if (total < maxResets || this.#hasSentGoaway || this.session.destroyed) return;
    this.#hasSentGoaway = true;
    this.session.goaway();
  }
}
