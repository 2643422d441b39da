import type { Duplex } from "node:stream";
import { onAbort } from "../../base/async/abort.js";
import { parseToken } from "../../base/crypto/token.js";
import type { Credentials } from "../exchange.js";
import { socketOver } from "../stream-socket.js";
import { generateTunnelKey, offerKey } from "./cipher.js";
import { lastFrame } from "./frames.js";
import type { TargetStream } from "./mux-exchange.js";
import { strangerStayed, type TunnelOrigin, type TunnelTarget } from "./target.js";

/** Whether a tunnel's token asks for TLS. It is not checked: the caller is judged inside. */
export function asksForTls(token: string): boolean {
  try {
    return parseToken(token).claims.tls === true;
  } catch {
    return false;
  }
}

/** Answers one TLS tunnel: it proves the node's key, then joins the lane to the gRPC port. */
export async function serveTlsTunnel(lane: TargetStream, target: TunnelTarget, way: TunnelOrigin): Promise<void> {
  const { dispatcher, limits } = target;
  lane.post({ keyExchange: offerKey(generateTunnelKey(), target.signingKey), standby: way.isStandby() });

  let known: Credentials | undefined;
  const onCall = (credentials: Credentials): void => {
    if (!known && dispatcher.knows(credentials)) known = credentials;
  };
  // A known caller may stay for as long as its session does. A stranger must not keep one of the few tunnels.
  const timer = setInterval(() => {
    if (!known || !dispatcher.knows(known)) lane.fail(strangerStayed(limits));
  }, limits.handshakeMs);

  const socket = socketOn(lane);
  const closed = new Promise((resolve) => socket.once("close", resolve));
  onAbort(lane.signal, () => socket.destroy(lane.signal.reason));
  lane.isStrangers = true;
  const onWelcome = (): void => {
    lane.isStrangers = false;
  };
  target.acceptTls(socket, { servicesOnly: way.servicesOnly, onCall, onWelcome });
  await closed;
  clearInterval(timer);
  lane.post(lastFrame(lane.signal.reason));
}

export function socketOn(lane: TargetStream): Duplex {
  let halfClosed = false;
  const socket = socketOver({
    async read() {
      const frame = halfClosed ? undefined : await lane.read();
      halfClosed = frame?.clientEnd ?? true;
      return frame && (frame.requestPayload.value ?? new Uint8Array());
    },
    post: (value) => lane.post({ responsePayload: { case: "payload", value } }),
    ready: () => lane.ready(),
    // Invoke has no half-close for the target, and HTTP/2 needs none.
    end: () => void setImmediate(() => socket.destroy()),
    close: () => {},
  });
  socket.allowHalfOpen = false;
  return socket;
}
