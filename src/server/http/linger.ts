import type { IncomingMessage } from "node:http";
import { Socket } from "node:net";

/**
 * Closes in stages, as RFC 9112 section 9.6 advises, if the connection's last answer goes out before its request has
 * all arrived. Node.js would close at once, and the reset would reach the sender ahead of the answer.
 */
export function lingerAfterAnswer(request: IncomingMessage, lingerMs: number): void {
  const { socket } = request;
  const close = (): void => Socket.prototype.destroySoon.call(socket);
  // It is what Node.js calls after a connection's last answer.
  socket.destroySoon = () => {
    if (request.complete || socket.destroyed) return close();
    const timer = setTimeout(() => socket.destroy(), lingerMs);
    socket.once("close", () => clearTimeout(timer)).end();
    request.once("end", close).unpipe().resume();
  };
}
