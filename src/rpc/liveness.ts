import type { Http2Session } from "node:http2";

/** On a slow link, pings wait behind data for minutes. */
export const maxOutstandingPings = 1000;
/** More than a dead connection's buffers keep accepting in each tick. */
const progressBytes = 64 * 1024;
const maxSilentTicks = 3;

interface Counters {
  readonly bytesRead: number;
  readonly bytesWritten: number;
}

/**
 * Calls `onDead` when nothing has moved on a connection for up to twice `keepaliveMs`. gRPC's own keepalive waits for
 * the answer to one ping, and so cuts a slow link on which that ping is behind data. Here any byte counts, and each
 * side pings whenever it has nothing else to send. Returns its timer, which does not keep the process alive.
 * Silence counts only after a ping, which `mayPing` can put off.
 */
export function watchLiveness(
  session: Http2Session,
  socket: Counters,
  keepaliveMs: number,
  onDead: () => void,
  mayPing: () => boolean = () => true,
): NodeJS.Timeout {
  let read = 0;
  let written = 0;
  let silentTicks = 0;
  /** Whether a ping has gone out since the last sign of life. */
  let isAnswerDue = false;
  const timer = setInterval(() => {
    if (session.destroyed) return;
    const hasReceived = socket.bytesRead > read;
    const sentBytes = socket.bytesWritten - written;
    read = socket.bytesRead;
    written = socket.bytesWritten;
    // Node.js does not read while a write is blocked, so writes that get through count too.
    const isAlive = hasReceived || sentBytes >= progressBytes;
    const pings = (!hasReceived || sentBytes === 0) && mayPing();
    isAnswerDue = pings || (isAnswerDue && !isAlive);
    silentTicks = isAlive || !isAnswerDue ? 0 : silentTicks + 1;
    if (silentTicks >= maxSilentTicks) onDead();
    else if (pings) session.ping(() => {});
  }, keepaliveMs / 2).unref();
  session.once("close", () => clearInterval(timer));
  return timer;
}
