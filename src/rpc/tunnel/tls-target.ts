import type { Duplex } from "node:stream";
import { onAbort } from "../../base/async/abort.js";
import { parseToken } from "../../base/crypto/token.js";
import type { Credentials } from "../exchange.js";
import { socketOver } from "../stream-socket.js";
import { generateTunnelKey, offerKey } from "./cipher.js";
import { lastFrame } from "./frames.js";
import type { TargetStream } from "./mux-exchange.js";
import { authTimeout, type TunnelOrigin, type TunnelTarget } from "./target.js";

/** Whether a tunnel's token asks for TLS. It is not checked: the caller is authenticated inside the tunnel. */
export function asksForTls(token: string): boolean {
  try {
    return parseToken(token).claims.tls === true;
  } catch {
    return false;
  }
}

/** Answers one TLS tunnel: it proves the node's key, then joins the stream to the gRPC port. */
export async function serveTlsTunnel(stream: TargetStream, target: TunnelTarget, origin: TunnelOrigin): Promise<void> {
  const { dispatcher, limits } = target;
  stream.post({ keyExchange: offerKey(generateTunnelKey(), target.signingKey), standby: origin.isStandby() });

  let known: Credentials | undefined;
  const onCall = (credentials: Credentials): void => {
    if (!known && dispatcher.knows(credentials)) known = credentials;
  };
  // An authenticated caller may stay for as long as its session lasts. Any other must not hold one of the few tunnels.
  const timer = setInterval(() => {
    if (!known || !dispatcher.knows(known)) stream.fail(authTimeout(limits));
  }, limits.handshakeMs);

  const socket = socketOn(stream);
  const closed = new Promise((resolve) => socket.once("close", resolve));
  onAbort(stream.signal, () => socket.destroy(stream.signal.reason));
  stream.isUnauthenticated = true;
  const onWelcome = (): void => {
    stream.isUnauthenticated = false;
  };
  target.acceptTls(socket, { servicesOnly: origin.servicesOnly, onCall, onAuthenticated: onWelcome });
  await closed;
  clearInterval(timer);
  stream.post(lastFrame(stream.signal.reason));
}

export function socketOn(stream: TargetStream): Duplex {
  let halfClosed = false;
  const socket = socketOver({
    async read() {
      const frame = halfClosed ? undefined : await stream.read();
      halfClosed = frame?.clientEnd ?? true;
      return frame && (frame.requestPayload.value ?? new Uint8Array());
    },
    post: (value) => stream.post({ responsePayload: { case: "payload", value } }),
    ready: () => stream.ready(),
    // Invoke has no half-close for the target, and HTTP/2 needs none.
    end: () => void setImmediate(() => socket.destroy()),
    close: () => {},
  });
  socket.allowHalfOpen = false;
  return socket;
}
