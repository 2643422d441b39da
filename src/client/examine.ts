import { untilAborted } from "../base/async/abort.js";
import { Code, hasCode, messageOf } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type ServiceClient, serviceClient } from "../rpc/service-client.js";
import {
  addressesOf,
  type ClientConfig,
  privateKeyOf,
  type RelayAddress,
  relayContactsOf,
  relaysOf,
  throughRelays,
} from "./config.js";
import type { DialStep, OnStep } from "./dial.js";
import { RelayClient, type RelayUser } from "./relay-client.js";
import { transportFor } from "./transport.js";

type Step = DialStep | "clock" | "enrolment" | "node" | "session";
type Api = ServiceClient<typeof VoltAPI>;

export interface Finding {
  readonly step: string;
  readonly ok: boolean;
  readonly detail: string;
  readonly advice: string;
}

/** The steps to one address, up to the first that fails. */
export interface Examination {
  readonly name: string;
  readonly address: string;
  readonly findings: Finding[];
}

/** Shows that the relay serves this user, or throws. */
export type Admission = (relay: RelayClient) => Promise<unknown>;

/** A token lasts a minute, and is used for a third of that. */
const maxClockOffsetMs = 40_000;

const advice: Record<Step, string> = {
  name: "Check the spelling and this machine's DNS, or use an IP address.",
  TCP: "Check that it runs, that it listens on that address (--host 0.0.0.0), and that firewalls allow the port. If this network reaches out only through a proxy, set HTTPS_PROXY.",
  proxy: "Check HTTPS_PROXY, and that the proxy allows this port: many allow only 443. NO_PROXY exempts a host.",
  TLS: "Something else answers there, or the network inspects TLS. Check the port, get the volt.json again, or have the address exempted from inspection.",
  clock: "Set the clock that is wrong, for example with NTP. Until then its tokens are refused.",
  enrolment: "The relay's owner can run `voltmesh invite` there, or `voltmesh requests` and `voltmesh approve`.",
  node: "Run `voltmesh doctor` on the node's own machine, which shows why it does not attach.",
  session: "Run `voltmesh auth`, and have the node's owner approve you.",
};

/** Causes for which the step's usual advice would mislead. */
const adviceByCause: [cause: RegExp, advice: string][] = [
  [/through the proxy at .*connect E/, "Check that the proxy runs, and that HTTPS_PROXY has its address."],
  [/relay_(allow|deny)/, "The relay's owner can change that with `voltmesh settings`."],
  [/is not a relay/, "Check that this is the relay's volt.json, and not a node's."],
  [/only its services/, "The node's owner has set disable_volt_api on this relay. `voltmesh forward` still works."],
];

function adviceOn(step: Step, failure: string): string {
  return adviceByCause.find(([cause]) => cause.test(failure))?.[1] ?? advice[step];
}

/** Records the steps that have begun. A failure belongs to the last one. */
class StepRecorder {
  readonly #steps = new Map<Step, string>();

  readonly begin = (step: Step, detail = ""): void => {
    // A second connection begins again.
    if (this.#steps.has(step) && step !== [...this.#steps.keys()].at(-1)) this.#steps.clear();
    this.#steps.set(step, detail);
  };

  async of(work: () => Promise<void>): Promise<Finding[]> {
    const failure = await work().catch(messageOf);
    // Only the proxy's variable is read before the first step.
    const steps = this.#steps.size > 0 ? [...this.#steps] : [["proxy", ""] as const];
    return steps.map(([step, detail], index) =>
      failure !== undefined && index === steps.length - 1
        ? { step, ok: false, detail: failure, advice: adviceOn(step, failure) }
        : { step, ok: true, detail, advice: "" },
    );
  }

  /** Calls the node once to connect, and again to compare clocks. */
  async checkClock(api: Api, now: () => number): ReturnType<Api["checkCompatibility"]> {
    const ask = (): ReturnType<Api["checkCompatibility"]> =>
      api.checkCompatibility({}, { signal: AbortSignal.timeout(2 * defaultLimits.handshakeMs) });
    await ask();
    this.begin("clock");
    const sentMs = now();
    const answer = await ask();
    const ownMs = (sentMs + now()) / 2;
    const theirMs = Number(answer.time);
    const times = (): string => `${new Date(ownMs).toISOString()} here, and ${new Date(theirMs).toISOString()} there`;
    if (theirMs && Math.abs(theirMs - ownMs) > maxClockOffsetMs) throw new Error(`it is ${times()}`);
    const offset = theirMs ? `${(Math.abs(theirMs - ownMs) / 1000).toFixed(1)} s apart` : "it does not tell its time";
    this.begin("clock", `${offset}; round trip ${now() - sentMs} ms`);
    return answer;
  }
}

/** Dials each address of a relay. Without `admission`, nothing is asked of the relay, so no invitation is spent. */
export function examineRelay(
  name: string,
  relay: RelayAddress,
  user: RelayUser,
  admission?: Admission,
  signal: AbortSignal = new AbortController().signal,
): Promise<Examination[]> {
  async function examine(address: string): Promise<Examination> {
    const findings = new StepRecorder();
    const client = new RelayClient({ ...relay, address, addresses: [] }, { ...user, onStep: findings.begin });
    const steps = async (): Promise<void> => {
      const { time, hasRelay, relayOpen } = await findings.checkClock(client.api, user.now);
      findings.begin("enrolment");
      if (time && !hasRelay) throw new Error("it is not a relay; start it with --relay");
      await admission?.(client);
      const closed = admission ? "approved" : "not tried: it serves only those whom it has invited or approved";
      findings.begin("enrolment", relayOpen ? "not needed: the relay is open" : closed);
    };
    return { name, address, findings: await untilAborted(signal, findings.of(steps)).finally(() => client.close()) };
  }
  return Promise.all(addressesOf(relay).map(examine));
}

/** Checks each route from a client to its node. */
export async function examineClient(config: ClientConfig): Promise<Examination[]> {
  const { volt } = config;
  const name = volt.display_name ?? volt.id;
  const user = { key: privateKeyOf(config), name: config.client_name ?? "", limits: defaultLimits, now: Date.now };
  if (!volt.relay) return [{ name, address: volt.address ?? "", findings: await examineNode(config) }];
  const contacts = relayContactsOf(volt);
  const routes = relaysOf(volt).map(async (relay, index) => {
    const toRelay = await examineRelay("the relay", relay, user, admitsCallers);
    if (!toRelay.some(passed)) return toRelay;
    const findings = await examineNode({ ...config, volt: throughRelays(volt, contacts.slice(index, index + 1)) });
    return [...toRelay, { name, address: `through ${relay.address}`, findings }];
  });
  return (await Promise.all(routes)).flat();
}

export const passed = ({ findings }: Examination): boolean => findings.every(({ ok }) => ok);

async function examineNode(config: ClientConfig): Promise<Finding[]> {
  const findings = new StepRecorder();
  const onStep: OnStep = config.volt.relay ? () => {} : findings.begin;
  const transport = transportFor(config, defaultLimits, onStep);
  const api = serviceClient(VoltAPI, transport.open);
  if (config.volt.relay) findings.begin("node", "attached, and holds its key");
  const steps = async (): Promise<void> => {
    await findings.checkClock(api, Date.now);
    findings.begin("session", "live");
    await api.getSessions({ id: config.credential?.session_id ?? "" });
  };
  return findings.of(steps).finally(() => transport.close());
}

/** A relay says that a target is missing, or is not in a pass, only to a caller that it has admitted. */
const admitsCallers: Admission = (relay) =>
  relay.withEnrolment(async () => {
    const invoke = await relay.api.invoke({ signal: AbortSignal.timeout(defaultLimits.handshakeMs) });
    invoke.post({ token: "none", targetDid: ["none"] });
    await invoke.read().catch((error: unknown) => {
      const isMissing = hasCode(error, Code.Unavailable) && error.message.endsWith("not found");
      const isOutsidePass = hasCode(error, Code.PermissionDenied) && error.message.endsWith("pass is for another node");
      if (!isMissing && !isOutsidePass) throw error;
    });
    invoke.cancel();
  });
