// Ways around two costs of Node.js's HTTP/2 client, which are a large part of a small call.
import { AsyncResource } from "node:async_hooks";
import type { ClientHttp2Session, ClientHttp2Stream, OutgoingHttpHeaders } from "node:http2";
import { addAbortSignal, Writable } from "node:stream";

/** Node.js sends CANCEL only for its own AbortError, which it otherwise takes a signal for each call to get. */
const aborted = addAbortSignal(
  AbortSignal.abort(),
  new Writable().on("error", () => {}),
).errored as Error;

/** Unlike `close`, this does not half-close the stream first, which would make half an upload look whole. */
export function resetStream(stream: ClientHttp2Stream): void {
  stream.destroy(aborted);
}

/**
 * `request` binds a function to an AsyncResource, which builds two deprecated accessors. They are slow to make on
 * Node.js 20, so it gets a plain `bind`, for this one synchronous call.
 */
export function openStream(session: ClientHttp2Session, headers: OutgoingHttpHeaders): ClientHttp2Stream {
  const { prototype } = AsyncResource;
  const { bind } = prototype;
  prototype.bind = plainBind as typeof bind;
  try {
    return session.request(headers);
  } finally {
    prototype.bind = bind;
  }
}

function plainBind(this: AsyncResource, work: (...args: unknown[]) => unknown, self?: unknown): typeof work {
  return (...args) => this.runInAsyncScope(work, self, ...args);
}
