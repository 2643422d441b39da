import { onAbort, untilAborted } from "../../base/async/abort.js";
import { Code, invalid, permissionDenied, VoltError } from "../../base/errors.js";
import type { OpenCall } from "../../rpc/service-client.js";
import { VoltTunnel } from "../../rpc/tunnel/volt-caller.js";
import type { SessionTransport } from "../lease.js";
import { fitsDid, keyIn, TunnelKey } from "./keys.js";
import { TunnelSocket } from "./socket.js";

/** What a browser needs of a node's `volt.json`. With `relay`, every call goes through that one, which must be open. */
export interface VoltContact {
  readonly id: string;
  readonly public_key?: string | undefined;
  readonly http_address?: string | undefined;
  readonly relay?: { readonly http_address?: string | undefined } | undefined;
}

/** The same form as a Node.js client's. Keep it private: it holds the key. */
export interface ClientConfig {
  readonly client_name?: string | undefined;
  readonly credential?:
    | {
        readonly key?: string | undefined;
        readonly session_id?: string | undefined;
        readonly identity_did?: string | undefined;
      }
    | undefined;
  /** Present if the session has a lease, which the client then refreshes. */
  readonly login?: object | undefined;
  readonly volt: VoltContact;
}

export interface TransportOptions {
  /** For a program that has no global one. */
  readonly WebSocket?: typeof WebSocket | undefined;
}

/** Short enough that a reused token is still good on a node whose clock is half a minute ahead. */
const tokenReuseMs = 20_000;

/** A Volt tunnel for each call, on a WebSocket that is opened on demand, and reopened after it is lost. */
export function transportFor({ volt, credential }: ClientConfig, options: TransportOptions): SessionTransport {
  const address = volt.relay ? volt.relay.http_address : volt.http_address;
  if (!address || !/^https?:\/\//.test(address))
    throw invalid(volt.relay ? "volt.relay.http_address" : "volt.http_address", "must be an HTTP URL");
  const key = keyIn("private", credential?.key, "credential.key");
  const nodeKey = keyIn("public", volt.public_key, "volt.public_key");
  if (!fitsDid(nodeKey, volt.id))
    throw invalid("volt.id", "does not belong to the key in public_key; get the node's volt.json again");
  let socket: TunnelSocket | undefined;
  let latest: { readonly key: TunnelKey; readonly madeMs: number } | undefined;
  let isClosed = false;
  let sessionId = credential?.session_id;

  const open: OpenCall = async (method, signal = new AbortController().signal) => {
    if (isClosed) throw closed;
    if (!socket || socket.isBroken) socket = new TunnelSocket(address, options.WebSocket ?? WebSocket);
    const current = socket;
    await untilAborted(signal, current.opened);
    if (!latest || Math.abs(Date.now() - latest.madeMs) > tokenReuseMs)
      latest = {
        key: new TunnelKey(key, { aud: volt.id, sub: sessionId || undefined }),
        madeMs: Date.now(),
      };
    const invoke = current.open();
    const tunnelKey = latest.key;
    const stopListening = onAbort(signal, () => invoke.cancel());
    try {
      invoke.post({ token: tunnelKey.token, targetDid: volt.relay ? [volt.id] : [] });
      const offer = (await invoke.read())?.keyExchange;
      const cipher = offer && tunnelKey.cipherFor(offer, nodeKey);
      if (!cipher) throw permissionDenied(`what answered at ${address} does not hold the key of ${volt.id}`);
      return new VoltTunnel(invoke, cipher, method, invoke.finish);
    } catch (error) {
      invoke.cancel();
      throw error;
    } finally {
      stopListening();
    }
  };
  function close(): void {
    isClosed = true;
    socket?.close(closed);
  }
  function useSession(id: string): void {
    sessionId = id;
    latest = undefined;
  }
  return { open, useSession, close };
}

const closed = new VoltError(Code.Cancelled, "the client was closed");
