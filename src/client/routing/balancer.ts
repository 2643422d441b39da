import { untilAborted } from "../../base/async/abort.js";
import { Code, hasCode, messageOf, unavailable } from "../../base/errors.js";
import { defaultLimits } from "../../base/limits.js";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../gen/grpc/health/v1/health_pb.js";
import type { Metadata } from "../../rpc/metadata.js";
import { type OpenCall, serviceClient } from "../../rpc/service-client.js";

/** A node that may offer an API. */
export interface Candidate {
  readonly id: string;
  readonly name: string;
  readonly open: OpenCall;
  /** It does not know the caller, or the API. */
  onUnknown(): void;
}

interface Host {
  readonly candidate: Candidate;
  /** When a check last found it serving, unless it has failed since. */
  servingMs: number;
  checkedMs: number;
  check: Promise<void> | undefined;
  problem: string;
}

const never = Number.NEGATIVE_INFINITY;
/** So that a caller's cost does not grow with the fleet. Each caller takes them in another order. */
const maxActiveHosts = 16;
const { serviceCheckMs, serviceTimeoutMs, failoverMs, recheckMs } = defaultLimits;

/** Spreads one API's calls over the nodes on which it is healthy. It checks them only while there are calls. */
export class Balancer {
  #hosts: Host[] = [];
  #listedMs = never;
  #listing: Promise<void> | undefined;
  #turn = 0;

  constructor(
    private readonly api: string,
    /** Gives undefined if it cannot tell now. */
    private readonly list: () => Promise<Candidate[] | undefined>,
    private readonly metadata: Metadata,
  ) {}

  /**
   * The next healthy node that is not in `tried`. Undefined if no device offers the API, by a list that may be
   * old unless this `isLastResort`.
   */
  async pick(tried: ReadonlySet<string>, signal: AbortSignal, isLastResort: boolean): Promise<Candidate | undefined> {
    const wait = (work: Promise<unknown>): Promise<unknown> => untilAborted(signal, work);
    const listing = this.#listIfOlder(this.#hosts.length > 0 ? recheckMs : serviceCheckMs);
    if (listing && (this.#listedMs === never || (isLastResort && this.#hosts.length === 0))) await wait(listing);
    const asked = new Set<Host>();
    for (let mayList = true; this.#hosts.length > 0; ) {
      const nowMs = performance.now();
      const active = this.#hosts.slice(0, maxActiveHosts).filter(({ candidate }) => !tried.has(candidate.id));
      // One that has stopped answering drops out by itself, as its last good check gets old.
      const healthy = active.filter(({ servingMs }) => nowMs - servingMs < serviceCheckMs + failoverMs);
      const maxAgeMs = healthy.length > 0 ? serviceCheckMs : 0;
      for (const host of active) {
        if (nowMs - host.checkedMs >= maxAgeMs && !asked.has(host)) host.check ??= this.#check(host);
        asked.add(host);
      }
      if (healthy.length > 0) return healthy[this.#turn++ % healthy.length]?.candidate;
      const checks = active.flatMap(({ check }) => check ?? []);
      if (checks.length > 0) await wait(Promise.race(checks));
      else if (mayList) {
        mayList = false;
        await wait(this.#listIfOlder(serviceCheckMs) ?? Promise.resolve());
      } else {
        const reasons = this.#hosts
          .slice(0, maxActiveHosts)
          .map(({ candidate, problem }) => `${candidate.name}: ${problem}`);
        throw unavailable(`no member of the fleet serves ${this.api} now. ${reasons.join("; ")}`);
      }
    }
    return undefined;
  }

  /** It gets no calls until a check has passed. */
  fail(id: string, problem: string): void {
    const host = this.#hosts.find(({ candidate }) => candidate.id === id);
    if (!host) return;
    host.servingMs = never;
    host.problem = problem;
    this.#hosts = [...this.#hosts.filter((other) => other !== host), host];
  }

  #listIfOlder(maxAgeMs: number): Promise<void> | undefined {
    if (performance.now() - this.#listedMs >= maxAgeMs) this.#listing ??= this.#list();
    return this.#listing;
  }

  async #list(): Promise<void> {
    const candidates = await this.list();
    this.#listing = undefined;
    this.#listedMs = performance.now();
    if (!candidates) return;
    const kept = this.#hosts.filter(({ candidate }) => candidates.some(({ id }) => id === candidate.id));
    const added = candidates.filter(({ id }) => !kept.some(({ candidate }) => candidate.id === id));
    for (const candidate of added) {
      const host = { candidate, servingMs: never, checkedMs: never, check: undefined, problem: "not asked" };
      kept.splice(Math.floor(Math.random() * (kept.length + 1)), 0, host);
    }
    this.#hosts = kept;
  }

  async #check(host: Host): Promise<void> {
    const { candidate } = host;
    const handlers = { metadata: this.metadata, onHeaders() {}, onTrailers() {} };
    const health = serviceClient(Health, (method, signal) => candidate.open(method, signal, handlers));
    try {
      const { status } = await health.check({ service: this.api }, { signal: AbortSignal.timeout(serviceTimeoutMs) });
      if (status === Serving.SERVING) host.servingMs = performance.now();
      else this.fail(candidate.id, "its server is not serving");
    } catch (error) {
      const isUnknown = hasCode(error, Code.NotFound);
      if (isUnknown) candidate.onUnknown();
      this.fail(candidate.id, isUnknown ? "it has no such service that you may call" : messageOf(error));
    }
    host.checkedMs = performance.now();
    host.check = undefined;
  }
}
