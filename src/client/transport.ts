import { Code, hasCode, invalid, VoltError } from "../errors.js";
import { defaultLimits } from "../limits.js";
import { openTunnel } from "../tunnel/caller.js";
import { Channel } from "./channel.js";
import { type ClientConfig, nodeKeyOf, privateKeyOf } from "./config.js";
import { RelayClient } from "./relay-client.js";
import type { OpenCall } from "./service.js";
import { Tokens } from "./tokens.js";

/** The way to a node. */
export interface Transport {
  readonly open: OpenCall;
  close(): void;
}

/** Through the relay if the configuration names one, and otherwise direct. */
export function transportFor(config: ClientConfig): Transport {
  const { volt, credential } = config;
  const key = privateKeyOf(config);
  const publicKey = nodeKeyOf(volt);
  const tokens = new Tokens(key, volt.id, credential?.session_id || undefined, Date.now);

  if (!volt.relay) {
    const channel = new Channel({ id: volt.id, address: volt.address ?? "", caPem: volt.ca_pem }, defaultLimits);
    return { open: async (method) => channel.open(method, tokens.bearer()), close: () => channel.close() };
  }

  // Tokens for such a relay would be good on the node.
  if (volt.relay.id === volt.id) throw invalid("volt.relay", "must be another node than the one that is called");
  const { address } = volt.relay;
  const relay = new RelayClient(volt.relay, {
    key,
    name: config.client_name ?? "",
    limits: defaultLimits,
    now: Date.now,
  });
  const target = { id: volt.id, publicKey, token: (tunnelKey: string) => tokens.forTunnel(tunnelKey) };
  const open: OpenCall = (method, signal) =>
    relay
      .use(async (api) => {
        const invoke = await api.invoke({ signal });
        const silent = (): void =>
          invoke.cancel(new VoltError(Code.Unavailable, `the node did not answer through ${address}`));
        const timer = setTimeout(silent, defaultLimits.handshakeMs);
        return openTunnel(invoke, target, method).finally(() => clearTimeout(timer));
      })
      .catch((error: unknown) => {
        if (!hasCode(error, Code.Unavailable)) throw error;
        if (!error.message.endsWith("invocation: not found"))
          throw new VoltError(error.code, `the relay: ${error.message}`);
        throw new VoltError(
          Code.Unavailable,
          `${volt.id} is not attached to the relay at ${address}; is it running, with --via?`,
        );
      });
  return { open, close: () => relay.close() };
}
