import type { DescMethod } from "@bufbuild/protobuf";
import { signToken } from "../base/crypto/token.js";
import { invalid, permissionDenied } from "../base/errors.js";
import { defaultLimits, type Limits } from "../base/limits.js";
import type { OpenCall } from "../rpc/service-client.js";
import type { OpenedTunnel, TunnelPeer } from "../rpc/tunnel/caller.js";
import { VoltTunnel } from "../rpc/tunnel/volt-caller.js";
import { Channel } from "./channel.js";
import { addressesOf, type ClientConfig, nodeKeyOf, privateKeyOf, relaysOf } from "./config.js";
import { type Dialer, dialerFor, type OnStep } from "./dial.js";
import type { SessionTransport } from "./lease.js";
import { race } from "./race.js";
import { NoTlsTunnels, RelayDialer } from "./relay-dialer.js";
import { TokenSigner } from "./token-signer.js";

export interface Transport extends SessionTransport {
  /** The dialers of the node's gRPC port, for proxying another client's bytes. */
  readonly dialers: readonly Dialer[];
}

/** Through the relays if the configuration names any, and otherwise direct. With `direct_first` it tries both. */
export function transportFor(
  config: ClientConfig,
  limits: Limits = defaultLimits,
  onStep?: OnStep,
  now: () => number = Date.now,
): Transport {
  const { volt, credential } = config;
  const key = privateKeyOf(config);
  const node = { id: volt.id, publicKey: nodeKeyOf(volt) };
  let tokens = new TokenSigner(key, volt.id, credential?.session_id || undefined, now);
  const user = { key, name: config.client_name ?? "", limits, now };
  // This token names no session, since the relay can read it.
  const tlsTarget = { ...node, token: (k: string) => signToken(key, { aud: volt.id, k, tls: true }, now()) };
  const relays = relaysOf(volt).map((relay) => {
    // Tokens for such a relay would be good on the node.
    if (relay.id === volt.id) throw invalid("volt.relay", "must be another node than the one that is called");
    return new RelayDialer(relay, user, tlsTarget);
  });
  const direct = (): Dialer[] =>
    addressesOf({ ...volt, address: volt.address ?? "" }).map((each) =>
      dialerFor(each, "node", limits.connectTimeoutMs),
    );
  const dialers =
    relays.length === 0 ? direct() : volt.direct_first && volt.address ? [...direct(), ...relays] : relays;
  const channel = new Channel({ id: volt.id, dialers, caPem: volt.ca_pem }, { key, limits, onStep });
  const voltTunnels = new VoltTunnels(relays, { ...node, token: (k) => tokens.forTunnel(k) }, limits);

  const open: OpenCall = async (method, signal, handlers) => {
    const call = voltTunnels.inUse ? await voltTunnels.open(method, signal) : undefined;
    if (call) return call;
    try {
      return await channel.open(method, () => credential?.token ?? tokens.bearer(), signal, false, handlers);
    } catch (error) {
      if (!(error instanceof NoTlsTunnels)) throw error;
    }
    voltTunnels.inUse = true;
    return (await voltTunnels.open(method, signal)) ?? Promise.reject(downgradeRefused);
  };
  function close(): void {
    channel.close();
    for (const relay of relays) relay.close();
  }
  function useSession(id: string): void {
    tokens = new TokenSigner(key, volt.id, id, now);
  }
  return { open, dialers, useSession, close };
}

const downgradeRefused = permissionDenied(
  "the node offers TLS tunnels, but the relay passed on an old answer that says otherwise; do not trust this relay",
);

/** A Volt tunnel for each call, to a node that has no TLS tunnels. */
class VoltTunnels {
  inUse = false;

  constructor(
    private readonly relays: readonly RelayDialer[],
    private readonly target: TunnelPeer,
    private readonly limits: Limits,
  ) {}

  /** Undefined, with nothing sent, if the node turns out to offer TLS. */
  async open(method: DescMethod, signal: AbortSignal | undefined): Promise<VoltTunnel | undefined> {
    const discard = ({ invoke }: OpenedTunnel): void => invoke.cancel();
    const attempt = (relay: RelayDialer, attemptSignal: AbortSignal): Promise<OpenedTunnel> =>
      relay.openTunnelTo(this.target, attemptSignal);
    const standbyWaitMs = this.limits.failoverMs;
    const tunnel = await race({ dialers: this.relays, attempt, discard, standbyWaitMs, signal });
    this.inUse = !tunnel.offersTls;
    return this.inUse ? new VoltTunnel(tunnel.invoke, tunnel.cipher(), method) : void discard(tunnel);
  }
}
