import type { RequestListener } from "node:http";

const maxWaiting = 32;

/**
 * Starts a pipelined request only when those before it are answered. Until then Node.js does not tell its response
 * that the connection has ended, so whatever it had opened would stay open.
 */
export function oneAtATime(serve: RequestListener): RequestListener {
  const waiting = new WeakMap<object, number>();
  return (request, response) => {
    if (response.socket) return serve(request, response);
    const { socket } = request;
    const count = (step: number): number => waiting.set(socket, (waiting.get(socket) ?? 0) + step).get(socket) ?? 0;
    if (count(1) > maxWaiting) return void socket.destroy();
    response.once("socket", () => {
      count(-1);
      if (!socket.destroyed) serve(request, response);
    });
  };
}
