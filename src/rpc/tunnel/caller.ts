import type { KeyObject } from "node:crypto";
import type { Duplex } from "node:stream";
import { publicKeyDer } from "../../base/crypto/keys.js";
import { permissionDenied, type VoltError } from "../../base/errors.js";
import type { InvokeResponse } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { ClientStream } from "../exchange.js";
import { socketOver } from "../stream-socket.js";
import { generateTunnelKey, isOfferedBy, offersTls, TunnelCipher } from "./cipher.js";
import type { RequestFrame } from "./frames.js";

export type InvokeStream = ClientStream<InvokeResponse, RequestFrame>;

export interface TunnelPeer {
  readonly id: string;
  readonly publicKey: KeyObject;
  /** A token for the target, with this as its `k` claim. */
  token(tunnelKey: string): string;
}

/** A tunnel whose target has proved its key. */
export interface OpenedTunnel {
  readonly invoke: InvokeStream;
  /** What the target signed, so a relay cannot change it. */
  readonly offersTls: boolean;
  /** The target would rather be reached through another relay. */
  readonly standby: boolean;
  /** For a Volt tunnel. */
  cipher(): TunnelCipher;
}

/** Opens a tunnel on a fresh Invoke stream. Nothing but the token is sent until the target has proved its key. */
export async function openTunnel(invoke: InvokeStream, target: TunnelPeer): Promise<OpenedTunnel> {
  try {
    const tunnelKey = generateTunnelKey();
    invoke.post({ token: target.token(publicKeyDer(tunnelKey).toString("base64")), targetDid: [target.id] });
    const { keyExchange: offer, standby = false } = (await invoke.read()) ?? {};
    if (!offer || !isOfferedBy(offer, target.publicKey))
      throw permissionDenied(`what answered through the relay does not hold the key of ${target.id}`);
    const cipher = (): TunnelCipher => new TunnelCipher(tunnelKey, offer.encryptionKey);
    return { invoke, offersTls: offersTls(offer), standby, cipher };
  } catch (error) {
    invoke.cancel();
    throw error;
  }
}

/** A TLS tunnel as a socket to the target's gRPC port. It emits "standby" when the target has a cheaper relay again. */
export function socketThrough(invoke: InvokeStream, explain: (error: unknown) => VoltError): Duplex {
  const socket = socketOver({
    async read() {
      const frame = await invoke.read().catch((error: unknown) => Promise.reject(explain(error)));
      if (frame?.standby) socket.emit("standby");
      return frame && (frame.responsePayload.case === "payload" ? frame.responsePayload.value : new Uint8Array());
    },
    post: (value) => invoke.post({ requestPayload: { case: "payload", value } }),
    ready: () => invoke.ready(),
    end: () => invoke.end(),
    close: () => invoke.cancel(),
  });
  return socket;
}
