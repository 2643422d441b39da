import { isDeepStrictEqual } from "node:util";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { within } from "../../base/async/abort.js";
import { Code, hasCode, peerError, unavailable } from "../../base/errors.js";
import type { RelayClient } from "../../client/relay-client.js";
import type { ConnectAcknowledge, ConnectHelloSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { Traffic } from "../../rpc/tunnel/multiplexer.js";
import { type Introduction, proveAttachment } from "../../rpc/tunnel/reachable.js";
import type { TunnelOrigin } from "../../rpc/tunnel/target.js";
import { RouteAnnouncer } from "./announcer.js";
import type { UplinkHealth } from "./health.js";
import type { KnownMembers } from "./members.js";
import type { UplinkSettings, UplinkTarget } from "./settings.js";
import { type ConnectStream, Tunnels } from "./tunnels.js";

const pingTimedOut = unavailable("the relay stopped answering");

/** A Connect stream that the relay has acknowledged. */
export interface Accepted {
  readonly stream: ConnectStream;
  readonly acknowledge: ConnectAcknowledge;
  readonly introduced: Introduction;
}

function introduction(target: UplinkTarget, { discoverable }: UplinkSettings, attachmentProof: string): Introduction {
  const own = target.introduce();
  return { ...own, relayDiscoverable: own.relayDiscoverable && discoverable, attachmentProof };
}

/** Says hello to a relay, enrolling first if it asks for that. */
export function sayHello(
  relay: RelayClient,
  target: UplinkTarget,
  settings: UplinkSettings,
  extra: Pick<MessageInitShape<typeof ConnectHelloSchema>, "standby" | "trial">,
): Promise<Accepted> {
  const { pingIntervalMs, pingTimeoutMs } = target.limits;
  return relay.withEnrolment(async () => {
    const stream = await relay.api.connect();
    const introduced = introduction(
      target,
      settings,
      proveAttachment(target.signingKey, settings.relay.id, target.now()),
    );
    const hello = { ...introduced, pingInterval: pingIntervalMs, tunnelControl: true, mesh: true };
    stream.post({ payload: { case: "hello", value: { ...hello, ...extra } } });
    const answer = (await within(pingTimeoutMs, () => stream.cancel(pingTimedOut), stream.read()))?.payload;
    if (answer?.case === "acknowledge") return { stream, acknowledge: answer.value, introduced };
    throw unavailable("the relay did not acknowledge the hello");
  });
}

/** Shows that the node could attach, without disturbing the link that it has. */
export async function sayTrialHello(
  relay: RelayClient,
  target: UplinkTarget,
  settings: UplinkSettings,
  isAttached: boolean,
): Promise<void> {
  try {
    // A relay that knows no `trial` does know `standby`, which keeps it from dropping the present link.
    (await sayHello(relay, target, settings, { standby: true, trial: true })).stream.cancel();
  } catch (error) {
    if (!isAttached || !hasCode(error, Code.AlreadyExists)) throw error;
  }
}

/** One connection to a relay: its tunnels, and the pings that probe it. */
export class Attachment {
  readonly tunnels: Tunnels;
  roundTripMs = 0;
  #introduced: Introduction;
  #pingedMs: number | undefined;
  #hasReceived = true;

  constructor(
    private readonly accepted: Accepted,
    private readonly target: UplinkTarget,
    private readonly uplink: { readonly settings: UplinkSettings; readonly members: KnownMembers },
    origin: TunnelOrigin,
    traffic: Traffic,
  ) {
    this.tunnels = new Tunnels(accepted.stream, target, origin, accepted.acknowledge, traffic);
    this.#introduced = accepted.introduced;
  }

  /** Resolves if the relay says a plain goodbye, and otherwise rejects with why it ended. */
  async serve(health: UplinkHealth): Promise<void> {
    const { stream, acknowledge } = this.accepted;
    const { nodeId, behind, limits } = this.target;
    const { relay, onward } = this.uplink.settings;
    const announcer =
      acknowledge.mesh && onward
        ? new RouteAnnouncer(stream, behind, [nodeId, relay.id], limits.maxRelayHops)
        : undefined;
    const watchdog = setTimeout(() => stream.cancel(pingTimedOut), limits.pingTimeoutMs);
    const prober = setInterval(() => {
      // Any message shows that the link works.
      health.probed(this.#hasReceived);
      this.#ping();
    }, limits.pingIntervalMs);
    this.#ping();
    try {
      for await (const response of messagesOf(stream)) {
        const { payload } = response;
        watchdog.refresh();
        this.#hasReceived = true;
        this.tunnels.receive(response);
        if (payload.case === "ping") this.#timePing();
        if (payload.case === "pool") this.uplink.members.learn(payload.value.addresses);
        if (payload.case !== "goodbye") continue;
        if (payload.value.status?.code) throw peerError(payload.value.status.code, payload.value.status.message);
        return;
      }
    } finally {
      clearInterval(prober);
      clearTimeout(watchdog);
      announcer?.close();
      this.tunnels.close();
    }
  }

  /** Tells the relay if the node's name, or whether it may be listed, has changed. */
  reintroduce(): void {
    const { stream, acknowledge } = this.accepted;
    const own = introduction(this.target, this.uplink.settings, this.#introduced.attachmentProof);
    if (!acknowledge.mesh || isDeepStrictEqual(own, this.#introduced)) return;
    this.#introduced = own;
    stream.post({ payload: { case: "route", value: { targetId: own.relayId, hops: [own] } } });
  }

  /** After what the tunnels still have to send. */
  async sayGoodbye(): Promise<void> {
    await this.tunnels.flushed();
    this.accepted.stream.post({ payload: { case: "goodbye", value: { ended: true } } });
  }

  #ping(): void {
    this.#hasReceived = false;
    this.#pingedMs ??= performance.now();
    this.accepted.stream.post({ payload: { case: "ping", value: {} } });
  }

  #timePing(): void {
    if (this.#pingedMs !== undefined) this.roundTripMs = performance.now() - this.#pingedMs;
    this.#pingedMs = undefined;
  }
}
