import { onAbort, untilAborted } from "../../base/async/abort.js";
import { Code, invalid, permissionDenied, VoltError } from "../../base/errors.js";
import type { OpenCall } from "../../rpc/service-client.js";
import { VoltTunnel } from "../../rpc/tunnel/volt-caller.js";
import type { SessionTransport } from "../lease.js";
import { fitsDid, keyIn, signToken, TunnelKey } from "./keys.js";
import { TunnelSocket } from "./socket.js";

/** A closed relay needs its `id`, and a `pass` or a `session_id`. */
export interface RelayContact {
  readonly http_address?: string | undefined;
  readonly id?: string | undefined;
  /** From `voltmesh relay pass`. */
  readonly pass?: string | undefined;
  /** A session that the same key has on the relay. */
  readonly session_id?: string | undefined;
  /** With it, that node carries the calls on to one of its own relays. */
  readonly onward_pass?: string | undefined;
}

/** What a browser needs of a node's `volt.json`. With `relay`, every call goes through that one. */
export interface VoltContact {
  readonly id: string;
  readonly public_key?: string | undefined;
  readonly http_address?: string | undefined;
  readonly display_name?: string | undefined;
  readonly relay?: RelayContact | undefined;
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
  /** Where paths start, if that is not the caller's own home. */
  readonly home_id?: string | undefined;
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
  const { id: relayId, pass, session_id: sub, onward_pass: onwardPass } = volt.relay ?? {};
  if ((pass || sub) && !relayId) throw invalid("volt.relay.id", "is required with a pass or a session");
  // A token for such a relay would be good on the node.
  if (relayId === volt.id) throw invalid("volt.relay", "must be another node than the one that is called");
  if (sub && !/^https:|^http:\/\/(localhost|127(\.\d+){3}|\[::1\])(:\d+)?(\/|$)/.test(address))
    throw invalid("volt.relay.http_address", "must be HTTPS, or anyone on the way could use your session there");
  let socket: TunnelSocket | undefined;
  let latest: { readonly key: TunnelKey; readonly relayToken: string | undefined; readonly madeMs: number } | undefined;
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
        relayToken: pass || sub ? signToken(key, { aud: relayId, sub, pass }) : undefined,
        madeMs: Date.now(),
      };
    const invoke = current.open({ relay_token: latest.relayToken, onward_pass: onwardPass });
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
